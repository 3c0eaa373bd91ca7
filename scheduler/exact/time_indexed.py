"""PS and SPS as the paper's time-indexed MILP.

The variables are the fraction of each demand that is left at the start of each slot, 1 - Z in the paper, and
a binary for each coflow and slot that says it is unfinished, 1 - X. The binary bounds each demand rather than
their average, which has the same integer solutions and a much tighter relaxation.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..support.arrays import Floats, Ints
from ..support.errors import InputError
from .highs import Program, grouped, spans
from .problem import Problem, latest

MAX_VARIABLES = 100_000
DEFAULT_SLOTS = 40  # in the longest time that a coflow may take

_SLACK = 1e-9  # in slots: 0.3 / 0.1 is three slots, whatever floating point says


@dataclass(frozen=True)
class Slots:
    """Slot t runs from `edges[t]` to `edges[t + 1]`, and coflow j may send in slots `first[j]:stop[j]`."""

    length: float
    split: bool  # at each release and deadline, so that they are never too coarse
    edges: Floats
    first: Ints
    stop: Ints

    @classmethod
    def cover(cls, problem: Problem, length: float | None) -> Slots:
        """Slots of the given length. With none given, they are also split at each release and deadline."""
        horizon = _horizon(problem)
        split = length is None
        length = length or float(np.minimum(horizon, problem.window).max()) / DEFAULT_SLOTS
        release, deadline = problem.release / length, (problem.release + problem.window) / length
        start = release if split else np.ceil(release - _SLACK)
        due = deadline if split else np.floor(deadline + _SLACK)
        end = np.maximum(start, np.minimum(due, np.ceil(start + horizon / length - _SLACK)))

        _check_size(problem, np.ceil(end - start), length)  # before a grid of that size is made
        _, ticks = spans(np.ceil(start).astype(np.int64), np.ceil(end).astype(np.int64))
        edges = np.unique(np.concatenate((ticks, start, end)))
        first, stop = np.searchsorted(edges, start), np.searchsorted(edges, end)
        _check_size(problem, stop - first, length)
        return cls(length, split, edges.astype(np.float64) * length, first, stop)

    def round_up(self, times: Floats) -> Floats:
        index = np.searchsorted(self.edges, times - _SLACK * self.length)
        return np.maximum(times, self.edges[np.minimum(index, len(self.edges) - 1)])


def _horizon(problem: Problem) -> Floats:
    """How long after its start each coflow may need."""
    workload, demands = problem.workload, problem.demands
    if problem.p0:
        # The guarantee alone ends a coflow by the first time; sharing out the rest does by the second.
        in_turn = problem.release.max() - problem.release + workload.isolation.sum()
        return np.minimum(workload.isolation / problem.p0, in_turn)
    # In some best schedule a flow waits only while one of its two links is full.
    busy = np.bincount(demands.links.ravel(), demands.seconds.ravel())
    return latest(demands.coflow, busy[demands.links].sum(axis=0) - demands.seconds.min(axis=0))


def _check_size(problem: Problem, slots: Floats | Ints, length: float) -> None:
    binaries = slots.sum() + (slots[problem.uses[0]].sum() if problem.p0 else 0)
    variables = slots[problem.demands.coflow].sum() + binaries
    if not variables <= MAX_VARIABLES:
        raise InputError(
            f"too large for the exact solver: {len(problem.workload):,} coflows with "
            f"{len(problem.workload.size):,} flows in slots of {length:.4g} s make {variables:,.0f} "
            f"variables, and the limit is {MAX_VARIABLES:,}. Use a longer slot or fewer coflows"
        )


class Outcome(NamedTuple):
    status: str
    schedule: Floats | None
    bound: float  # no schedule in these slots has a smaller weighted CCT


def solve(problem: Problem, slots: Slots, time_limit: float) -> Outcome:
    workload, demands = problem.workload, problem.demands
    if (slots.stop == slots.first).any():
        return Outcome("infeasible", None, np.inf)
    lengths = np.diff(slots.edges) / slots.length
    program = Program()

    demand, slot = spans(slots.first[demands.coflow], slots.stop[demands.coflow])
    starts = slot == slots.first[demands.coflow[demand]]
    left = program.variables(len(demand), low=starts, high=1.0)
    followed = np.flatnonzero(~starts) - 1  # not a demand's last slot, after which nothing is left

    def add_sent(rows: Ints, factor: Floats) -> None:
        """What a slot sends is what was left before it, less what is left after it."""
        program.add(rows, left, factor)
        program.add(rows[..., followed], left[followed + 1], -factor[..., followed])

    add_sent(program.constraints(len(demand)), -np.ones(len(demand)))
    _, row_slot, row = grouped(demands.links[:, demand], slot)
    capacity = program.constraints(len(row_slot), limit=lengths[row_slot])
    add_sent(capacity[row], demands.seconds[:, demand] / slots.length)

    coflow, coflow_slot, of_demand = grouped(demands.coflow[demand], slot)
    start = slots.edges[slots.first]
    too_soon = slots.edges[coflow_slot] < (start + workload.isolation)[coflow] - _SLACK * slots.length
    cost = workload.weight[coflow] / workload.weight.min() * lengths[coflow_slot]
    unfinished = program.variables(len(coflow), low=too_soon, high=1.0, cost=cost, integer=True)
    _at_most(program, left, unfinished[of_demand])
    # The cost implies that a finished coflow stays finished, but saying so sharpens the solver's bound.
    earlier = np.flatnonzero(coflow[1:] == coflow[:-1])
    _at_most(program, unfinished[earlier + 1], unfinished[earlier])

    if problem.p0:
        use_coflow, _, demand_uses = problem.uses
        use, use_slot, row = grouped(demand_uses[:, demand], slot)
        # The guarantee binds in each slot after which the coflow still has volume on the link.
        goes_on = program.variables(len(use), high=1.0, integer=True)
        for side in row:
            _at_most(program, left[followed + 1], goes_on[side[followed]])
        guarantee = program.constraints(len(use))
        least = problem.p0 * slots.length * lengths[use_slot] / workload.isolation[use_coflow[use]]
        program.add(guarantee, goes_on, least)
        add_sent(guarantee[row], -(demands.seconds / problem.use_seconds[demand_uses])[:, demand])

    solution = program.solve(time_limit)
    waiting = float(workload.weight @ (start - problem.release))
    bound = solution.bound * workload.weight.min() * slots.length + waiting
    if solution.values is None:
        return Outcome(solution.status, None, bound)
    sending = starts | (solution.values[left] > 2e-6)  # HiGHS takes a binary within 1e-6 of 0 for 0
    return Outcome(solution.status, latest(demand[sending], slots.edges[slot[sending] + 1]), bound)


def _at_most(program: Program, smaller: Ints, larger: Ints) -> None:
    rows = program.constraints(len(smaller))
    program.add(rows, smaller, 1.0)
    program.add(rows, larger, -1.0)
