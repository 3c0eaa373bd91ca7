"""Rate schedulers that make a plan at each arrival, within limits, and follow it until the next."""

from __future__ import annotations

import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import NamedTuple

import numpy as np

from ..algorithms.bound_at_arrival import min_slowdown_now
from ..fluid.allocation import FAIR, GREEDY
from ..fluid.engine import Plan
from ..fluid.planned import PlannedRates
from ..fluid.sharing.afresh import backfill, by_coflow
from ..model.backlog import Backlog
from ..model.interface import Aim, Goal
from ..model.options import INTERVAL, Option, Options
from ..model.target import Target
from ..model.workload import Fabric
from ..support.arrays import Floats, Ints
from .lp_schedule import Stages

log = logging.getLogger(__name__)

TIME_BUDGET = Option("time_budget", "seconds", "wall-clock time for each plan", low=0)
MAX_VARIABLES = Option("max_variables", "integer", "the largest LP to solve", default=100_000, low=0)
DEFAULT_SECONDS = 60.0
MAX_FLOWS = 10_000  # Following stages visits every flow at each flow's end.

_SETTLE_S = 0.01  # A batch is registered one coflow at a time.
_LOOK_AGAIN_S = 0.02
_ONE_AT_A_TIME = threading.Lock()


class PastLimit(Exception):
    """Planning cannot go on. The message says why, as a clause."""


