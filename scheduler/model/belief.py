"""What a scheduler is shown in place of true sizes, and when that goes out of date."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..support.arrays import Floats, Ints
from ..support.tolerance import TOLERANCE
from .backlog import Flows, JobTerms
from .learning import UNKNOWN_DOUBT, Experience
from .progress import Progress
from .workload import Phi


@dataclass(frozen=True, eq=False)
class Belief:
    """A `size` for each flow of `progress`. That of a live flow is above its bytes sent."""

    progress: Progress
    size: Floats

    @cached_property
    def left(self) -> Floats:
        return np.where(self.progress.has_ended, 0.0, self.size - self.progress.sent)

    @cached_property
    def volume(self) -> Floats:
        return self.progress.by_coflow(self.size)

    def load(self, links: int) -> Floats:
        return self.progress.by_link(self.left, links)

    def isolation(self, capacity: Floats) -> Floats:
        return _isolation(self.progress, self.size, capacity)

    def flows(self) -> Flows:
        """Those that have not ended, as `Backlog.flows` gives them."""
        progress, live = self.progress, np.flatnonzero(~self.progress.has_ended)
        return (
            np.searchsorted(live, progress.offsets),
            progress.src[live],
            progress.dst[live],
            self.left[live],
        )

    def quota(self) -> Floats:
        """By coflow: an order that rests on this belief lapses when one has sent this many bytes more."""
        return self.progress.by_coflow(self.left)

    def jobs(self, declared: JobTerms, capacity: Floats, phi: Phi) -> JobTerms:
        """Terms that came from declared sizes, put right by what is now believed of each job's stages."""
        progress, told = self.progress, np.nan_to_num(self.progress.declared)
        isolation, job = self.isolation(capacity), np.unique(declared.job, return_inverse=True)[1]
        longer = np.bincount(job, isolation - _isolation(progress, told, capacity))[job]
        terms = declared._replace(
            isolation=np.maximum(declared.isolation + longer, isolation + declared.tail)
        )
        if phi != "volume":
            return terms
        larger = np.bincount(job, self.volume - progress.by_coflow(told))[job]
        return terms._replace(phi=np.maximum(declared.phi + larger, self.volume))


def _isolation(progress: Progress, size: Floats, capacity: Floats) -> Floats:
    return (progress.by_link(size, len(capacity)) / capacity).max(axis=1)


class Believer:
    """The beliefs of one run. `doubt` is the σ that it expects of declared sizes, and at 0 it trusts them."""

    def __init__(self, doubt: float) -> None:
        self.doubt = doubt
        self.declared = Experience(doubt, is_declared=True)
        self.unknown = Experience(UNKNOWN_DOUBT, is_declared=False)

    def believe(self, progress: Progress) -> Belief:
        is_unknown = np.isnan(progress.declared)
        size = self.declared.sizes(progress) if self.doubt else _trusted(progress)
        if is_unknown.any():
            size = np.where(is_unknown, self.unknown.sizes(progress), size)
        return Belief(progress, size)

    def note_ended(self, progress: Progress) -> None:
        """Learn from coflows that have left."""
        self.declared.add(progress)
        self.unknown.add(progress)


def _trusted(progress: Progress) -> Floats:
    """The declared size, doubled each time that a flow goes on past it."""
    reach = progress.sent * np.where(progress.has_ended, 1 - 10 * TOLERANCE, 1 + TOLERANCE)
    size, past = (
        progress.declared.copy(),
        np.flatnonzero((reach > progress.declared) & (progress.declared > 0)),
    )
    size[past] *= 2 ** np.ceil(np.log2(reach[past] / size[past]))
    return size


def ends_to_learn_from(ended: Ints) -> Ints:
    """A scheduler that learns orders again when a coflow's ended flows are 1, 2, 4 and so on, or all."""
    return 1 << np.frexp(ended)[1].astype(np.int64)
