"""The smallest feasible target at an arrival: Algorithm 1, extended to coflows that have already waited."""

from __future__ import annotations

import numpy as np

from ..model.backlog import Backlog, unplaced
from ..model.unplaced import Pending, most_loaded, place, tidy
from ..support.arrays import Floats
from ..support.jit import Kernel
from .algorithm1 import mps


def min_slowdown_now(backlog: Backlog) -> float:
    """The smallest target that some order of what remains meets, counting each coflow's wait so far."""
    if not backlog.age.any():
        return mps(backlog.seconds, backlog.urgency)
    work = len(backlog) * (len(backlog) + len(backlog.capacity))
    return float(_least_hurt_last.sized(work)(unplaced(backlog), backlog.urgency, backlog.age))


@Kernel
def _least_hurt_last(todo: Pending, urgency: Floats, age: Floats) -> float:
    """Lawler's rule. Some coflow ends last on the busiest link: let it be the one that suffers least.

    Coflows of different ages change places in deadline order as E grows, so MPS's single sort will not do.
    All others there that would suffer no more than the worst so far go with it, since that costs nothing.
    """
    worst = 0.0
    last = np.empty(len(age), np.int64)
    for _ in range(len(age)):
        link = most_loaded(todo.busy)
        if link < 0:
            break
        tidy(todo, link)
        least, count = np.inf, 0
        for cell in range(todo.start[link], todo.end[link]):
            j = todo.coflow[cell]
            slowdown = urgency[j] * (age[j] + todo.busy[link])
            if slowdown <= max(least, worst):
                count = count if least <= worst else 0
                last[count], least = j, min(least, slowdown)
                count += 1
        worst = max(worst, least)
        for k in range(count):
            place(todo, last[k])
    return worst
