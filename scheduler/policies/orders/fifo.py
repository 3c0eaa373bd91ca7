"""FIFO: the earliest release goes first."""

from __future__ import annotations

import numpy as np

from ...model.backlog import Backlog
from ...model.interface import Goal, Scheduler
from ...support.arrays import Ints


def fifo(backlog: Backlog, goal: Goal) -> Ints:
    return np.argsort(backlog.release, kind="stable")


SCHEDULER = Scheduler("fifo", "arrival order", order=fifo, options=(), skips_idle_ports=True, sizes="unused")
