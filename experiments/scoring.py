"""From completion times to a run of the result file. Simulated and measured times are scored alike."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ..scheduler import metrics
from ..scheduler.model.jobs import Jobs
from ..scheduler.model.measures import is_a_cct
from ..scheduler.model.workload import Phi, Workload
from ..scheduler.support.arrays import Floats
from ..scheduler.support.errors import RunError
from .results import CoflowResult, JobTime, Run, Summary


def score_run(
    workload: Workload,
    scheduler: str,
    cct: ArrayLike,
    *,
    phi: Phi,
    target: float | None,
    tolerance: float = 1e-9,
    predicted: ArrayLike | None = None,
    predicted_7_classes: ArrayLike | None = None,
    time_scale: float = 1.0,
) -> Run:
    """Score one CCT per coflow against `target`, where None or infinity is no target.

    `workload` is in its file's units. `cct` and the predictions are wall-clock seconds, which are the
    file's seconds times `time_scale`, and so is every time in the run. Bytes and slowdowns are the file's.
    A rejected coflow's CCT is infinite, and so is its prediction.

    With jobs the target is theirs. Releases and JCTs follow from the CCTs, and predicted JCTs from the
    predicted CCTs alone.
    """
    times = _checked(workload, scheduler, cct)
    limit = math.inf if target is None else target
    scores = metrics(workload, times / time_scale, phi=phi, target=limit, tolerance=tolerance)
    summary = Summary(
        avg_cct=finite(scores.avg_cct * time_scale),
        weighted_cct=finite(scores.weighted_cct * time_scale),
        max_slowdown=finite(scores.max_slowdown),
        violations=scores.violations,
        strict_violations=metrics(workload, times / time_scale, phi=phi, target=limit).violations,
        stretch_index=None if scores.rejected else scores.stretch_index,
        jain=scores.jain,
        in_time_share=scores.in_time_share,
        weighted_in_time_share=scores.weighted_in_time_share,
        rejected=None if workload.deadline is None else scores.rejected,
    )
    isolation = workload.isolation * time_scale
    columns = {
        "release": workload.as_run(times / time_scale).release * time_scale,
        "weight": workload.weight,
        "bytes": workload.volume,
        "cct": times,
        "isolation": isolation,
        "slowdown": scores.slowdown,
    }
    if predicted is not None:
        columns["predicted_cct"] = ideal = _checked(workload, scheduler, predicted)
        if (sent := np.isfinite(times)).any():
            error = np.abs(times[sent] - ideal[sent]) / ideal[sent]
            summary.median_error, summary.p95_error, summary.max_error = np.percentile(
                error, [50, 95, 100]
            ).tolist()
        summary.predicted_avg_cct = finite(ideal.mean())
        summary.predicted_max_slowdown = finite((workload.phi(phi) * ideal / isolation).max())
        summary.predicted_in_time_share = metrics(workload, ideal / time_scale).in_time_share
    if predicted_7_classes is not None:
        columns["predicted_cct_7_classes"] = coarse = _checked(workload, scheduler, predicted_7_classes)
        summary.predicted_max_slowdown_7_classes = finite((workload.phi(phi) * coarse / isolation).max())
    cells = [
        map(finite, column.tolist()) if scores.rejected else column.tolist() for column in columns.values()
    ]
    rows = zip(workload.ids, *cells, strict=True)
    coflows = [dict(zip(["id", *columns], row, strict=True)) for row in rows]
    if workload.deadline is not None and scores.in_time is not None:
        for j in np.flatnonzero(np.isfinite(workload.deadline)).tolist():
            outcome = {"in_time": bool(scores.in_time[j]), "rejected": math.isinf(times[j])}
            coflows[j] |= {"deadline": float(workload.deadline[j] * time_scale), **outcome}
    if workload.declared is not None:
        for coflow, declared in zip(coflows, np.bincount(workload.owner, workload.declared), strict=True):
            coflow["declared_bytes"] = finite(declared)
    run = Run(scheduler=scheduler, summary=summary, coflows=list(map(CoflowResult.model_validate, coflows)))
    if workload.jobs:
        _score_jobs(run, workload, workload.jobs, columns, phi, time_scale)
    return run


def _score_jobs(
    run: Run, workload: Workload, jobs: Jobs, by_coflow: Mapping[str, Floats], phi: Phi, time_scale: float
) -> None:
    def jct_from(column: str) -> Floats:
        return jobs.spans(by_coflow[column] / time_scale) * time_scale

    summary, jct, isolation = run.summary, jct_from("cct"), workload.job_isolation * time_scale
    factor = workload.job_phi(phi)
    columns = {
        "release": workload.release[jobs.first_stage] * time_scale,
        "jct": jct,
        "isolation": isolation,
        "slowdown": factor * jct / isolation,
    }
    summary.avg_jct, summary.max_job_slowdown = float(jct.mean()), float(columns["slowdown"].max())
    if "predicted_cct" in by_coflow:
        columns["predicted_jct"] = ideal = jct_from("predicted_cct")
        summary.median_jct_error = float(np.median(np.abs(jct - ideal) / ideal))
        summary.predicted_avg_jct = float(ideal.mean())
        summary.predicted_max_job_slowdown = float((factor * ideal / isolation).max())
    if "predicted_cct_7_classes" in by_coflow:
        coarse = jct_from("predicted_cct_7_classes")
        summary.predicted_max_job_slowdown_7_classes = float((factor * coarse / isolation).max())
    rows = zip(jobs.ids, *(column.tolist() for column in columns.values()), strict=True)
    run.job_times = [JobTime.model_validate(dict(zip(["id", *columns], row, strict=True))) for row in rows]
    stages = zip(
        run.coflows, jobs.job.tolist(), jobs.after, (jobs.compute * time_scale).tolist(), strict=True
    )
    for coflow, job, parents, compute in stages:
        coflow.job, coflow.after, coflow.compute = jobs.ids[job], [workload.ids[j] for j in parents], compute


def finite(figure: float) -> float | None:
    """None for a figure that a rejected coflow has made infinite."""
    return float(figure) if math.isfinite(figure) else None


def _checked(workload: Workload, scheduler: str, cct: ArrayLike) -> Floats:
    times = np.asarray(cct, dtype=np.float64)
    if times.shape != (len(workload),):
        raise RunError(f"{scheduler} gave {times.size} completion times for {len(workload)} coflows")
    for index in np.flatnonzero(~is_a_cct(workload, times)):
        raise RunError(f"under {scheduler}, coflow {workload.ids[index]!r} has a CCT of {times[index]}")
    return times
