"""SCF: the shortest coflow goes first, where a coflow is as long as its longest flow."""

from __future__ import annotations

import numpy as np

from ...model.backlog import Backlog
from ...model.interface import Goal, Scheduler
from ...support.arrays import Ints
from ...support.tolerance import smallest_first


def scf(backlog: Backlog, goal: Goal) -> Ints:
    offsets, _, _, left = backlog.flow_arrays()
    longest = np.zeros(len(backlog))
    np.maximum.at(longest, np.repeat(np.arange(len(backlog)), np.diff(offsets)), left)
    return smallest_first(longest)


SCHEDULER = Scheduler("scf", "shortest longest flow first", order=scf, options=(), skips_idle_ports=True)
