"""Learning sizes from the bytes sent. Errors are logarithms: a flow's is log(true size / declared size).

A flow's error is the sum of one that its whole coflow shares, with deviation σ, and one of its own, with
deviation τ. Flows that have ended show their coflow's error as far as they agree, and all coflows show σ and
τ. A flow with no size counts as declaring one byte, among flows of its own kind.

The estimate is low on purpose: a size that is too low shows itself soon, and one that is too high never does.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..support.arrays import Floats, Ints, Mask
from ..support.jit import Kernel, unsigned
from ..support.tolerance import TOLERANCE
from .progress import Progress

LOW_SHARED, LOW_OWN = 2.0, 1.0  # deviations below the mean
USUAL_TAU = 0.2
UNKNOWN_DOUBT = 0.2  # σ among flows with no size, until some have ended
MOST_SIGMA = 2.0
DOUBT_WEIGHT, TAU_WEIGHT = 2.0, 0.3  # what was expected counts as this many observations
LEAST_GROWTH, MOST_GROWTH = 0.01, 0.2  # the share of its bytes sent that a live flow is believed to have left
MEMORY = 200  # coflows
FIRST_GUESS = 1500.0  # bytes


class Evidence(NamedTuple):
    """By coflow, what its flows of one kind have shown."""

    ended: Floats  # how many have ended
    mean: Floats  # their mean error
    squares: Floats  # how far they disagree, with live flows that are past that mean, as a sum of squares
    freedom: Floats  # its degrees of freedom
    least: Floats  # the largest error that a live flow has at least

    @classmethod
    def of(cls, progress: Progress, base: Floats) -> Evidence:
        """`base` is the size that each flow's error counts from, and not above 0 for another kind's."""
        flows = progress.offsets, progress.sent, progress.has_ended
        return cls(*_evidence.sized(3 * len(base))(*flows, base))

    def sums(self) -> Floats:
        """What these coflows add to an `Experience`, in which each counts once."""
        ended, mean, squares, freedom, _ = (column[self.ended > 0] for column in self)
        by_coflow = mean, mean**2, 1 / ended, squares / np.maximum(freedom, 1), freedom > 0
        return np.array([len(ended), *(column.sum() for column in by_coflow)])


class Experience:
    """What the coflows that have ended have shown of one kind of flow. The latest count most."""

    def __init__(self, doubt: float, *, is_declared: bool) -> None:
        self.doubt, self.is_declared, self.sums = doubt, is_declared, np.zeros(6)

    def add(self, progress: Progress) -> None:
        self.sums += Evidence.of(progress, self._base(progress)).sums()
        self.sums *= MEMORY / max(self.sums[0], MEMORY)

    def _base(self, progress: Progress) -> Floats:
        return progress.declared if self.is_declared else np.isnan(progress.declared) * 1.0

    def sizes(self, progress: Progress) -> Floats:
        """A size for each flow, which is to be used for those of its kind."""
        base = self._base(progress)
        evidence = Evidence.of(progress, base)
        sums = self.sums + evidence.sums()
        if not (self.is_declared or sums[0]):  # Nothing gives a scale yet, so all grow together.
            return np.where(progress.has_ended, 0.0, max(2 * (progress.sent * base).max(), FIRST_GUESS))
        flows = progress.offsets, progress.sent, progress.has_ended
        return _sizes.sized(len(base))(*flows, base, *_estimate(evidence, *self._usual(*sums)))

    def _usual(
        self, count: float, total: float, squares: float, noise: float, own: float, wide: float
    ) -> tuple[float, float, float]:
        """The mean error of a coflow, σ² and τ²."""
        mean = total / (count + DOUBT_WEIGHT * self.is_declared)
        own = (TAU_WEIGHT * USUAL_TAU**2 + own) / (TAU_WEIGHT + wide)
        between = max(squares - 2 * mean * total + count * mean**2 - own * noise, 0.0)
        shared = (DOUBT_WEIGHT * self.doubt**2 + between) / (DOUBT_WEIGHT + count)
        return mean, min(shared, max(MOST_SIGMA, self.doubt) ** 2), own


def _estimate(evidence: Evidence, mean: float, shared: float, own: float) -> tuple[Floats, Floats]:
    """By coflow, the factor on its declared sizes, and the growth of a flow that has nearly reached that."""
    own_here = (TAU_WEIGHT * own + evidence.squares) / (TAU_WEIGHT + evidence.freedom)
    trust = shared * evidence.ended / (shared * evidence.ended + own_here)  # in the flows that have ended
    expected, doubt = mean + trust * (evidence.mean - mean), shared * (1 - trust)
    error = expected - LOW_SHARED * np.sqrt(doubt) - LOW_OWN * np.sqrt(own_here)
    surprise = np.maximum(evidence.least - expected, 0.0)
    growth = np.minimum(LEAST_GROWTH + np.sqrt(doubt + own_here) + surprise, MOST_GROWTH)
    # A flow that outruns the estimate raises the others by the share of its error that they may have too.
    error += doubt / (doubt + own_here) * np.maximum(evidence.least + np.log1p(growth) - error, 0.0)
    return np.exp(error), growth


@Kernel
def _evidence(offsets: Ints, sent: Floats, has_ended: Mask, base: Floats) -> Floats:
    """The columns of an `Evidence`."""
    columns = np.zeros((5, len(offsets) - 1))
    for j in range(len(offsets) - 1):
        flows = range(unsigned(offsets[j]), unsigned(offsets[j + 1]))
        ended, mean, squares, furthest = 0, 0.0, 0.0, 0.0
        for flow in flows:
            if sent[flow] > 0 and base[flow] > 0:
                if has_ended[flow]:
                    off = math.log(sent[flow] / base[flow]) - mean
                    ended += 1
                    mean += off / ended
                    squares += off * off * (1 - 1 / ended)
                else:
                    furthest = max(furthest, sent[flow] / base[flow])
        freedom, past = max(ended - 1, 0), math.exp(mean) * (1 + TOLERANCE)
        if ended and furthest > past:
            for flow in flows:
                if not has_ended[flow] and base[flow] > 0 and sent[flow] > past * base[flow]:
                    squares += (math.log(sent[flow] / base[flow]) - mean) ** 2
                    freedom += 1
        columns[0, j], columns[1, j], columns[2, j], columns[3, j] = ended, mean, squares, freedom
        columns[4, j] = math.log(furthest) if furthest else -math.inf
    return columns


@Kernel
def _sizes(
    offsets: Ints, sent: Floats, has_ended: Mask, base: Floats, factor: Floats, growth: Floats
) -> Floats:
    size = sent.copy()
    for j in range(len(offsets) - 1):
        for flow in range(unsigned(offsets[j]), unsigned(offsets[j + 1])):
            if not has_ended[flow]:
                size[flow] = max(base[flow] * factor[j], sent[flow] * (1 + growth[j]))
    return size
