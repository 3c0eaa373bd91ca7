"""The figures by which schedules are compared."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..support.arrays import Floats, Mask
from ..support.errors import InputError
from ..support.tolerance import TOLERANCE
from .workload import Phi, Workload


@dataclass(frozen=True, eq=False)
class Metrics:
    """The scores of one schedule, as `metrics` gives them.

    By coflow, `slowdown` is φ × CCT / isolation time and `progress` is bytes / CCT. `weighted_cct` is the sum
    of weight × CCT. `violations` counts the coflows above the target, and `stretch_index` sums
    slowdown / target - 1 over them. `jain` is Jain's index of the progress, which is 1 if all have the same.

    A coflow that was rejected never ends. So its slowdown is `inf`, as are the averages and the maximum, it
    is above any finite target, and its progress is 0. `rejected` counts such coflows.

    `in_time` says of each coflow whether it has a deadline and met it. `in_time_share` is their share of
    the coflows that have one, and `weighted_in_time_share` the same by weight. Without deadlines these
    three are None.

    By job, `jct` runs from its arrival to its last stage's end, and `job_slowdown` is φ × JCT / its isolation
    time. Both are None without jobs. With jobs the target is theirs, so `violations` and `stretch_index`
    count jobs.
    """

    slowdown: Floats
    progress: Floats
    avg_cct: float
    weighted_cct: float
    max_slowdown: float
    violations: int
    stretch_index: float
    jain: float
    rejected: int = 0
    in_time: Mask | None = None
    in_time_share: float | None = None
    weighted_in_time_share: float | None = None
    jct: Floats | None = None
    job_slowdown: Floats | None = None


def metrics(
    workload: Workload, cct: ArrayLike, *, phi: Phi = "plain", target: float = np.inf, tolerance: float = 1e-9
) -> Metrics:
    """Score completion times, which are counted from each coflow's release.

    That of a rejected coflow is `inf`. `tolerance` is relative, and is for the target and not for deadlines.
    """
    times = np.asarray(cct, np.float64)
    if times.shape != (len(workload),) or not is_a_cct(workload, times).all():
        raise InputError(f"each of the {len(workload)} coflows needs one finite completion time above 0")
    slowdown = workload.phi(phi) * times / workload.isolation
    progress = workload.volume / times
    jct = workload.jobs.spans(times) if workload.jobs else None
    held = slowdown if jct is None else workload.job_phi(phi) * jct / workload.job_isolation
    late = held > target * (1 + tolerance)
    share = progress / (progress.max() or 1.0)
    in_time = in_time_share = weighted_in_time_share = None
    if workload.deadline is not None:
        has_one = np.isfinite(workload.deadline)
        in_time = has_one & (times <= workload.deadline * (1 + 10 * TOLERANCE))
        in_time_share = float(in_time[has_one].mean())
        weighted_in_time_share = float(np.average(in_time[has_one], weights=workload.weight[has_one]))
    return Metrics(
        slowdown=slowdown,
        progress=progress,
        avg_cct=float(times.mean()),
        weighted_cct=float((workload.weight * times).sum()),
        max_slowdown=float(slowdown.max()),
        violations=int(late.sum()),
        stretch_index=float((held[late] / target - 1).sum()),
        jain=float(share.sum() ** 2 / (len(share) * (share**2).sum())) if share.any() else 0.0,
        rejected=int(np.isinf(times).sum()),
        in_time=in_time,
        in_time_share=in_time_share,
        weighted_in_time_share=weighted_in_time_share,
        jct=jct,
        job_slowdown=None if jct is None else held,
    )


def is_a_cct(workload: Workload, times: Floats) -> Mask:
    """Only a coflow with a deadline, and not a job's stage, can be rejected and so have no end."""
    may_be_rejected = workload.deadline is not None and not workload.jobs and np.isfinite(workload.deadline)
    return (times > 0) & (np.isfinite(times) | may_be_rejected)
