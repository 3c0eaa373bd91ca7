"""The schedulers `optimal` (the paper's PS) and `optimal-static` (SPS).

The MILP chooses the order in which coflows end. It would report each at the end of a slot, later than it need
be and so unfairly beside the other schedulers, so an LP then finds the best times for that order, and for its
neighbours.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..model.workload import Phi, Workload
from ..run.simulator import simulate
from ..support.arrays import Floats
from ..support.errors import CofairError, InputError, RunError
from ..support.units import format_limit
from . import time_indexed
from .problem import Problem, latest, retime
from .slowdown import PRECISION, exact_min_slowdown
from .time_indexed import Slots

_MILP_SHARE = 0.75  # of the time limit; the LPs that follow have the rest


def optimal(
    workload: Workload, phi: Phi, target: float, *, slot: float | None, time_limit: float
) -> tuple[Floats, list[str]]:
    """The smallest weighted CCT with no slowdown above `target`: each flow's finish time, and notes."""
    problem = Problem(workload, window=target * workload.isolation / workload.phi(phi))
    slots = Slots.cover(problem, slot)
    solved = _solve(problem, slots, _guesses(problem, phi, target), time_limit)
    if solved is None:
        raise _why_infeasible(workload, phi, target, slots, time_limit)
    return solved


def optimal_static(
    workload: Workload, p0: float | None, *, slot: float | None, time_limit: float
) -> tuple[Floats, list[str]]:
    """The smallest weighted CCT with a static progress of at least `p0`: finish times, and notes."""
    no_deadlines = np.full(len(workload), np.inf)
    largest = Problem(workload, no_deadlines).largest_p0
    p0 = largest / 2 if p0 is None else p0
    refusal = InputError(
        f"no schedule guarantees every coflow a static progress of {p0:g}: "
        f"the most that all of them can have at once is {format_limit(largest, up=False)}"
    )
    if workload.is_batch and p0 > largest * (1 + 1e-9):
        raise refusal
    problem = Problem(workload, no_deadlines, p0)
    solved = _solve(problem, Slots.cover(problem, slot), _static_guesses(problem), time_limit)
    if solved is None:
        raise refusal
    return solved[0], [f"P0 = {p0:.4g}", *solved[1]]


class _Guess(NamedTuple):
    """A good order of completion, in case the MILP finds none as good in its time or with its slots."""

    schedule: Floats
    is_feasible: bool  # as it stands, and not only once it is retimed


def _guesses(problem: Problem, phi: Phi, target: float) -> Iterator[_Guess]:
    workload, owner = problem.workload, problem.demands.coflow
    if math.isfinite(target):
        yield _Guess((problem.release + problem.window)[owner], False)  # if any order is feasible, this is
    for scheduler in ("cofair", "sincronia"):
        run = simulate(workload, scheduler, phi=phi, slowdown=target)
        yield _Guess(problem.schedule(run.flow_finish), bool((run.cct <= problem.window * (1 + 1e-9)).all()))


def _static_guesses(problem: Problem) -> Iterator[_Guess]:
    workload, owner = problem.workload, problem.demands.coflow
    at_the_guarantee = problem.release + workload.isolation / (problem.p0 or 1)
    yield _Guess(at_the_guarantee[owner], 0 < problem.p0 <= problem.largest_p0 * (1 + 1e-9))
    run = simulate(workload, "coflex", options={"p0": problem.p0})
    kept = run.static_progress is not None and run.static_progress.min() >= problem.p0 * (1 - 1e-9)
    yield _Guess(problem.schedule(run.flow_finish), bool(kept))


