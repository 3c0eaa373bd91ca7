"""Sincronia: Algorithm 2 with no deadlines."""

from __future__ import annotations

from ...algorithms.primal_dual import primal_dual
from ...model.backlog import Backlog
from ...model.interface import Goal, Scheduler
from ...support.arrays import Ints


def sincronia(backlog: Backlog, goal: Goal) -> Ints:
    solution = primal_dual(backlog.seconds, backlog.weight)
    assert solution is not None  # Without deadlines every order is feasible.
    return solution.order


SCHEDULER = Scheduler(
    "sincronia", "Algorithm 2 with no deadlines", order=sincronia, options=(), skips_idle_ports=True
)
