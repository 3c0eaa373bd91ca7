"""The schedulers `optimal` (the paper's PS) and `optimal-static` (SPS).

The MILP chooses the order in which coflows end. It would report each at the end of a slot, later than it need
be and so unfairly beside the other schedulers, so an LP then finds the best times for that order.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from . import exact_slots
from .errors import CofairError, InputError, RunError
from .exact import exact_min_slowdown
from .exact_problem import Problem, latest, retime
from .exact_slots import Slots
from .model import Floats, Phi, Workload
from .units import format_limit

DEFAULT_TIME_LIMIT = 30.0

Options = Mapping[str, Any] | None


def optimal(workload: Workload, *, phi: Phi, target: float, options: Options) -> tuple[Floats, list[str]]:
    """The smallest weighted CCT with no slowdown above `target`: each flow's finish time, and notes."""
    slot, time_limit = _positive(options, "slot"), _positive(options, "time_limit") or DEFAULT_TIME_LIMIT
    problem = Problem(workload, window=target * workload.isolation / workload.phi(phi))
    slots = Slots.cover(problem, slot)
    solved = _solve(problem, slots, _orders_to_try(problem, phi, target), time_limit)
    if solved is None:
        raise _why_infeasible(workload, phi, target, slots, time_limit)
    return solved


def optimal_static(
    workload: Workload, *, phi: Phi, target: float, options: Options
) -> tuple[Floats, list[str]]:
    """The smallest weighted CCT with a static progress of at least P0, which takes the place of `target`."""
    slot, time_limit = _positive(options, "slot"), _positive(options, "time_limit") or DEFAULT_TIME_LIMIT
    no_deadlines = np.full(len(workload), np.inf)
    largest = Problem(workload, no_deadlines).largest_p0
    p0 = (options or {}).get("p0")
    p0 = largest / 2 if p0 is None else p0
    if not 0 <= p0 <= 1:
        raise InputError(f"P0 must be from 0 to 1, not {p0:g}")
    refusal = InputError(
        f"no schedule guarantees every coflow a static progress of {p0:g}: "
        f"the most that all of them can have at once is {format_limit(largest, up=False)}"
    )
    if workload.is_batch and p0 > largest * (1 + 1e-9):
        raise refusal
    problem = Problem(workload, no_deadlines, p0)
    at_the_guarantee = (problem.release + workload.isolation / (p0 or 1))[problem.demands.coflow]
    solved = _solve(problem, Slots.cover(problem, slot), iter([at_the_guarantee]), time_limit)
    if solved is None:
        raise refusal
    return solved[0], [f"P0 = {p0:.4g}", *solved[1]]


def _orders_to_try(problem: Problem, phi: Phi, target: float) -> Iterator[Floats]:
    """Good orders of completion, in case the MILP finds none as good in its time or with its slots."""
    from . import simulate

    workload, demands = problem.workload, problem.demands
    if math.isfinite(target):
        yield (problem.release + problem.window)[demands.coflow]  # feasible if any order is
    for scheduler in ("cofair", "sincronia"):
        cct = simulate(workload, scheduler, phi=phi, slowdown=repr(float(target))).cct
        yield (problem.release + cct)[demands.coflow]


def _solve(
    problem: Problem, slots: Slots, other_orders: Iterator[Floats], time_limit: float
) -> tuple[Floats, list[str]] | None:
    """None if no schedule fits the slots."""
    outcome = exact_slots.solve(problem, slots, time_limit)
    if outcome.status == "infeasible":
        return None
    slotted = [] if outcome.schedule is None else [outcome.schedule]
    deadline = time.monotonic() + max(time_limit, 10)
    retimed = [retime(problem, order, deadline - time.monotonic()) for order in (*slotted, *other_orders)]
    schedules = [schedule for schedule in retimed if schedule is not None] + slotted
    if not schedules:
        raise RunError(
            f"the exact solver found no schedule in {time_limit:g} s: give it longer, or longer slots"
        )
    best = min(schedules, key=problem.cost)

    grid = f"slots of {slots.length:.4g} s"
    if outcome.status == "optimal":
        note = f"solved to optimality in {grid}"
    else:
        workload = problem.workload
        cost = min(problem.cost(slots.round_up(schedule)) for schedule in schedules)
        gap = max(0.0, 1 - max(outcome.bound, float(workload.weight @ workload.isolation)) / cost)
        note = (
            f"stopped at the time limit of {time_limit:g} s with a gap of {gap:.1%} in {grid}: "
            "this is the best schedule found, and may not be optimal"
        )
    if slotted and best is slotted[0]:
        note += "; times are rounded up to the end of a slot"
    return _flow_finish(problem, best), [note]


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
    if target < smallest * (1 - 1e-7):
        return InputError(
            f"no schedule meets a slowdown of {target:.10g}, which is below E*: "
            f"the smallest feasible target is {format_limit(smallest, up=True)}"
        )
    return InputError(
        f"slots of {slots.length:.4g} s are too coarse for a slowdown of {target:.10g}, which is feasible "
        f"(E* is {smallest:.7g}): shorten the slot, or give none and they will fit the deadlines"
    )


def _positive(options: Options, name: str) -> float | None:
    value = (options or {}).get(name)
    if value is not None and not 0 < value < math.inf:
        raise InputError(f"the {name.replace('_', ' ')} must be a number of seconds above 0, not {value:g}")
    return value