class Limits:
    """The time and the size that one plan may take. Setting `unwanted` ends its time."""

    def __init__(self, options: Options) -> None:
        self.given_seconds: float | None = TIME_BUDGET.read(options)
        seconds = DEFAULT_SECONDS if self.given_seconds is None else self.given_seconds
        self._end, self._variables = time.monotonic() + seconds, MAX_VARIABLES.read(options)
        self.out_of_time = f"the time_budget of {seconds:g} s ran out"
        self.unwanted = threading.Event()

    def seconds_left(self) -> float:
        return 0.0 if self.unwanted.is_set() else max(self._end - time.monotonic(), 0.0)

    def allow(self, variables: int) -> None:
        if variables > self._variables:
            raise PastLimit(f"the LP would have more than max_variables = {self._variables:,}")
        if not self.seconds_left():
            raise PastLimit(self.out_of_time)

    def allow_backlog(self, backlog: Backlog) -> None:
        if np.count_nonzero(backlog.flow_arrays()[3]) > MAX_FLOWS:
            raise PastLimit(f"more than {MAX_FLOWS:,} flows were present")
        self.allow(len(backlog) * (len(backlog) + 1) // 2)  # the least that its LP can have


class Decision(NamedTuple):
    """A priority order, or with `stages` the order in which they end the coflows."""

    order: Ints
    stages: Stages | None = None
    note: str | None = None  # a sentence on how it falls short of what was asked
    ceiling: float | None = None  # no slowdown is above it, if nothing arrives


def order_of(decision: Decision, goal: Goal) -> Ints:
    """For a scheduler's `order`, which only shows the plan."""
    if decision.note:
        goal.notes.append(decision.note)
    if decision.stages:
        goal.notes.append(
            "This is the order in which an LP's rates end the coflows. As priorities it gives other times."
        )
    return decision.order


class _Request:
    """A plan that is wanted for a backlog. Until there is one, `decision` is the quick order."""

    def __init__(self, ids: Sequence[str], backlog: Backlog, goal: Goal, limits: Limits) -> None:
        self.row = {name: row for row, name in enumerate(ids)}
        self.backlog, self.goal, self.limits = backlog, goal, limits
        self.decision = Decision(np.arange(len(ids)))
        self.is_decided = self.is_in_force = self.was_late = False

    def is_for(self, ids: Sequence[str], backlog: Backlog) -> bool:
        """Whether no coflow has come, and none is now believed to have another size."""
        if not all(name in self.row for name in ids):
            return False
        then, now = self.backlog.volume, backlog.volume
        return then is None or now is None or np.array_equal(then[[self.row[name] for name in ids]], now)


class Replanner(PlannedRates):
    """With live traffic the plan is made aside, and a quick order serves meanwhile."""

    BROKEN: str  # how a note begins which says that its promise does not hold
    decide: Callable[[Backlog, Goal, Limits], Decision]
    quick_order: Callable[[Backlog, Goal], Ints]

    def __init__(self, fabric: Fabric, options: Options) -> None:
        import_module("scipy.optimize")  # now, and not out of the first plan's time
        self.options, self._aim = options, Aim(Target(), "greedy")
        self._request: _Request | None = None
        self.plans = 0  # these three are of a simulation
        self.highest_ceiling = 0.0
        self._notes: Counter[str] = Counter()

    def aim(self, aim: Aim) -> None:
        self._aim = aim

    @property
    def notes(self) -> list[str]:
        """Of the whole run or, with live traffic, of the latest plan."""
        if self._aim.live and (request := self._request):
            late = f"{self.BROKEN}: traffic ran under a quick order until the plan was made."
            return [note for note in (request.was_late and late, request.decision.note) if note]
        notes = [
            note if self.plans == 1 else f"In {plans} of {self.plans} plans: {note}"
            for note, plans in self._notes.items()
        ]
        if INTERVAL.read(self.options):
            notes.append(f"{self.BROKEN}: the option interval holds rates for longer than planned.")
        return notes

    @property
    def follows_stages(self) -> bool:
        """Whether the latest plan is an LP's, and not an order."""
        return bool(self._request and self._request.decision.stages)

    def plan(self, ids: Sequence[str], backlog: Backlog) -> Plan | None:
        decision, rows = self._current(ids, backlog)
        return None if decision.stages else self._as_plan(decision, rows)

    def rates(self, ids: Sequence[str], backlog: Backlog) -> Floats:
        decision, rows = self._current(ids, backlog)
        if decision.stages:
            return decision.stages.rates(backlog, rows)
        plan, (offsets, src, dst, left) = self._as_plan(decision, rows), backlog.flow_arrays()
        groups = by_coflow(offsets, plan.order)
        if plan.rule == GREEDY:
            flows = np.argsort(np.repeat(np.argsort(plan.order), np.diff(offsets)), kind="stable")
            groups = np.column_stack((flows, flows + 1))
        return backfill(backlog.capacity, src, dst, left, np.zeros(len(left)), groups)

    def _as_plan(self, decision: Decision, rows: Ints) -> Plan:
        order = np.argsort(np.argsort(decision.order)[rows])
        return Plan(order, FAIR if self._aim.allocation == "fair" else GREEDY)

    def _current(self, ids: Sequence[str], backlog: Backlog) -> tuple[Decision, Ints]:
        """The decision in force, and which of its coflows each of `ids` is."""
        request = self._request
        if request is None or not request.is_for(ids, backlog):
            request = self._plan_again(ids, backlog)
        request.was_late |= self._aim.live and not request.is_in_force and bool(backlog.age.any())
        request.is_in_force = request.is_decided  # read before the decision, which is written first
        self.rates_last_s = math.inf if request.is_in_force else _LOOK_AGAIN_S
        return request.decision, np.array([request.row[name] for name in ids], np.int64)

    def _plan_again(self, ids: Sequence[str], backlog: Backlog) -> _Request:
        if self._request:
            self._request.limits.unwanted.set()
        flows, minimum = backlog.flow_arrays(), min_slowdown_now(backlog) or 1.0
        goal = Goal(self._aim.slowdown.at_least(minimum), minimum, self._aim.allocation, self.options)
        request = _Request(ids, replace(backlog, flows=lambda: flows), goal, Limits(self.options))
        if self._aim.live:
            request.decision = Decision(self.quick_order(backlog, goal))
            (self._aim.aside or _in_a_thread)(partial(self._decide_aside, request))
        else:
            request.decision, request.is_decided = self.decide(backlog, goal, request.limits), True
            self.plans += 1
            self.highest_ceiling = max(self.highest_ceiling, request.decision.ceiling or math.inf)
            self._notes.update(filter(None, [request.decision.note]))
        self._request = request
        return request

    def _decide_aside(self, request: _Request) -> None:
        if request.limits.unwanted.wait(_SETTLE_S):
            return
        try:
            request.decision = self.decide(request.backlog, request.goal, request.limits)
        except Exception as error:
            log.exception("planning failed, so the quick order stands")
            failed = f"{self.BROKEN}: planning failed ({error!r}), so a quick order served."
            request.decision = request.decision._replace(note=failed)
        request.is_decided = True


def _in_a_thread(plan: Callable[[], None]) -> None:
    """For a program that asks for a `live` session and, unlike the controller, gives it no `aside`."""

    def run() -> None:
        with _ONE_AT_A_TIME:
            plan()

    threading.Thread(target=run, name="plan", daemon=True).start()
