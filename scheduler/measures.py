"""The figures by which schedules are compared."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError
from .model import Floats, Phi, Workload


@dataclass(frozen=True, eq=False)
class Metrics:
    """The scores of one schedule, as `metrics` gives them.

    By coflow, `slowdown` is φ × CCT / isolation time and `progress` is bytes / CCT. `weighted_cct` is the sum
    of weight × CCT. `violations` counts the coflows above the target, and `stretch_index` sums
    slowdown / target - 1 over them. `jain` is Jain's index of the progress, which is 1 if all have the same.
    """

    slowdown: Floats
    progress: Floats
    avg_cct: float
    weighted_cct: float
    max_slowdown: float
    violations: int
    stretch_index: float
    jain: float


def metrics(
    workload: Workload, cct: ArrayLike, *, phi: Phi = "plain", target: float = np.inf, tolerance: float = 1e-9
) -> Metrics:
    """Score completion times, which are counted from each coflow's release. `tolerance` is relative."""
    times = np.asarray(cct, np.float64)
    if times.shape != (len(workload),) or not (np.isfinite(times) & (times > 0)).all():
        raise InputError(f"each of the {len(workload)} coflows needs one finite completion time above 0")
    slowdown = workload.phi(phi) * times / workload.isolation
    progress = workload.volume / times
    late = slowdown > target * (1 + tolerance)
    share = progress / progress.max()
    return Metrics(
        slowdown=slowdown,
        progress=progress,
        avg_cct=float(times.mean()),
        weighted_cct=float((workload.weight * times).sum()),
        max_slowdown=float(slowdown.max()),
        violations=int(late.sum()),
        stretch_index=float((slowdown[late] / target - 1).sum()),
        jain=float(share.sum() ** 2 / (len(share) * (share**2).sum())),
    )
