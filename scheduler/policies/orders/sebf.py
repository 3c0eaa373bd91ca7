"""SEBF: the coflow that would end soonest alone goes first."""

from __future__ import annotations

from ...model.backlog import Backlog
from ...model.interface import Goal, Scheduler
from ...support.arrays import Ints
from ...support.tolerance import smallest_first


def sebf(backlog: Backlog, goal: Goal) -> Ints:
    return smallest_first(backlog.bottleneck)


SCHEDULER = Scheduler(
    "sebf", "smallest remaining bottleneck first", order=sebf, options=(), skips_idle_ports=True
)
