"""What the schedulers for deadlines share: an admission is final, and a later arrival must leave room for it.

Such a scheduler is one *rule*, which chooses among some coflows and orders those that it keeps.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...algorithms.primal_dual import primal_dual
from ...model.backlog import Backlog
from ...model.interface import Goal
from ...model.options import Options
from ...support.arrays import Floats, Ints, Mask
from ...support.tolerance import TOLERANCE

# From `seconds` by coflow and link, the seconds until each deadline, the weights, and the coflows that must
# be kept: the rows that it keeps, in a primal-feasible order. Those that must be kept have such an order.
Rule = Callable[[Floats, Floats, Floats, Mask], Ints]


@dataclass(frozen=True)
class ByDeadline:
    """A rule as the `admit` and the `order` of a `Scheduler`."""

    rule: Rule

    def admit(self, backlog: Backlog, is_new: Mask, options: Options) -> Mask:
        """An earlier coflow that can no longer be in time is served last, so it is in no one's way."""
        is_promised = np.zeros(len(backlog), bool)
        is_promised[self._choose(backlog, ~is_new, is_promised)] = True
        admitted = np.zeros(len(backlog), bool)
        admitted[self._choose(backlog, is_new | is_promised, is_promised)] = True
        return admitted

    def order(self, backlog: Backlog, goal: Goal) -> Ints:
        """First those that can be in time. The late and those with no deadline follow, as by Sincronia."""
        in_time = self._choose(backlog, np.ones(len(backlog), bool), np.zeros(len(backlog), bool))
        rest = np.setdiff1d(np.arange(len(backlog)), in_time)
        if not len(rest):
            return in_time
        solution = primal_dual(backlog.seconds[rest], backlog.weight[rest])
        assert solution is not None  # Without deadlines every order is feasible.
        return np.concatenate((in_time, rest[solution.order]))

    def _choose(self, backlog: Backlog, among: Mask, is_promised: Mask) -> Ints:
        rows = np.flatnonzero(among & np.isfinite(backlog.time_left))
        if not len(rows):
            return rows
        seconds = backlog.seconds[rows]
        # The time left is a difference, so the tolerance is taken on the whole deadline.
        time_left = backlog.time_left[rows] + TOLERANCE * (backlog.time_left + backlog.age)[rows]
        used = seconds[:, seconds.any(axis=0)]
        return rows[self.rule(used, time_left, backlog.weight[rows], is_promised[rows])]
