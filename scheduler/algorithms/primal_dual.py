"""Algorithm 2 as a public call: your own deadlines, multipliers and pivot rule, and the dual solution."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..model.unplaced import Pending, most_loaded, pending
from ..support.arrays import Floats, Ints
from ..support.errors import InputError
from ..support.tolerance import TOLERANCE
from .algorithm2 import Steps, cofair

PivotRule = Callable[[Floats], int]


@dataclass(frozen=True, eq=False)
class PrimalDual:
    """The output of Algorithm 2.

    Step k put coflow `order[k]` in place k, and set the dual variable of link `link[k]` and the coflows
    `tail_set(k)` to `price[k]`. All other dual variables are 0.
    """

    order: Ints
    link: Ints
    price: Floats
    _seconds: Floats = field(repr=False)
    _tail_from: Ints = field(repr=False)

    def tail_set(self, k: int) -> Ints:
        """F_k: the coflows on the pivot link that could have taken place k."""
        unplaced = self.order[: k + 1]
        return np.sort(
            unplaced[(self._tail_from[unplaced] > k) & (self._seconds[unplaced, self.link[k]] > 0)]
        )

    @cached_property
    def completion(self) -> Floats:
        """C_j, by coflow: the most work up to and including its own on any link that it uses."""
        work = self._seconds[self.order]
        completion = np.zeros(len(work))
        completion[self.order] = np.cumsum(work, axis=0).max(axis=1, where=work > 0, initial=0.0)
        return completion


def primal_dual(
    seconds: ArrayLike,
    weight: ArrayLike,
    *,
    deadline: ArrayLike | None = None,
    multipliers: ArrayLike | None = None,
    pivot: PivotRule | None = None,
) -> PrimalDual | None:
    """Run Algorithm 2. The result is None if no order is primal-feasible.

    `seconds[j, link]` is p_lj / B_l, as in `Backlog.seconds`, and `multipliers` are the α_j. `pivot` gets the
    seconds of unplaced work on each link, with 0 for links that have no tail-feasible coflow, and returns a
    link that is not 0. The default is the most loaded link.
    """
    table = np.ascontiguousarray(seconds, np.float64)
    if table.ndim != 2 or not (table.min(initial=0) >= 0 and table.max(initial=0) < np.inf):
        raise InputError("seconds must be a table of coflows by links, finite and not negative")
    return solve(pending(table), table, weight, deadline, multipliers, pivot)


def solve(
    todo: Pending,
    table: Floats,
    weight: ArrayLike,
    deadline: ArrayLike | None = None,
    multipliers: ArrayLike | None = None,
    pivot: PivotRule | None = None,
) -> PrimalDual | None:
    """`primal_dual`, for a sound table of seconds whose coflows `todo` lists already."""
    count, links = table.shape
    weights = _per_coflow("weight", weight, count)
    if multipliers is not None:
        weights = weights + _per_coflow("multipliers", multipliers, count)
    if not np.isfinite(weights).all():
        raise InputError("weights and multipliers must be finite")
    due = np.full(count, np.inf) if deadline is None else _per_coflow("deadline", deadline, count)

    residual = weights.copy()
    steps = Steps(
        np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros(count), np.zeros(count, np.int64)
    )
    if pivot is None:
        feasible = cofair.sized(count * (count + links))(todo, due, weights, residual, None, steps)
    else:
        feasible = cofair.interpreted(
            todo, due, weights, residual, lambda: _ask(pivot, todo, table, due), steps
        )
    if not feasible:
        return None
    idle = np.flatnonzero(todo.placed == 0)
    steps.order[: len(idle)] = idle  # Coflows with nothing left delay nobody.
    return PrimalDual(steps.order, steps.bottleneck, steps.price, table, steps.in_tail)


def _per_coflow(name: str, values: ArrayLike, count: int) -> Floats:
    array = np.array(values, np.float64)
    if array.shape != (count,) or not (array >= 0).all():
        raise InputError(f"{name} must be one number for each of the {count} coflows, and not negative")
    return array


def _ask(pivot: PivotRule, todo: Pending, seconds: Floats, deadline: Floats) -> int:
    """Let a user's rule choose among the links that have a tail-feasible coflow."""
    uses = seconds > 0
    feasible = (uses * todo.busy).max(axis=1) <= deadline * (1 + TOLERANCE)
    offered = np.where(uses[feasible & (todo.placed == 0)].any(axis=0), todo.busy, 0.0)
    if not offered.any():
        return most_loaded(todo.busy)
    link = int(pivot(offered.copy()))
    if not (0 <= link < len(offered) and offered[link] > 0):
        raise InputError(f"the pivot rule chose link {link}, which has no tail-feasible coflow")
    return link
