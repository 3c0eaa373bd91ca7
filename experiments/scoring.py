"""From completion times to a run of the result file. Simulated and measured times are scored alike."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from ..scheduler import metrics
from ..scheduler.errors import RunError
from ..scheduler.model import Floats, Phi, Workload
from .results import CoflowResult, Run, Summary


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
    """
    times = _checked(workload, scheduler, cct)
    limit = math.inf if target is None else target
    scores = metrics(workload, times / time_scale, phi=phi, target=limit, tolerance=tolerance)
    summary = Summary(
        avg_cct=scores.avg_cct * time_scale,
        weighted_cct=scores.weighted_cct * time_scale,
        max_slowdown=scores.max_slowdown,
        violations=scores.violations,
        strict_violations=metrics(workload, times / time_scale, phi=phi, target=limit).violations,
        stretch_index=scores.stretch_index,
        jain=scores.jain,
    )
    isolation = workload.isolation * time_scale
    columns = {
        "release": workload.release * time_scale,
        "weight": workload.weight,
        "bytes": workload.volume,
        "cct": times,
        "isolation": isolation,
        "slowdown": scores.slowdown,
    }
    if predicted is not None:
        columns["predicted_cct"] = ideal = _checked(workload, scheduler, predicted)
        error = np.abs(times - ideal) / ideal
        summary.median_error, summary.p95_error, summary.max_error = np.percentile(
            error, [50, 95, 100]
        ).tolist()
        summary.predicted_avg_cct = float(ideal.mean())
        summary.predicted_max_slowdown = float((workload.phi(phi) * ideal / isolation).max())
    if predicted_7_classes is not None:
        columns["predicted_cct_7_classes"] = coarse = _checked(workload, scheduler, predicted_7_classes)
        summary.predicted_max_slowdown_7_classes = float((workload.phi(phi) * coarse / isolation).max())
    rows = zip(workload.ids, *(column.tolist() for column in columns.values()), strict=True)
    coflows = [CoflowResult.model_validate(dict(zip(["id", *columns], row, strict=True))) for row in rows]
    return Run(scheduler=scheduler, summary=summary, coflows=coflows)


def _checked(workload: Workload, scheduler: str, cct: ArrayLike) -> Floats:
    times = np.asarray(cct, dtype=np.float64)
    if times.shape != (len(workload),):
        raise RunError(f"{scheduler} gave {times.size} completion times for {len(workload)} coflows")
    for index in np.flatnonzero(~(np.isfinite(times) & (times > 0))):
        raise RunError(f"under {scheduler}, coflow {workload.ids[index]!r} has a CCT of {times[index]}")
    return times
