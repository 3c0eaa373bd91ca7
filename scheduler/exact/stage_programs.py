"""The best schedule of a backlog whose coflows end in a given order, which is one LP.

A stage runs from one coflow's end to the next one's. The LP has a length for each stage, and for each demand
the share that it sends in each stage up to its coflow's own. No link may have more work in a stage than its
length. Constant rates within a stage lose nothing, so no schedule with that order of ends does better.
"""

from __future__ import annotations

from typing import NamedTuple, NoReturn

import numpy as np

from ..model.backlog import Backlog
from ..plans.lp_schedule import Stages, demand_keys
from ..plans.replanning import Limits, PastLimit
from ..support.arrays import Floats, Ints
from ..support.errors import RunError
from .highs import Program, grouped, spans

_PRICE_OF_LATENESS = 1e4  # beside a weighted CCT of at most 1
_LEAST_PRICE = 1e-6  # of prices that sum to 1
_SAME = 1e-9  # slowdowns and deadlines this close, relative to their size


class Level(NamedTuple):
    """A schedule in which no free coflow's slowdown is above `slowdown`, and those that `bind` are at it."""

    stages: Stages
    slowdown: float
    binds: Ints


def _fail() -> NoReturn:
    raise PastLimit("the sizes were too far apart for the LP solver")


class StagePrograms:
    """The LPs of one backlog. Each raises `PastLimit` where `limits` forbid it."""

    def __init__(self, backlog: Backlog, limits: Limits) -> None:
        self.backlog, self.limits = backlog, limits
        ports, left = len(backlog.capacity) // 2, backlog.flow_arrays()[3]
        keys = demand_keys(backlog, np.arange(len(backlog)))
        self._keys, demand = np.unique(keys[left > 0], return_inverse=True)
        self._coflow = self._keys // ports**2
        self._links = np.stack((self._keys // ports % ports, ports + self._keys % ports))
        self._size = np.bincount(demand, left[left > 0])
        self._seconds = self._size / backlog.capacity[self._links]
        needs = backlog.bottleneck[backlog.bottleneck > 0]
        self._unit = float(np.sqrt(needs.min() * needs.max()))  # of time, since the tolerances are absolute

    def slowdowns(self, stages: Stages) -> Floats:
        return (self.backlog.age + stages.ends) * self.backlog.urgency

    def cheapest(self, order: Ints, target: float) -> Stages | None:
        """The least weighted CCT within `target`. If this order cannot meet it, one that comes close."""
        backlog = self.backlog
        window = target / backlog.urgency
        cost = backlog.weight * self._unit / (backlog.weight @ np.minimum(window, backlog.seconds.sum()))
        solved = self._solve(order, window - backlog.age, window, cost, _PRICE_OF_LATENESS)
        return solved[0] if solved else None

    def meeting(self, deadline: Floats) -> Stages | None:
        """A schedule that ends each coflow within these seconds, if there is one."""
        window = deadline + self.backlog.age
        order = np.argsort(deadline, kind="stable")
        solved = self._solve(order, deadline, window, np.zeros(len(order)), 1.0)
        return solved[0] if solved and (solved[0].ends <= deadline + window * _SAME / 2).all() else None

    def lowest_level(self, fixed: Floats, guess: float) -> Level:
        """The least slowdown that all free coflows can keep to, while the others end within `fixed` seconds.

        A coflow is free if `fixed` is NaN. Deadlines that can be met at all can be met in their own order.
        That order depends on the level, so the LP is solved until the level that it gives has the order that
        it was given. The first order is that of the level `guess`, and must allow the fixed deadlines.
        """
        backlog, free = self.backlog, np.isnan(fixed)
        give = np.where(free, guess / backlog.urgency, 0.0)
        deadline = np.where(free, -backlog.age, fixed)
        best, order = None, self._by_deadline(deadline + give, give)
        while solved := self._solve(order, deadline, give, np.zeros(len(order)), 1.0):
            stages, price = solved
            level = float(self.slowdowns(stages)[free].max())
            is_lower = best is None or level < best.slowdown * (1 - _SAME)
            best = Level(stages, level, np.flatnonzero(price * give > _LEAST_PRICE))
            order = self._by_deadline(deadline + give * level / guess, give)
            if not is_lower or np.array_equal(order, stages.order):
                return best if len(best.binds) else _fail()
        return _fail()

    def _by_deadline(self, deadline: Floats, give: Floats) -> Ints:
        """Equal deadlines go as they would at a slightly lower level, and then the less work first."""
        rising = np.argsort(deadline, kind="stable")
        group = np.empty(len(rising))
        group[rising] = np.cumsum(np.diff(deadline[rising], prepend=0.0) > _SAME * np.abs(deadline[rising]))
        gives = np.round(give / give.max(), 9)
        return np.lexsort((self.backlog.seconds.sum(axis=1), -gives, group))

    def _solve(
        self, order: Ints, deadline: Floats, give: Floats, cost: Floats, price: float
    ) -> tuple[Stages, Floats] | None:
        """Minimise cost · ends + price × x, where each coflow ends by its deadline + x × give, and x ≥ 0.

        Also returns what a second more until each deadline would save.
        """
        unit, count, place = self._unit, len(order), np.argsort(order)
        self.limits.allow(int((place[self._coflow] + 1).sum()))
        program = Program()
        excess = program.variables(1, cost=price)
        length = program.variables(count, cost=np.cumsum(cost[order][::-1])[::-1])
        in_time = program.constraints(count, limit=deadline / unit)
        coflow, stage = spans(np.zeros(count, np.int64), place + 1)
        program.add(in_time[coflow], length[stage], 1.0)
        program.add(in_time, excess, -give / unit)

        demand, stage = spans(np.zeros(len(self._keys), np.int64), place[self._coflow] + 1)
        share = program.variables(len(demand))
        program.add(program.constraints(len(self._keys), limit=1.0, equal=True)[demand], share, 1.0)
        _, row_stage, row = grouped(self._links[:, demand], stage)
        capacity = program.constraints(len(row_stage))
        program.add(capacity[row], share, self._seconds[:, demand] / unit)
        program.add(capacity, length[row_stage], -1.0)
        try:
            solution = program.solve(self.limits.seconds_left())
        except RunError:
            return None
        if solution.status == "time limit":
            raise PastLimit(self.limits.out_of_time)
        if solution.values is None or solution.prices is None:
            return None

        # The times come from the shares, so the solver's tolerance cannot hide an overloaded link.
        shares = np.zeros((count, len(self._keys)))
        shares[stage, demand] = np.maximum(solution.values[share], 0.0)
        shares /= shares.sum(axis=0)
        work = np.bincount(row.ravel(), (self._seconds[:, demand] * shares[stage, demand]).ravel())
        lengths = np.zeros(count)
        np.maximum.at(lengths, row_stage, work)
        rest = np.zeros_like(shares)
        rest[:-1] = np.cumsum(shares[:0:-1], axis=0)[::-1] * self._size
        return Stages(order, self._keys, rest, np.cumsum(lengths)[place]), solution.prices[in_time] / unit
