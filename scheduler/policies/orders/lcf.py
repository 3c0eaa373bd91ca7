"""LCF: the lightest coflow goes first."""

from __future__ import annotations

from ...model.backlog import Backlog
from ...model.interface import Goal, Scheduler
from ...support.arrays import Ints
from ...support.tolerance import smallest_first


def lcf(backlog: Backlog, goal: Goal) -> Ints:
    return smallest_first(backlog.load.sum(axis=1))


SCHEDULER = Scheduler("lcf", "fewest bytes left first", order=lcf, options=(), skips_idle_ports=True)
