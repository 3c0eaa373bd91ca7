"""A run of real jobs as evidence for the verdict."""

from __future__ import annotations

import numpy as np

from ..measured.checks.evidence import Advice, Evidence, HookedJob, RunsAlone
from ..measured.iperf_jobs import Timings
from ..measured.scaling import Scaled
from ..measured.verdict import check_run
from ..results import Check
from .launch import Outcome
from .together import Played

FOR_A_MIX = Advice("give the mix a lower rate", "give the jobs more to send")


def evidence_of(played: Played, kind: str, alone: RunsAlone | None = None) -> Evidence:
    """A flow is taken to end when its receiver has all of the coflow's bytes."""
    ends = [seen.ended[dst] - played.origin for seen in played.coflows.values() for _, dst in seen.sizes]
    zeros = np.zeros(len(ends))
    timings = Timings(played.origin, np.array(ends), zeros, zeros.astype(np.int64), zeros, zeros)
    scaled = Scaled(played.workload, played.spec, 1.0)
    hooked = [_hooked(played, outcome) for outcome in played.outcomes if outcome.job.hook]
    return Evidence(
        scaled, timings, played.seen, played.controller, kind, advice=FOR_A_MIX, hooked=hooked, alone=alone
    )


def checks_alone(played: Played) -> list[Check]:
    """Of one job by itself, with no scheduler. One that sent no coflow is in no slowdown, and has none."""
    return check_run(evidence_of(played, "none")) if played.coflows else []


def _hooked(played: Played, outcome: Outcome) -> HookedJob:
    fault = outcome.warning or (None if outcome.coflows else "its hook saw no coflow")
    if unfinished := sum(not seen.is_whole for seen in outcome.coflows):
        fault = f"{unfinished} of its coflows did not end"
    return HookedJob(
        name=outcome.job.name,
        fault=fault,
        sent=sum(seen.sizes.total() for seen in outcome.coflows),
        registered=sum(seen.registered_bytes for seen in outcome.coflows),
        scheduled=played.payload(outcome, scheduled=True),
        on_wire=played.payload(outcome, scheduled=False),
    )
