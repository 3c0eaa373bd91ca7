"""DCoflow (Luu et al.), with the weights of WDCoflow (Brun et al.): admit and order by the busiest link."""

from __future__ import annotations

import numpy as np

from ...model.interface import Scheduler
from ...support.arrays import Floats, Ints, Mask
from ...support.tolerance import TOLERANCE
from .admission import ByDeadline


def dcoflow(seconds: Floats, deadline: Floats, weight: Floats, is_promised: Mask) -> Ints:
    """The order is filled from the back. A coflow that takes a last place although it is late there is
    marked, and is rejected unless the rejections ahead of it have made room."""
    unplaced, is_marked = np.array(seconds.any(axis=1)), np.zeros(len(seconds), bool)
    empty, from_the_back = np.flatnonzero(~unplaced).tolist(), []
    busy, summed = seconds.sum(axis=0), np.inf
    while unplaced.any():
        if busy.max() < summed / 100:  # Subtraction leaves the rounding error of the large coflows.
            busy = seconds[unplaced].sum(axis=0)
            summed = busy.max()
        bottleneck = np.argmax(busy >= busy.max() * (1 - TOLERANCE / 10))
        there = np.flatnonzero(unplaced & (seconds[:, bottleneck] > 0))
        score = deadline[there]
        if score.max() < busy[bottleneck] and not is_promised[there].all():
            there = there[~is_promised[there]]
            lateness = np.maximum(busy - deadline[there, None], 0.0)
            score = (seconds[there] * lateness).sum(axis=1) / weight[there]
        last = there[score >= score.max() - TOLERANCE * abs(score.max())][-1]
        is_marked[last] = deadline[last] < busy[bottleneck] and not is_promised[last]
        from_the_back.append(last)
        unplaced[last], busy = False, busy - seconds[last]
    return _those_that_fit(seconds, deadline, empty + from_the_back[::-1], is_marked)


def _those_that_fit(seconds: Floats, deadline: Floats, order: list[int], is_marked: Mask) -> Ints:
    """From the front, leave out each marked coflow that is late on a link behind those that were kept."""
    busy, kept = np.zeros(seconds.shape[1]), []
    for j in order:
        after = busy + seconds[j]
        if not is_marked[j] or after[seconds[j] > 0].max() <= deadline[j]:
            busy = after
            kept.append(j)
    return np.array(kept, np.int64)


_BY_DEADLINE = ByDeadline(dcoflow)
SCHEDULER = Scheduler(
    "dcoflow",
    "deadlines: rejects the coflows that most overload the busiest links, for their weight",
    order=_BY_DEADLINE.order,
    admit=_BY_DEADLINE.admit,
    options=(),
    skips_idle_ports=True,
)
