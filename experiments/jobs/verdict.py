"""Whether a run of real jobs is to be trusted: the testbed's own checks, and those of the hooks."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..measured.checks import controller, emulator, schedule, too_fast, transport
from ..measured.checks.evidence import HANDS_OFF, QUIETER, Advice, Evidence, at_most
from ..measured.jobs import Timings
from ..measured.scaling import Scaled
from ..results import Check
from .launch import Outcome
from .together import Played

FOR_A_MIX = Advice("give the mix a lower rate", "give the jobs more to send")


def evidence_of(played: Played, kind: str) -> Evidence:
    """A flow is taken to end when its receiver has all of the coflow's bytes."""
    ends = [seen.ended[dst] - played.origin for seen in played.coflows.values() for _, dst in seen.sizes]
    zeros = np.zeros(len(ends))
    timings = Timings(played.origin, np.array(ends), zeros, zeros.astype(np.int64), zeros, zeros)
    scaled = Scaled(played.workload, played.spec, 1.0)
    return Evidence(scaled, timings, played.seen, played.controller, kind, advice=FOR_A_MIX)


def check_jobs(played: Played, run: Evidence) -> list[Check]:
    """A real job pauses when it likes, so no check here asks that a link be busy."""
    ideal = transport.drops, transport.retransmissions
    return [
        _hooks(played),
        *_bytes(played, run),
        schedule.own_queue(run),
        schedule.altered_queues(run),
        controller.altered_rules(run),
        controller.errors(run),
        controller.one_policy(run),
        too_fast.isolation(run),
        too_fast.link_rates(run),
        *emulator.slow_switch(run),
        emulator.cpu(run),
        emulator.switch_waiting(run),
        emulator.steal(run),
        *(check(run) for check in (ideal if played.spec.is_ideal else [transport.drops_outside_queues])),
    ]


def _hooks(played: Played) -> Check:
    def fault(outcome: Outcome) -> str | None:
        if unfinished := sum(not seen.is_whole for seen in outcome.coflows):
            return f"{unfinished} of its coflows did not end"
        return outcome.warning or (None if outcome.coflows else "its hook saw no coflow")

    faults = [
        f"job {one.job.name!r}: {why}" for one in played.outcomes if one.job.hook and (why := fault(one))
    ]
    remedy = "run that job with `cofair run`, and mend what it warns of"
    return at_most(
        "jobs that were not scheduled throughout", len(faults), 0, "jobs", "; ".join(faults), remedy
    )


def _bytes(played: Played, run: Evidence) -> Iterator[Check]:
    missed, mistold = (
        ("bytes that missed their rule, worst job", 5),
        ("registered against sent, worst job", 10),
    )
    if not played.seen.audit:
        yield from (run.unaudited(*check, "%") for check in (missed, mistold))
        return
    shortfalls, errors = [], []
    for outcome in filter(lambda outcome: outcome.coflows, played.outcomes):
        marked = played.payload(outcome, scheduled=True) or 0
        sent = sum(seen.sizes.total() for seen in outcome.coflows)
        registered = sum(seen.registered_bytes for seen in outcome.coflows)
        shortfalls.append((100 * max(sent - marked, 0) / max(sent, 1), outcome.job.name))
        errors.append((100 * abs(registered - marked) / max(registered, marked, 1), outcome.job.name))
    share, name = max(shortfalls)
    cause = f"{share:.0f}% of the bytes of job {name!r} crossed the switch under no coflow's rule"
    yield at_most(missed[0], share, missed[1], "%", cause, f"{QUIETER}; {HANDS_OFF}")
    share, name = max(errors)
    cause = f"what job {name!r} registered is {share:.0f}% off what it sent, so it was ordered on wrong sizes"
    yield at_most(mistold[0], share, mistold[1], "%", cause, "see the hook's limits in docs/jobs.md")
