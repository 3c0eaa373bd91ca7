"""CS-MHA (Luo et al.): Moore and Hodgson's rule on each link alone, and then a second round."""

from __future__ import annotations

import heapq

import numpy as np

from ...model.interface import Scheduler
from ...support.arrays import Floats, Ints, Mask
from ...support.tolerance import smallest_first
from .admission import ByDeadline


def cs_mha(seconds: Floats, deadline: Floats, weight: Floats, is_promised: Mask) -> Ints:
    """Those that no link drops go first, by deadline. The rest follow, the least needy first, and are
    rejected if they are late in that order."""
    by_deadline = smallest_first(deadline)
    is_dropped = np.zeros(len(seconds), bool)
    for on_link in seconds.T:
        there = by_deadline[on_link[by_deadline] > 0]
        if (np.cumsum(on_link[there]) > deadline[there]).any():
            is_dropped[_moore_hodgson(there, on_link, deadline, is_promised)] = True
    again = np.flatnonzero(is_dropped & (deadline > 0))
    again = again[smallest_first(seconds[again].max(axis=1, initial=0.0) / deadline[again])]
    order = np.concatenate((by_deadline[~is_dropped[by_deadline]], again))
    ends = (np.cumsum(seconds[order], axis=0) * (seconds[order] > 0)).max(axis=1, initial=0.0)
    return order[~is_dropped[order] | (ends <= deadline[order])]


def _moore_hodgson(by_deadline: Ints, seconds: Floats, deadline: Floats, is_promised: Mask) -> list[int]:
    """The coflows that one link drops: whenever one would be late, the largest so far."""
    largest_first: list[tuple[float, int]] = []
    busy, dropped = 0.0, []
    for j in by_deadline.tolist():
        busy += seconds[j]
        if not is_promised[j]:
            heapq.heappush(largest_first, (-float(f"{seconds[j]:.10g}"), -j))
        while busy > deadline[j] and largest_first:
            dropped.append(-heapq.heappop(largest_first)[1])
            busy -= seconds[dropped[-1]]
            if dropped[-1] == j:
                break
    return dropped


_BY_DEADLINE = ByDeadline(cs_mha)
SCHEDULER = Scheduler(
    "cs-mha",
    "deadlines: each link drops its largest coflows until the rest are in time",
    order=_BY_DEADLINE.order,
    admit=_BY_DEADLINE.admit,
    options=(),
    skips_idle_ports=True,
)
