"""All that is known of one run, and the two ways in which a check answers: a `Reading`, or `Missing`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ....scheduler.model.workload import Phi
from ....scheduler.support.arrays import Floats, Ints
from ....topologies.spec import BURST_SECONDS
from ...results import Check, CheckKind
from ...testbed.messages import Observations
from ..controller_watch import ControllerRecord
from ..iperf_jobs import Timings
from ..scaling import Scaled
from .paces import Steps, steps_by_flow
from .packets import Packets

QUIETER = "stop other programs and run again"
HANDS_OFF = "leave the switch's rules, queues and controller alone while jobs run"

Value = TypeVar("Value")


class Advice(NamedTuple):
    """How to get slower links and a longer run, in the flags of the command that the user ran."""

    slower: str
    longer: str


FOR_COMPARE = Advice(
    "leave out --rate so that cofair chooses one, or give a lower one",
    "lengthen the run with --duration or --scale",
)
FOR_SUBMIT = Advice("start `cofair testbed` again with slower links", "lengthen the run with --scale")


class Reading(NamedTuple):
    """What a check found, and what to say if that is above its limit. `kind` overrules the check's own."""

    value: float
    cause: str
    remedy: str
    kind: CheckKind | None = None


class Missing(Exception):
    """A check applies, but its evidence is not there. It has no value, and it has not passed."""

    def __init__(self, why: str, remedy: str, kind: CheckKind) -> None:
        super().__init__(why)
        self.remedy, self.kind = remedy, kind


class HookedJob(NamedTuple):
    """A real job's bytes: by its hook's word, and as the switch delivered them, if that was followed."""

    name: str
    fault: str | None  # why it was not scheduled throughout
    sent: int
    registered: int
    scheduled: int | None  # those of `on_wire` that a coflow's rule took
    on_wire: int | None


class RunsAlone(NamedTuple):
    """How well the runs of each job by itself serve as the measure of a mix."""

    failed: list[tuple[str, Check]]  # with the job's name
    coflows_without_a_like: int


@dataclass(frozen=True)
class Evidence:
    """Times are seconds on the workload's clock. `kind` is the scheduler's.

    Only real jobs have `hooked`, and only those that ran together have `alone`. `follows_sizes` says
    that the scheduler must change its mind when a coflow outruns what was believed of it.
    """

    scaled: Scaled
    timings: Timings
    seen: Observations
    controller: ControllerRecord
    kind: str = "order"
    phi: Phi = "plain"
    advice: Advice = FOR_COMPARE
    hooked: list[HookedJob] | None = None
    alone: RunsAlone | None = None
    follows_sizes: bool = False
    worked_out: dict[object, Any] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def packets(self) -> Packets | None:
        return Packets(self.scaled, self.timings, self.seen.audit) if self.seen.audit else None

    @cached_property
    def paces(self) -> list[Steps] | None:
        """By flow, under a scheduler that sets rates."""
        audit = self.seen.audit
        return (
            steps_by_flow(self.scaled, self.timings, audit.paces) if audit and self.kind == "rates" else None
        )

    def as_run(self) -> Evidence:
        """With plain coflows in place of stages, each released when it was due. The checks need that."""
        if not self.scaled.workload.jobs:
            return self
        scaled = replace(self.scaled, workload=self.scaled.workload.as_run(self.cct / self.scaled.time_scale))
        return replace(self, scaled=scaled, timings=self.timings.with_releases(scaled.sent))

    def require_packets(self) -> Packets:
        if not self.packets:
            why = self.seen.why_no_audit or "the packets were not followed"
            raise Missing(why, f"{QUIETER}; {self.advice.slower}", "machine")
        return self.packets

    @cached_property
    def cct(self) -> Floats:
        return self.timings.cct(self.scaled.sent)

    @cached_property
    def last_flow(self) -> Ints:
        """By coflow, the flow whose end set its CCT."""
        sent = self.scaled.sent
        return np.lexsort((self.timings.ended, sent.owner))[sent.offsets[1:] - 1]

    @cached_property
    def grain(self) -> Floats:
        """By coflow, how closely its end is known: to a packet's time on its slowest link, or a burst's."""
        sent, spec = self.scaled.sent, self.scaled.spec
        slower = np.minimum(spec.fabric.capacity[sent.src], spec.fabric.capacity[spec.ports + sent.dst])
        return np.maximum.reduceat(np.maximum(spec.mss / slower, BURST_SECONDS), sent.offsets[:-1])

    @cached_property
    def link_seconds(self) -> Floats:
        """For each sample and link, the running total of time that the link has spent sending."""
        spec, totals = self.scaled.spec, np.array(self.seen.link_bytes, dtype=np.float64)
        return (totals - totals[0]) / (spec.wire_rate(1.0) * spec.fabric.capacity)

    def culprit(self, shares: Floats) -> str:
        """The coflow with the largest of `shares`."""
        return f"coflow {self.scaled.sent.ids[int(shares.argmax())]!r}"


def once(work: Callable[[Evidence], Value]) -> Callable[[Evidence], Value]:
    """For what several checks need of the same run."""

    @wraps(work)
    def recall(run: Evidence) -> Value:
        if work not in run.worked_out:
            run.worked_out[work] = work(run)
        return run.worked_out[work]

    return recall
