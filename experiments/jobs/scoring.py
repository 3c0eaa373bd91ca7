"""From jobs that ran together, and the same jobs alone, to a run of the result file."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ...scheduler import get_scheduler
from ...scheduler.model.workload import Phi
from ...scheduler.support.errors import RunError
from ..measured.checks.evidence import RunsAlone
from ..measured.port_use import port_use
from ..measured.verdict import judge
from ..results import JobResult, Run, Transport
from ..scoring import score_run
from .broker import SeenCoflow
from .evidence import checks_alone, evidence_of
from .launch import Outcome
from .record import as_workload
from .together import Played

_SAME_SIZE = 0.1


def score_jobs(played: Played, alone: Mapping[str, Played], scheduler: str, phi: Phi) -> Run:
    """`alone` has each job's run by itself, by name. A coflow with no like among those is left out."""
    found = {id: _isolation(id, seen, alone[id.partition("/")[0]]) for id, seen in played.coflows.items()}
    isolation = {id: seconds for id, seconds in found.items() if seconds}
    if not isolation:
        warnings = "".join(f"; {one.job.name}: {one.warning}" for one in played.outcomes if one.warning)
        raise RunError(f"no job sent a coflow both alone and beside the others{warnings}")
    coflows = {id: played.coflows[id] for id in isolation}
    workload = as_workload(coflows, played.spec.fabric, played.origin)
    cct = [seen.cct for seen in coflows.values()]
    run = score_run(workload, scheduler, cct, phi=phi, target=None)
    for coflow in run.coflows:
        coflow.slowdown = coflow.slowdown_or_inf * (coflow.isolation / isolation[coflow.id])
        coflow.isolation = coflow.measured_isolation = isolation[coflow.id]
    run.summary.max_slowdown = max(coflow.slowdown_or_inf for coflow in run.coflows)
    run.jobs = [_job(played, outcome, alone[outcome.job.name], run) for outcome in played.outcomes]
    run.summary.violations = run.summary.strict_violations = run.summary.stretch_index = None
    failed = [(name, check) for name, one in alone.items() for check in checks_alone(one) if not check.ok]
    measure = RunsAlone(failed, coflows_without_a_like=len(found) - len(isolation))
    evidence, seen, spec = (
        evidence_of(played, get_scheduler(scheduler).kind, measure),
        played.seen,
        played.spec,
    )
    judge(run, evidence)
    run.port_use = port_use(evidence)
    run.transport = Transport(
        tcp=spec.tcp,
        buffer=spec.buffer,
        drops=seen.queue_drops,
        retransmissions=seen.retransmissions,
        timeouts=seen.timeouts,
    )
    return run


def _isolation(id: str, seen: SeenCoflow, alone: Played) -> float | None:
    """The CCT of the same coflow when its job ran alone, or else the median of those of its size."""

    def is_like(other: SeenCoflow) -> bool:
        return abs(other.sizes.total() / seen.sizes.total() - 1) <= _SAME_SIZE

    if id in alone.coflows and is_like(alone.coflows[id]):
        return alone.coflows[id].cct
    likes = [other.cct for other in alone.coflows.values() if is_like(other)]
    return float(np.median(likes)) if likes else None


def _job(played: Played, outcome: Outcome, alone: Played, run: Run) -> JobResult:
    name = outcome.job.name
    job = JobResult(
        name=name,
        seconds=outcome.seconds,
        seconds_alone=alone.outcomes[0].seconds,
        registered_bytes=sum(seen.registered_bytes for seen in outcome.coflows),
        scheduled_bytes=played.payload(outcome, scheduled=True),
        wire_bytes=played.payload(outcome, scheduled=False),
        output=played.output[name],
        output_alone=alone.output[name],
    )
    if own := [coflow for coflow in run.coflows if coflow.id.partition("/")[0] == name]:
        job.coflows, job.max_slowdown = len(own), max(coflow.slowdown_or_inf for coflow in own)
        figures = np.array([(coflow.cct, coflow.isolation, coflow.slowdown) for coflow in own])
        job.median_cct, job.median_cct_alone, job.median_slowdown = np.median(figures, axis=0).tolist()
        others = [coflow for coflow in run.coflows if coflow.id.partition("/")[0] != name]
        begin, end = np.array([(one.release, one.end) for one in others]).reshape(-1, 2).T
        meets = [((begin < one.end) & (one.release < end)).any() for one in own]
        job.overlap = float(np.mean(meets))
    return job
