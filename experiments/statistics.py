"""Means with their 95% intervals, and distributions."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..scheduler.support.arrays import Floats


class Estimate(NamedTuple):
    """A mean, and half the width of its 95% interval. One sample has no interval."""

    mean: float
    margin: float | None
    samples: int


def estimate(values: Iterable[float]) -> Estimate:
    """Student's t interval, which is honest about how little two or three repeats say."""
    samples = np.fromiter(values, dtype=np.float64)
    if len(samples) < 2:
        return Estimate(float(samples[0]), None, 1)
    from scipy.special import stdtrit

    margin = stdtrit(len(samples) - 1, 0.975) * samples.std(ddof=1) / math.sqrt(len(samples))
    return Estimate(float(samples.mean()), float(margin), len(samples))


def ccdf(values: ArrayLike) -> tuple[Floats, Floats]:
    """Each distinct value, and the share of all values at or above it."""
    distinct, counts = np.unique(np.asarray(values, dtype=np.float64), return_counts=True)
    return distinct, np.cumsum(counts[::-1])[::-1] / counts.sum()