def _solve(
    problem: Problem, slots: Slots, guesses: Iterator[_Guess], time_limit: float
) -> tuple[Floats, list[str]] | None:
    """None if no schedule fits the slots."""
    deadline = time.monotonic() + time_limit
    outcome = time_indexed.solve(problem, slots, _MILP_SHARE * time_limit)
    if outcome.status == "infeasible" and not slots.split:
        return None
    slotted = [] if outcome.schedule is None else [_Guess(outcome.schedule, True)]
    schedules = []
    for guess in (*slotted, *guesses):
        # However short the limit, a schedule is worth a few more seconds.
        retimed = retime(problem, guess.schedule, max(deadline - time.monotonic(), 2.0))
        if retimed is not None:
            schedules.append(retimed)
        if guess.is_feasible and (retimed is None or _is_better(problem, guess.schedule, retimed)):
            schedules.append(guess.schedule)
    if not schedules:
        if outcome.status == "infeasible":
            return None
        raise RunError(
            f"the exact solver found no schedule in {time_limit:g} s: give it longer, or longer slots"
        )
    best = _swap_neighbours(problem, min(schedules, key=problem.cost), deadline)

    grid = f"slots of {slots.length:.4g} s"
    if outcome.status == "optimal":
        note = f"solved to optimality in {grid}"
    elif outcome.status == "infeasible":  # and yet here is a schedule: the solver's tolerances failed it
        note = "the coflows' sizes are too far apart for the MILP: this schedule may not be optimal"
    else:
        workload = problem.workload
        cost = min(problem.cost(slots.round_up(schedule)) for schedule in (*schedules, best))
        gap = max(0.0, 1 - max(outcome.bound, float(workload.weight @ workload.isolation)) / cost)
        note = (
            f"stopped at the time limit of {time_limit:g} s with a gap of {gap:.1%} in {grid}: "
            "this is the best schedule found, and may not be optimal"
        )
    if best is outcome.schedule:
        note += "; times are rounded up to the end of a slot"
    stakes = problem.workload.weight * problem.workload.isolation
    if np.sort(stakes)[:2].sum() < 1e-6 * stakes.sum():
        note += "; the lightest coflows are below the solver's precision, so their order may not be the best"
    return _flow_finish(problem, best), [note]


def _is_better(problem: Problem, schedule: Floats, other: Floats) -> bool:
    """By more than the solver's noise."""
    return problem.cost(schedule) < problem.cost(other) * (1 - 1e-8)


def _swap_neighbours(problem: Problem, best: Floats, deadline: float) -> Floats:
    """Slots cannot tell apart orders that differ by less than a slot, so try those next to the best one."""
    count, owner = len(problem.workload), problem.demands.coflow
    failures = place = 0
    while failures < count - 1 and (seconds := deadline - time.monotonic()) > 0:
        completion = problem.completion(best)
        first, second = np.argsort(completion, kind="stable")[place : place + 2]
        sooner = np.minimum(best, np.nextafter(completion[first], 0))
        swapped = retime(problem, np.where(owner == second, sooner, best), seconds)
        if swapped is not None and _is_better(problem, swapped, best):
            best, failures = swapped, 0
        else:
            failures += 1
        place = (place + 1) % (count - 1)
    return best


def _flow_finish(problem: Problem, schedule: Floats) -> Floats:
    workload, demands = problem.workload, problem.demands
    # The solver's tolerance must not show as a missed deadline, or as a coflow faster than it is alone.
    taken = np.minimum(schedule - problem.release[demands.coflow], problem.window[demands.coflow])
    last = taken == latest(demands.coflow, taken)[demands.coflow]
    taken = np.maximum(taken, np.where(last, workload.isolation[demands.coflow], demands.seconds.max(axis=0)))
    return workload.release[workload.owner] + np.where(demands.of_flow < 0, 0.0, taken[demands.of_flow])


def _why_infeasible(workload: Workload, phi: Phi, target: float, slots: Slots, limit: float) -> CofairError:
    try:
        smallest = exact_min_slowdown(workload, phi=phi, time_limit=max(limit, 10))
    except CofairError as error:
        return InputError(f"no schedule in slots of {slots.length:.4g} s meets {target:.10g}, and {error}")
    if target < smallest * (1 if slots.split else 1 - PRECISION):
        return InputError(
            f"no schedule meets a slowdown of {target:.10g}, which is below E*: "
            f"the smallest feasible target is {format_limit(smallest, up=True)}"
        )
    if slots.split:
        return RunError(f"the exact solver found no schedule at {target:.10g}: try a slightly larger target")
    return InputError(
        f"slots of {slots.length:.4g} s are too coarse for a slowdown of {target:.10g}, which is feasible "
        f"(E* is {smallest:.7g}): shorten the slot, or give none and they will fit the deadlines"
    )
