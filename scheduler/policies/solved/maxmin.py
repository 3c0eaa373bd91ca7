"""maxmin: the least largest slowdown, then the least second largest, and so on (after Chen et al., 2016)."""

from __future__ import annotations

import numpy as np

from ...exact.stage_programs import StagePrograms
from ...model.backlog import Backlog, unplaced
from ...model.interface import Goal, Scheduler
from ...model.unplaced import Pending, most_loaded, place, tidy
from ...plans.lp_schedule import Stages
from ...plans.replanning import MAX_VARIABLES, TIME_BUDGET, Decision, Limits, PastLimit, Replanner, order_of
from ...support.arrays import Floats, Ints
from ...support.jit import Kernel
from ...support.tolerance import TOLERANCE
from ..orders.edd import edd


def decide(backlog: Backlog, goal: Goal, limits: Limits) -> Decision:
    """Lower the slowdown of all free coflows together, fix one that can go no lower, and go on.

    Most levels are those that independent links would give, so one LP confirms a whole run of them. Only
    where that fails does an LP find the level.
    """
    fixed = np.full(len(backlog), np.nan)  # the seconds within which each must end; NaN while it is free
    stages: Stages | None = None
    ceiling = np.inf
    try:
        limits.allow_backlog(backlog)
        programs = StagePrograms(backlog, limits)
        while np.isnan(fixed).any():
            hopes = _by_links_alone(backlog, fixed, limits)
            met, unmet, count = 0, len(hopes) + 1, len(hopes)
            while unmet - met > 1:
                level, hoped = hopes[count - 1]
                if found := programs.meeting(np.where(np.isnan(hoped), backlog.deadline(level), hoped)):
                    met, stages, fixed, ceiling = count, found, np.maximum(hoped, found.ends), level
                else:
                    unmet = count
                count = (met + unmet) // 2
            if np.isnan(fixed).any():
                lowest = programs.lowest_level(fixed, ceiling if stages else hopes[0][0])
                stages, ceiling = lowest.stages, lowest.slowdown
                fixed[lowest.binds] = np.maximum(backlog.deadline(ceiling), stages.ends)[lowest.binds]
    except PastLimit as limit:
        if stages:
            return Decision(stages.order, stages, f"Only the largest slowdowns are max-min: {limit}.")
        return Decision(edd(backlog, goal), None, f"This is not max-min: {limit}, so edd's order served.")
    assert stages
    return Decision(stages.order, stages)


def _by_links_alone(backlog: Backlog, fixed: Floats, limits: Limits) -> list[tuple[float, Floats]]:
    """If links were independent: each further level, and `fixed` with the coflow that binds there."""
    hopes, work = [], backlog.seconds.sum(axis=1)
    while np.isnan(fixed).any():
        limits.allow(0)
        rule = _next_level.sized(len(backlog) * (len(backlog) + len(backlog.capacity)))
        level, j = rule(unplaced(backlog), backlog.urgency, backlog.age, work, fixed)
        fixed = fixed.copy()
        fixed[j] = backlog.deadline(level)[j]
        hopes.append((float(level), fixed))
    return hopes


@Kernel
def _next_level(
    todo: Pending, urgency: Floats, age: Floats, work: Floats, fixed: Floats
) -> tuple[float, int]:
    """Lawler's rule. Last on the busiest link is a fixed coflow that may be, or the least hurt free one.

    Of free coflows that are hurt equally it is the one with the most work, which leaves most for the others.
    """
    level, binds = 0.0, int(np.argmax(np.isnan(fixed)))
    for _ in range(len(age)):
        link = most_loaded(todo.busy)
        if link < 0:
            break
        tidy(todo, link)
        last, least = -1, np.inf
        for cell in range(todo.start[link], todo.end[link]):
            j = todo.coflow[cell]
            hurt = urgency[j] * (age[j] + todo.busy[link])
            if not np.isnan(fixed[j]):
                hurt = 0.0 if fixed[j] >= todo.busy[link] * (1 - 10 * TOLERANCE) else np.inf
            is_equal = hurt <= least * (1 + TOLERANCE)
            if last < 0 or hurt < least * (1 - TOLERANCE) or (is_equal and work[j] >= work[last]):
                last, least = j, hurt
        if level * (1 + TOLERANCE) < least < np.inf:
            level, binds = least, last
        place(todo, last)
    return level, binds


class MaxMin(Replanner):
    BROKEN = "This is not max-min"
    decide = staticmethod(decide)
    quick_order = staticmethod(edd)


def order(backlog: Backlog, goal: Goal) -> Ints:
    return order_of(decide(backlog, goal, Limits(goal.options)), goal)


SCHEDULER = Scheduler(
    "maxmin",
    "lexicographic max-min over slowdowns, by LP",
    session=MaxMin,
    order=order,
    first_order=edd,
    options=(TIME_BUDGET, MAX_VARIABLES),
    on_packets=True,
)
