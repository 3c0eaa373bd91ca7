"""cofair-strict: no coflow above the target. A plain order where one meets it, and an LP where none does."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ...algorithms.primal_dual import primal_dual
from ...exact.stage_programs import StagePrograms
from ...model.backlog import Backlog
from ...model.interface import Goal, Scheduler
from ...model.options import INTERVAL
from ...plans.lp_schedule import Stages
from ...plans.replanning import MAX_VARIABLES, TIME_BUDGET, Decision, Limits, PastLimit, Replanner, order_of
from ...support.arrays import Floats, Ints
from ...support.tolerance import TOLERANCE
from ...support.units import format_limit
from ..orders.cofair import cofair
from ..orders.cofair_refined import BUDGET, Search, searched

OFF = "The guarantee is off"
DEAR = 1.05  # an order's weighted CCT over that of CoFair's


def decide(backlog: Backlog, goal: Goal, limits: Limits) -> Decision:
    def seconds_to_search() -> float:
        """The search has a budget of simulations. Of a time that was given, half is kept for the LPs."""
        given = limits.given_seconds
        return math.inf if given is None else limits.seconds_left() - given / 2

    order, search = searched(backlog, goal, seconds_to_search)
    if goal.target == math.inf:
        return Decision(order, ceiling=goal.target)
    if search and not len(search.best.late):
        stages = _cheaper(backlog, goal.target, limits, search)
        return Decision(stages.order if stages else order, stages, ceiling=goal.target)
    try:
        limits.allow_backlog(backlog)
        search = search or Search(backlog, goal, order, 1, lambda: False)
        if not len(search.best.late):
            return Decision(order, ceiling=goal.target)
        stages, ceiling = _by_lp(StagePrograms(backlog, limits), goal.target, search)
    except PastLimit as limit:
        return Decision(order, note=f"{OFF}: {limit}, so cofair-refined's order served.")
    note = _raised(backlog, goal.target, ceiling) if ceiling > goal.target else None
    return Decision(stages.order, stages, note, ceiling)


def _cheaper(backlog: Backlog, target: float, limits: Limits, search: Search) -> Stages | None:
    """Where an order meets the target only at a high price, an LP may do so for less."""
    if search.best.cost > DEAR * search.first.cost:
        with suppress(PastLimit):
            limits.allow_backlog(backlog)
            stages = _within(StagePrograms(backlog, limits), target, search)
            if stages and backlog.weight @ stages.ends < search.best.cost:
                return stages
    return None


def _by_lp(programs: StagePrograms, target: float, search: Search) -> tuple[Stages, float]:
    """A schedule and the slowdown that it keeps to: `target`, or E* if that is higher."""
    if stages := _within(programs, target, search):
        return stages, target
    fairest = programs.lowest_level(np.full(len(programs.backlog), np.nan), target)
    if fairest.slowdown <= target * (1 + TOLERANCE):
        return fairest.stages, target
    try:
        return _within(programs, fairest.slowdown, search) or fairest.stages, fairest.slowdown
    except PastLimit:
        return fairest.stages, fairest.slowdown


def _within(programs: StagePrograms, target: float, search: Search) -> Stages | None:
    for order in _orders_of_ends(programs.backlog, target, search.first.finish):
        stages = programs.cheapest(order, target)
        if stages and programs.slowdowns(stages).max() <= target * (1 + TOLERANCE / 2):
            return stages
    return None


def _orders_of_ends(backlog: Backlog, target: float, simulated: Floats) -> Iterator[Ints]:
    """From the order in which CoFair ends the coflows, by steps to that of the deadlines.

    The first is cheap, and the last is feasible if any is.
    """
    deadline = backlog.deadline(target)
    planned = primal_dual(backlog.seconds, backlog.weight, deadline=deadline + TOLERANCE * backlog.age)
    ends = np.minimum(np.maximum(simulated, planned.completion if planned else 0.0), deadline)
    before = None
    for step in (0, 0.1, 0.3, 0.6, 1):
        order = np.argsort(ends + step * (deadline - ends), kind="stable")
        if before is None or (order != before).any():
            yield (before := order)


def _raised(backlog: Backlog, target: float, ceiling: float) -> str:
    if backlog.age.any():
        return "No schedule of what remained met the target, so it was raised to the least that one did, E*."
    # With phi = volume, E depends on the sizes, which a measured run scales.
    value = f" = {format_limit(ceiling, up=True)}" if (backlog.phi == 1).all() else ""
    return (
        f"No schedule meets the target, so it was raised by {100 * (ceiling / target - 1):.3g}% to E*{value}."
    )


class Strict(Replanner):
    BROKEN = OFF
    decide = staticmethod(decide)
    quick_order = staticmethod(cofair)

    @property
    def notes(self) -> list[str]:
        if self.plans < 2 or self.highest_ceiling == math.inf or INTERVAL.read(self.options):
            return super().notes
        arrivals = (
            f"With arrivals, each plan keeps the coflows then present to a target of its own. The highest of "
            f"{self.plans} was {format_limit(self.highest_ceiling, up=True)}, and no slowdown is above that."
        )
        return [*super().notes, arrivals]


def order(backlog: Backlog, goal: Goal) -> Ints:
    return order_of(decide(backlog, goal, Limits(goal.options)), goal)


SCHEDULER = Scheduler(
    "cofair-strict",
    "no coflow above the target, by an LP where no order will do",
    session=Strict,
    order=order,
    first_order=cofair,
    options=(BUDGET, TIME_BUDGET, MAX_VARIABLES),
    on_packets=True,
)
