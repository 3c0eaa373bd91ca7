"""CoFair: Algorithm 2, under the deadlines that the slowdown target sets."""

from __future__ import annotations

import numpy as np

from ...algorithms.primal_dual import solve
from ...model.backlog import Backlog, unplaced
from ...model.interface import Goal, Scheduler
from ...support.arrays import Ints
from ...support.errors import InfeasibleTargetError
from ...support.tolerance import TOLERANCE


def cofair(backlog: Backlog, goal: Goal) -> Ints:
    # The time left is a difference, so the part of the tolerance that belongs to the wait is added here.
    deadline = np.maximum(backlog.deadline(goal.target) + TOLERANCE * backlog.age, 0.0)
    solution = solve(unplaced(backlog), backlog.seconds, backlog.weight, deadline)
    if solution is None:
        raise InfeasibleTargetError(goal.target, goal.min_slowdown)
    return solution.order


SCHEDULER = Scheduler(
    "cofair",
    "Algorithm 2: low weighted CCT within the slowdown target",
    order=cofair,
    options=(),
    skips_idle_ports=True,
)
