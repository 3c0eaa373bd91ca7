"""Learning sizes from the bytes sent. Errors are logarithms: a flow's is log(true size / declared size).

A flow's error is the sum of one that its whole coflow shares, with deviation σ, and one of its own, with
deviation τ. Flows that have ended show their coflow's error as far as they agree, and all coflows show σ and
τ. A flow with no size counts as declaring one byte, among flows of its own kind.

The estimate is low on purpose: a size that is too low shows itself soon, and one that is too high never does.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..support.arrays import Floats, Mask
from .progress import Progress

LOW_SHARED, LOW_OWN = 2.0, 1.0  # deviations below the mean
USUAL_TAU = 0.2
UNKNOWN_DOUBT = 0.2  # σ among flows with no size, until some have ended
MOST_SIGMA = 2.0
DOUBT_WEIGHT, TAU_WEIGHT = 2.0, 0.3  # what was expected counts as this many observations
LEAST_GROWTH, MOST_GROWTH = 0.01, 0.3  # the share of its bytes sent that a live flow is believed to have left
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
    def of(cls, progress: Progress, base: Floats, is_of_kind: Mask) -> Evidence:
        seen, count = np.flatnonzero(is_of_kind & (progress.sent > 0)), len(progress)
        owner, has_ended = progress.owner[seen], progress.has_ended[seen]
        error = np.log(progress.sent[seen] / base[seen])
        ended = np.bincount(owner, has_ended, count)
        mean = np.bincount(owner, error * has_ended, count) / np.maximum(ended, 1)
        off = error - mean[owner]
        counts = has_ended | ((off > 0) & (ended[owner] > 0))
        freedom = np.bincount(owner, counts, count) - (ended > 0)
        least = np.full(count, -np.inf)
        np.maximum.at(least, owner[~has_ended], error[~has_ended])
        return cls(ended, mean, np.bincount(owner, off**2 * counts, count), freedom, least)

    def sums(self) -> Floats:
        """What these coflows add to an `Experience`, in which each counts once."""
        ended, mean, squares, freedom, _ = (column[self.ended > 0] for column in self)
        by_coflow = mean, mean**2, 1 / ended, squares / np.maximum(freedom, 1), freedom > 0
        return np.array([len(ended), *(column.sum() for column in by_coflow)])


class Experience:
    """What the coflows that have ended have shown of one kind of flow. The latest count most."""

    def __init__(self, doubt: float, *, is_declared: bool) -> None:
        self.doubt, self.is_declared, self.sums = doubt, is_declared, np.zeros(6)

    def add(self, progress: Progress, is_of_kind: Mask) -> None:
        self.sums += Evidence.of(progress, self._base(progress), is_of_kind).sums()
        self.sums *= MEMORY / max(self.sums[0], MEMORY)

    def _base(self, progress: Progress) -> Floats:
        return progress.declared if self.is_declared else np.ones(len(progress.declared))

    def sizes(self, progress: Progress, is_of_kind: Mask) -> Floats:
        """A size for each flow, which is to be used for those of its kind."""
        base = self._base(progress)
        evidence = Evidence.of(progress, base, is_of_kind)
        sums = self.sums + evidence.sums()
        if not (self.is_declared or sums[0]):  # Nothing gives a scale yet, so all grow together.
            return np.full(len(base), max(2 * progress.sent[is_of_kind].max(), FIRST_GUESS))
        factor, growth = _estimate(evidence, *self._usual(*sums))
        size = np.maximum(base * factor[progress.owner], progress.sent * (1 + growth)[progress.owner])
        return np.where(progress.has_ended, progress.sent, size)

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
