"""The schedulers that are an order and little else."""

from __future__ import annotations

import numpy as np

from ..algorithm2 import primal_dual
from ..backlog import Backlog
from ..errors import InfeasibleTargetError
from ..model import Ints
from ..policy import Goal
from ..ties import TOLERANCE, smallest_first


def cofair(backlog: Backlog, goal: Goal) -> Ints:
    # The time left is a difference, so the part of the tolerance that belongs to the wait is added here.
    deadline = np.maximum(backlog.deadline(goal.target) + TOLERANCE * backlog.age, 0.0)
    solution = primal_dual(backlog.seconds, backlog.weight, deadline=deadline)
    if solution is None:
        raise InfeasibleTargetError(goal.target, goal.min_slowdown)
    return solution.order


def sincronia(backlog: Backlog, goal: Goal) -> Ints:
    solution = primal_dual(backlog.seconds, backlog.weight)
    assert solution is not None  # Without deadlines every order is feasible.
    return solution.order


def edd(backlog: Backlog, goal: Goal) -> Ints:
    # Counted from the oldest release, deadlines are positive and can be compared with a relative tolerance.
    return smallest_first(backlog.deadline(goal.min_slowdown) + backlog.age.max())


def sebf(backlog: Backlog, goal: Goal) -> Ints:
    return smallest_first(backlog.bottleneck)


def fifo(backlog: Backlog, goal: Goal) -> Ints:
    return np.argsort(backlog.release, kind="stable")
