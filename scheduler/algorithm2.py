"""CoFair: Algorithm 2 of the paper, a primal-dual order under deadlines. Without any it is Sincronia."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError
from .jit import Kernel, helper
from .model import Floats, Ints
from .pending import Pending, most_loaded, pending, place, tidy
from .ties import TOLERANCE

PivotRule = Callable[[Floats], int]


@Kernel
def _cofair(
    todo: Pending, deadline: Floats, weight: Floats, pivot: Callable[[], int] | None
) -> tuple[int, Ints, Ints, Floats, Ints]:
    """Algorithm 2. It fills the order σ from the last place k to the first.

    `todo` is A_k, `bottleneck` is μ_k, the coflows on it that are `tail_feasible` are F_k, `weight` is
    w_j + α_j, `residual` is w_j^(k) and `price[k]` is y_{μ_k,F_k}. The first result is the number of places
    left unfilled: those of idle coflows, or -1 if no order is primal-feasible.
    """
    count = len(weight)
    order, link, price = np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros(count)
    checked, tail_from = np.zeros(count, np.int64), np.zeros(count, np.int64)
    residual = np.zeros(count)
    for j in range(count):
        residual[j] = weight[j]

    for k in range(count - 1, -1, -1):
        bottleneck = most_loaded(todo.busy) if pivot is None else pivot()
        if bottleneck < 0:
            return k + 1, order, link, price, tail_from
        tidy(todo, bottleneck)
        on_bottleneck = range(todo.start[bottleneck], todo.end[bottleneck])

        # Smith's rule: the least weight per second of the bottleneck goes last; of equals, the newest.
        last, least = -1, np.inf
        for cell in on_bottleneck:
            j = todo.coflow[cell]
            if not tail_from[j] and tail_feasible(todo, j, deadline[j], checked):
                tail_from[j] = k + 1
            if tail_from[j] and residual[j] <= least * (1 + TOLERANCE) * todo.seconds[cell]:
                last, least = j, min(least, residual[j] / todo.seconds[cell])
        if last < 0:
            return -1, order, link, price, tail_from

        # Only tail-feasible coflows pay the price.
        for cell in on_bottleneck:
            j = todo.coflow[cell]
            if tail_from[j]:
                rest = residual[j] - least * todo.seconds[cell]
                residual[j] = rest if rest > weight[j] * TOLERANCE else 0.0
        order[k], link[k], price[k] = last, bottleneck, least
        place(todo, last)
    return 0, order, link, price, tail_from


@helper
def tail_feasible(todo: Pending, j: int, deadline: float, checked: Ints) -> bool:
    """Whether coflow j may go last: T_l(A) <= D_j on each of its links.

    Links only get less busy, so the `checked[j]` links that have passed are not looked at again.
    """
    while todo.row[j] + checked[j] < todo.row[j + 1]:
        if todo.busy[todo.row_link[todo.row[j] + checked[j]]] > deadline * (1 + TOLERANCE):
            return False
        checked[j] += 1
    return True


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
    count, links = table.shape
    weights = _per_coflow("weight", weight, count)
    if multipliers is not None:
        weights = weights + _per_coflow("multipliers", multipliers, count)
    if not np.isfinite(weights).all():
        raise InputError("weights and multipliers must be finite")
    due = np.full(count, np.inf) if deadline is None else _per_coflow("deadline", deadline, count)

    todo = pending(table)
    if pivot is None:
        output = _cofair.sized(count * (count + links))(todo, due, weights, None)
    else:
        output = _cofair.interpreted(todo, due, weights, lambda: _ask(pivot, todo, table, due))
    idle, order, link, price, tail_from = output
    if idle < 0:
        return None
    order[:idle] = np.flatnonzero(tail_from == 0)  # Coflows with nothing left delay nobody.
    return PrimalDual(order, link, price, table, tail_from)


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
