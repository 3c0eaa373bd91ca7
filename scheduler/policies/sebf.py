"""SEBF: the coflow that would end soonest alone goes first."""

from __future__ import annotations

from ..backlog import Backlog
from ..model import Ints
from ..policy import Goal, Scheduler
from ..ties import smallest_first


def sebf(backlog: Backlog, goal: Goal) -> Ints:
    return smallest_first(backlog.bottleneck)


SCHEDULER = Scheduler(
    "sebf", "smallest remaining bottleneck first", order=sebf, options=(), skips_idle_ports=True
)
