"""All that is known of one run, and the two ways in which a check answers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....scheduler.model import Floats, Ints, Phi
from ....topologies.spec import BURST_SECONDS
from ...results import Check
from ...testbed.messages import Observations
from ..controller_watch import ControllerRecord
from ..jobs import Timings
from ..scaling import Scaled
from .paces import Steps, steps_by_flow
from .packets import Packets

QUIETER = "stop other programs and run again"
HANDS_OFF = "leave the switch's rules, queues and controller alone while jobs run"


class Advice(NamedTuple):
    """How to get slower links and a longer run, in the flags of the command that the user ran."""

    slower: str
    longer: str


FOR_COMPARE = Advice(
    "leave out --rate so that cofair chooses one, or give a lower one",
    "lengthen the run with --duration or --scale",
)
FOR_SUBMIT = Advice("start `cofair testbed` again with slower links", "lengthen the run with --scale")


def at_most(name: str, value: float, limit: float, unit: str, cause: str, remedy: str) -> Check:
    ok = bool(value <= limit)
    why = {} if ok else {"cause": cause, "remedy": remedy}
    return Check(name=name, value=float(value), limit=limit, unit=unit, ok=ok, **why)


def not_made(name: str, limit: float, unit: str, why: str, remedy: str) -> Check:
    """A check that could not be made. It has no value, and it has not passed."""
    cause = f"'{name}' could not be checked: {why}"
    return Check(name=name, value=None, limit=limit, unit=unit, ok=False, cause=cause, remedy=remedy)


@dataclass(frozen=True)
class Evidence:
    """Times are seconds on the workload's clock. `kind` is the scheduler's."""

    scaled: Scaled
    timings: Timings
    seen: Observations
    controller: ControllerRecord
    kind: str = "order"
    phi: Phi = "plain"
    advice: Advice = FOR_COMPARE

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

    def unaudited(self, name: str, limit: float, unit: str) -> Check:
        """The answer of a check that needs `packets`, where there are none."""
        why = self.seen.why_no_audit or "the packets were not followed"
        return not_made(name, limit, unit, why, f"{QUIETER}; {self.advice.slower}")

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
