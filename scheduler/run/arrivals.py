"""The releases that a simulation has yet to reach. A stage joins them when its last parent ends."""

from __future__ import annotations

import heapq
import math

import numpy as np

from ..model.workload import Workload
from ..support.arrays import Floats, Ints

_ROUNDING = 1e-12  # of the time since a job's arrival: stages that are due together on paper are so here


class Arrivals:
    """A moment is an arrival and a delay since then, kept apart so that a late job loses no precision.

    The `epoch` is the moment of the latest release. `release` is known for the coflows released so far.
    """

    def __init__(self, workload: Workload) -> None:
        self._jobs, self._arrival, self._origin = workload.jobs, workload.release, workload.release.min()
        self._delay = self._jobs.compute.copy() if self._jobs else np.zeros(len(workload))
        self._parents_left = list(map(len, self._jobs.after)) if self._jobs else [0] * len(workload)
        self._due = [self._entry(j) for j, parents in enumerate(self._parents_left) if not parents]
        heapq.heapify(self._due)
        self.release, self.epoch = workload.release.copy(), (float(self._origin), 0.0)

    def _entry(self, j: int) -> tuple[float, float, float, int]:
        arrival, delay = float(self._arrival[j]), float(self._delay[j])
        return float(arrival - self._origin) + delay, arrival, delay, j

    def __bool__(self) -> bool:
        return bool(self._due)

    def gap(self, elapsed: float = 0.0) -> float:
        """Seconds from the epoch to the next release that is known, which is at least `elapsed`."""
        if not self._due:
            return math.inf
        _, arrival, delay, _ = self._due[0]
        gap = (arrival - self.epoch[0]) + (delay - self.epoch[1])
        return gap if gap > elapsed + _ROUNDING * max(delay, self.epoch[1]) else elapsed

    def advance(self) -> Ints:
        """Move the epoch on to the next release, and give its coflows."""
        self.epoch, rows = self._due[0][1:3], []
        while self.gap() == 0:
            rows.append(heapq.heappop(self._due)[3])
        batch = np.array(sorted(rows), np.int64)
        if self._jobs:
            self._delay[batch], self.release[batch] = self._since_arrival(batch), sum(self.epoch)
        return batch

    def _since_arrival(self, coflows: Ints) -> Floats:
        return (self.epoch[0] - self._arrival[coflows]) + self.epoch[1]

    def age(self, coflows: Ints) -> Floats:
        """Seconds from each one's release to the epoch."""
        return self._since_arrival(coflows) - self._delay[coflows]

    def note_end(self, j: int, cct: float) -> None:
        """Stage j has ended."""
        assert self._jobs
        for child in self._jobs.children[j]:
            self._parents_left[child] -= 1
            if not self._parents_left[child]:
                self._delay[child] += self._delay[j] + cct
                heapq.heappush(self._due, self._entry(child))
