"""cofair-refined: start from CoFair's order, move one coflow at a time, and keep what simulates better."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from heapq import heappop, heappush
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from ...fluid.allocation import FAIR, GREEDY
from ...fluid.engine import Engine, Plan, seconds_at_worst
from ...fluid.traffic import build_traffic
from ...model.backlog import Backlog
from ...model.interface import Goal, Scheduler
from ...model.options import Option
from ...support.arrays import Floats, Ints
from ...support.tolerance import TOLERANCE
from .cofair import cofair

DEFAULT_BUDGET = 500  # simulations
# A simulation has an event for each flow, which visits the links and the flows. The default budget shrinks
# to keep all of them together within this many visits.
DEFAULT_WORK = 200_000_000
REPAIR_SHARE = 0.6  # of the budget, at most
BUDGET = Option("budget", "number", "simulations for each order", low=0)
TIME_BUDGET = Option("time_budget", "seconds", "wall-clock time for each order", low=0)

Move = tuple[int, int]  # take the coflow in one place, and put it in another


class Outcome(NamedTuple):
    order: Ints
    worst: float  # how far the largest slowdown is above the target, relative to it; 0 if it is not
    late: Ints  # the places of the coflows that miss their deadlines
    stretch: float  # by how much, relative to their deadlines, rounded so that noise decides nothing
    cost: float  # the weighted sum of the completion times
    finish: Floats  # by coflow, in seconds from now

    def beats(self, other: Outcome) -> bool:
        if abs(self.worst - other.worst) > TOLERANCE:
            return self.worst < other.worst
        if len(self.late) != len(other.late):
            return len(self.late) < len(other.late)
        return self.cost < other.cost * (1 - TOLERANCE)


def refined(backlog: Backlog, goal: Goal) -> Ints:
    seconds = TIME_BUDGET.read(goal.options)
    end = np.inf if seconds is None else time.monotonic() + seconds
    return searched(backlog, goal, lambda: end - time.monotonic())[0]


def searched(backlog: Backlog, goal: Goal, seconds_left: Callable[[], float]) -> tuple[Ints, Search | None]:
    """The best order, and the search for it, unless the budgets allowed none."""
    budget, order = BUDGET.read(goal.options), cofair(backlog, goal)
    flows = int(np.count_nonzero(backlog.flow_arrays()[3]))
    work = flows * (flows + len(backlog.capacity))
    if budget is None:
        budget = min(DEFAULT_BUDGET, DEFAULT_WORK // max(work, 1))
    # A simulation cannot be interrupted, so none starts that might end after the time is up.
    longest = seconds_at_worst(work, _rule(goal))
    if budget < 2 or len(order) < 2 or seconds_left() <= longest:
        return order, None

    search = Search(backlog, goal, order, int(budget), lambda: seconds_left() <= longest)
    with suppress(BudgetSpent):
        search.repair(int(budget * (1 - REPAIR_SHARE)))
        search.improve()
    return search.best.order, search


def _rule(goal: Goal) -> int:
    return FAIR if goal.allocation == "fair" else GREEDY


class BudgetSpent(Exception):
    pass


class Search:
    """`best` is the best order simulated so far.

    That is the one whose largest slowdown is least above the target; of equals, the one with the fewest
    misses, and then the least weighted CCT. A count of misses alone would sacrifice one coflow for the rest.
    """

    def __init__(
        self, backlog: Backlog, goal: Goal, order: Ints, budget: int, is_late: Callable[[], bool]
    ) -> None:
        self.backlog, self.budget, self.is_late = backlog, budget - 1, is_late
        self.rule = _rule(goal)
        self.traffic = build_traffic(backlog.capacity, backlog.flow_arrays())
        self.traffic.progress[:] = 0  # Nobody asks for it here, and once it is 0 it is not watched.
        self.target = goal.target
        self.uses = backlog.seconds > 0
        self.seen = {order.tobytes()}
        self.first = self.best = self.simulate(order)

    def simulate(self, order: Ints) -> Outcome:
        backlog, traffic = self.backlog, self.traffic.fresh()
        Engine(traffic).follow(Plan(order, self.rule), np.zeros(len(order)), np.inf)
        finish: Floats = np.zeros(len(order))
        np.maximum.at(finish, traffic.owner, traffic.finish)
        excess = ((backlog.age + finish) * backlog.urgency / self.target - 1)[order]
        late = np.flatnonzero((excess > TOLERANCE) & (finish[order] > 0))
        worst, stretch = float(excess[late].max(initial=0.0)), round(float(excess[late].sum()), 7)
        return Outcome(order, worst, late, stretch, float((backlog.weight * finish).sum()), finish)

    def check_budget(self) -> None:
        if self.budget <= 0 or self.is_late():
            raise BudgetSpent

    def attempt(self, order: Ints, move: Move) -> Outcome | None:
        """Simulate the order after a move, unless that has been done."""
        self.check_budget()
        places = order.tolist()
        places.insert(move[1], places.pop(move[0]))
        moved = np.array(places)
        if moved.tobytes() in self.seen:
            return None
        self.seen.add(moved.tobytes())
        self.budget -= 1
        outcome = self.simulate(moved)
        if outcome.beats(self.best):
            self.best = outcome
        return outcome

    def rivals(self, order: Ints, place: int) -> tuple[list[int], list[int]]:
        """The places of the coflows that share a link with this one: ahead, and behind, nearest first."""
        meets = np.flatnonzero(self.uses[np.ix_(order, self.uses[order[place]])].any(axis=1))
        return meets[meets < place][::-1].tolist(), meets[meets > place].tolist()

    def repair(self, reserve: int) -> None:
        """Look for an order with no miss, always going on from the most promising one so far.

        Saving one coflow often makes another late, so the search also passes through orders that are worse.
        """
        frontier = [(len(self.best.late), self.best.stretch, 0, self.best, self.repairs(self.best))]
        while frontier and len(self.best.late) and self.budget > reserve:
            start, moves = frontier[0][3:]
            move = next(moves, None)
            if move is None:
                heappop(frontier)
            # A move that changes nothing for the late coflows leads nowhere new.
            elif (outcome := self.attempt(start.order, move)) and outcome.stretch != start.stretch:
                promise = len(outcome.late), outcome.stretch, len(self.seen)
                heappush(frontier, (*promise, outcome, self.repairs(outcome)))

    def repairs(self, outcome: Outcome) -> Iterator[Move]:
        """Move a late coflow ahead of a rival, or the rival behind it; then the same for its rivals."""

        def moves_for(place: int) -> Iterator[Move]:
            for rival in self.rivals(outcome.order, place)[0]:
                yield from ((place, rival), (rival, place))

        late = outcome.late.tolist()
        yield from _in_turns(map(moves_for, late))
        # A rival may be in the way only because it is held up itself, at another link.
        rivals = {rival for place in late for rival in self.rivals(outcome.order, place)[0]}
        yield from _in_turns(map(moves_for, sorted(rivals, reverse=True)))

    def improve(self) -> None:
        """Move coflows past their nearest rivals, then farther ones, until no move helps."""
        before = None
        while self.best is not before:
            before, movable = self.best, self.best.order.tolist()
            for reach in range(len(before.order)):
                movable = [j for j in movable if self.nudge(j, reach)]

    def nudge(self, j: int, reach: int) -> bool:
        """Try coflow j past `reach + 1` rivals, either way. False if it has no rival that far off."""
        self.check_budget()
        order = self.best.order
        place = int(np.flatnonzero(order == j)[0])
        places = [side[reach] for side in self.rivals(order, place) if reach < len(side)]
        for other in places:
            if self.best.order is order:
                self.attempt(order, (place, other))
        return bool(places)


def _in_turns(sources: Iterable[Iterator[Move]]) -> Iterator[Move]:
    return (move for moves in zip_longest(*sources) for move in moves if move is not None)


SCHEDULER = Scheduler(
    "cofair-refined",
    "CoFair's order, improved by simulating nearby ones",
    order=refined,
    options=(BUDGET, TIME_BUDGET),
    first_order=cofair,
)
