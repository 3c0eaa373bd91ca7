"""The LP order: coflows go by their completion times in the program that bounds the weighted CCT."""

from __future__ import annotations

import numpy as np

from ...model.backlog import Backlog
from ...model.interface import Goal, Scheduler
from ...support.arrays import Ints
from ...support.tolerance import smallest_first


def lp(backlog: Backlog, goal: Goal) -> Ints:
    from ...exact.precedence import canonical_order, relaxed_cct

    problem = backlog.seconds, backlog.weight, np.zeros(len(backlog))
    ties = canonical_order(*problem)
    return ties[smallest_first(relaxed_cct(*problem)[ties])]


# It has no `first_order`: a stand-in that stayed in force would be measured under this name.
SCHEDULER = Scheduler(
    "lp", "by completion times in the LP that bounds the CCT", order=lp, options=(), skips_idle_ports=True
)
