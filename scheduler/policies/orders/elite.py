"""Elite: the order is filled from the back, each time with the coflow that most relieves the busy links."""

from __future__ import annotations

import numpy as np

from ...model.backlog import Backlog
from ...model.interface import Goal, Scheduler
from ...support.arrays import Ints
from ...support.tolerance import TOLERANCE

_POWER = 5  # of a link's work, so that the busiest links count for nearly everything


def elite(backlog: Backlog, goal: Goal) -> Ints:
    order = np.arange(len(backlog))
    used = backlog.seconds[:, backlog.seconds.any(axis=0)]
    for place in range(len(backlog) - 1, 0, -1):
        unplaced = order[: place + 1]
        seconds = used[unplaced]
        work = seconds.sum(axis=0) / seconds.sum(axis=0).max()
        shared = np.count_nonzero(seconds, axis=0) > 1
        relief = seconds[:, shared] @ (work[shared] ** _POWER / seconds[:, shared].max(axis=0))
        on_busiest = seconds[:, work >= 1 - TOLERANCE].any(axis=1)
        score = np.where(on_busiest, relief / backlog.weight[unplaced], -1.0)
        last = np.flatnonzero(score >= score.max() * (1 - TOLERANCE))[-1]
        unplaced[last:] = np.roll(unplaced[last:], -1)
    return order


SCHEDULER = Scheduler(
    "elite",
    "last place to whichever most relieves the busy links",
    order=elite,
    options=(),
    skips_idle_ports=True,
)
