"""Sincronia: Algorithm 2 with no deadlines."""

from __future__ import annotations

from ..backlog import Backlog
from ..duals import primal_dual
from ..model import Ints
from ..policy import Goal, Scheduler


def sincronia(backlog: Backlog, goal: Goal) -> Ints:
    solution = primal_dual(backlog.seconds, backlog.weight)
    assert solution is not None  # Without deadlines every order is feasible.
    return solution.order


SCHEDULER = Scheduler(
    "sincronia", "Algorithm 2 with no deadlines", order=sincronia, options=(), skips_idle_ports=True
)
