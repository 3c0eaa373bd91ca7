"""Declared sizes that are wrong by a seeded factor, or unknown. The true sizes stay as they are."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..scheduler.model.workload import Workload
from ..scheduler.support.arrays import Floats
from ..scheduler.support.errors import InputError
from .draws import Draws
from .reading.limits import DECLARED, Range

SIGMA = Range("sigma of the error in sizes", 0, 5, may_be_zero=True)
# Streams of their own, so that an error is tied neither to a size nor to the other kind of error.
_OF_COFLOWS, _OF_FLOWS = 0x73697A65, 0x666C6F77


def with_declared_sizes(
    workload: Workload,
    *,
    size_error: float = 0.0,
    flow_error: float = 0.0,
    hide_sizes: bool = False,
    seed: int = 0,
) -> Workload:
    """The same coflows, each flow declaring its true size times e^N(0, σ), in place of what it declared.

    `size_error` is the σ of one factor for each coflow, and `flow_error` that of one more for each flow. With
    `hide_sizes` every size is unknown, and with none of the three every size is exact. A seed gives the same
    normal draws for every σ and in every release.
    """
    is_wrong = SIGMA.check(size_error) + SIGMA.check(flow_error) > 0
    if hide_sizes and is_wrong:
        raise InputError("a hidden size has no error: hide the sizes or give them an error, but not both")
    if not is_wrong:
        return replace(workload, declared=np.full(len(workload.size), math.nan) if hide_sizes else None)
    logs = _errors(size_error, len(workload), Draws(seed, stream=_OF_COFLOWS))[workload.owner]
    logs += _errors(flow_error, len(logs), Draws(seed, stream=_OF_FLOWS))
    sizes, flow_of = np.unique(workload.size * np.exp(logs), return_inverse=True)
    # Rounded, since the last digits of `exp` differ between machines.
    rounded = np.array([DECLARED.check(float(f"{size:.8g}")) for size in sizes.tolist()])
    return replace(workload, declared=rounded[flow_of])


def _errors(sigma: float, count: int, draws: Draws) -> Floats:
    return sigma * np.array([draws.normal() for _ in range(count)]) if sigma else np.zeros(count)


def count_declared(workload: Workload) -> tuple[int, int]:
    """How many flows declare a wrong size, and how many declare none."""
    if workload.declared is None:
        return 0, 0
    unknown = int(np.isnan(workload.declared).sum())
    return int((workload.declared != workload.size).sum()) - unknown, unknown
