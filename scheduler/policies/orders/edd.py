"""EDD: the earliest deadline at the minimum slowdown goes first, as in Algorithm 1."""

from __future__ import annotations

from ...model.backlog import Backlog
from ...model.interface import Goal, Scheduler
from ...support.arrays import Ints
from ...support.tolerance import smallest_first


def edd(backlog: Backlog, goal: Goal) -> Ints:
    # Counted from the oldest release, deadlines are positive and can be compared with a relative tolerance.
    return smallest_first(backlog.deadline(goal.min_slowdown) + backlog.age.max())


SCHEDULER = Scheduler(
    "edd", "earliest deadline first: MPS's own order", order=edd, options=(), skips_idle_ports=True
)
