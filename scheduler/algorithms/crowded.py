"""Algorithm 2 for links with very many coflows, without visiting each of them at each step.

A step charges the tail-feasible coflows on one link the same price for a second of it. So a link can keep
the sum of its prices, and a coflow be brought up to date later. The coflow shares out what is left of its
weight among its links, and sets an *alarm* on each: the sum at which that share will be spent. No coflow can
run out of weight before one of its alarms has rung, so a step looks only at those whose alarms it reaches.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..model.unplaced import Pending, most_loaded, place, tidy
from ..support.arrays import Floats, Ints
from ..support.jit import Kernel, helper
from ..support.tolerance import TOLERANCE
from .algorithm2 import Steps

CROWD, FEW_LINKS = 5000, 7  # coflows on a link, if each uses so few links
FEWEST_STEPS = 100  # that are worth setting all the alarms for
DEAREST = 1e3  # sums of prices that would cost a coflow more than this many times its weight round it off


class Alarms(NamedTuple):
    """Each link has a binary tree in `ring`, whose nodes hold the least of the leaves below them.

    A leaf is infinite if its coflow is not tail-feasible, or has its place. If the coflow has no weight left
    it is negative, and lowest for the newest.
    """

    # By link.
    paid: Floats
    first: Ints  # its node k is at `first + k`, and the root is node 1
    leaves: Ints  # how many, which is also the first leaf's node
    # By node.
    ring: Floats
    cell: Ints  # a leaf's
    # By cell of the table by coflow.
    coflow: Ints
    leaf: Ints
    charged: Floats  # the link's `paid` when the coflow was last brought up to date


def thin_out(todo: Pending, deadline: Floats, weight: Floats, residual: Floats, out: Steps) -> None:
    """Take steps while there is such a link. What is left of `todo` and `residual` is for `algorithm2`."""
    while len(weight) >= CROWD and _is_crowded(todo):
        alarms, waiting = _no_alarms(todo), np.flatnonzero(todo.placed == 0)
        waiting = waiting[np.argsort(-deadline[waiting], kind="stable")]
        run = _steps.sized(len(alarms.leaf) * 100 + len(waiting) * len(todo.busy))
        if run(todo, alarms, waiting, deadline, weight, residual, out) < FEWEST_STEPS:
            return


def _is_crowded(todo: Pending) -> bool:
    """A coflow on more links has more alarms, and each rings sooner, so it takes a larger crowd to pay."""
    links = np.diff(todo.row).astype(np.float64)
    return bool((todo.end - todo.start).max(initial=0) >= CROWD * max((links**2).mean() / FEW_LINKS**2, 1))


def _no_alarms(todo: Pending) -> Alarms:
    coflow = np.repeat(np.arange(len(todo.placed)), np.diff(todo.row).astype(np.int64))
    cells = np.flatnonzero(todo.placed[coflow] == 0)
    cells = cells[np.argsort(todo.row_link[cells], kind="stable")]
    link = todo.row_link[cells]
    leaves = np.bincount(link, minlength=len(todo.busy))
    before = np.cumsum(leaves) - leaves
    leaf, cell = np.zeros(len(coflow), np.int64), np.zeros(2 * len(cells), np.int64)
    leaf[cells] = np.arange(len(cells)) + (leaves - before)[link]
    cell[2 * before[link] + leaf[cells]] = cells
    ring, paid = np.full(len(cell), np.inf), np.zeros(len(leaves))
    return Alarms(paid, 2 * before, leaves, ring, cell, coflow, leaf, np.zeros(len(coflow)))


@Kernel
def _steps(
    todo: Pending,
    alarms: Alarms,
    waiting: Ints,
    deadline: Floats,
    weight: Floats,
    residual: Floats,
    out: Steps,
) -> int:
    """`waiting` are the coflows that have no place, latest deadline first. Returns how many it placed."""
    rung = np.empty(alarms.leaves.max(), np.int64)
    k, admitted = len(waiting) - 1, 0
    while k >= 0:
        link = most_loaded(todo.busy)
        if link < 0:
            break
        # No link is busier than this one, so it alone decides who is tail-feasible.
        is_precise = True
        while admitted < len(waiting) and todo.busy[link] <= deadline[waiting[admitted]] * (1 + TOLERANCE):
            j = waiting[admitted]
            out.in_tail[j] = max(out.in_tail[j], k + 1)
            is_precise &= _owed(todo, alarms, j) <= DEAREST * weight[j] or not residual[j]
            _set_alarms(todo, alarms, j, link, weight, residual)
            admitted += 1
        root = alarms.first[link] + 1
        if alarms.ring[root] == np.inf or not is_precise:
            break

        price, count = (0.0 if alarms.ring[root] < 0 else np.inf), 0
        while 0 <= alarms.ring[root] < np.inf and alarms.ring[root] <= alarms.paid[link] + price:
            cell = rung[count] = _first_to_ring(alarms, link)
            count += 1
            residual[alarms.coflow[cell]] -= _owed(todo, alarms, alarms.coflow[cell])
            price = min(price, max(residual[alarms.coflow[cell]], 0.0) / todo.row_seconds[cell])
            _set_alarm(alarms, link, cell, np.inf)
        alarms.paid[link] += price
        for cell in rung[:count]:
            j = alarms.coflow[cell]
            residual[j] -= price * todo.row_seconds[cell]
            alarms.charged[cell] = alarms.paid[link]
            _set_alarms(todo, alarms, j, link, weight, residual)

        last = alarms.coflow[_first_to_ring(alarms, link)]
        out.order[k], out.bottleneck[k], out.price[k] = last, link, price
        k -= 1
        place(todo, last)
        for cell in range(todo.row[last], todo.row[last + 1]):
            own = todo.row_link[cell]
            _set_alarm(alarms, own, cell, np.inf)
            if todo.busy[own] < todo.summed[own] / 2:
                tidy(todo, own)

    for j in waiting[:admitted]:
        residual[j] = max(residual[j] - _owed(todo, alarms, j), 0.0)
    return len(waiting) - 1 - k


@helper
def _owed(todo: Pending, alarms: Alarms, j: int) -> float:
    """What coflow j has been charged since it was last asked."""
    owed = 0.0
    for cell in range(todo.row[j], todo.row[j + 1]):
        paid = alarms.paid[todo.row_link[cell]]
        owed += (paid - alarms.charged[cell]) * todo.row_seconds[cell]
        alarms.charged[cell] = paid
    return owed


@helper
def _set_alarms(todo: Pending, alarms: Alarms, j: int, pivot: int, weight: Floats, residual: Floats) -> None:
    """Half of its weight is for all its links alike, and half for the pivot, which may well stay that."""
    cells, half = range(todo.row[j], todo.row[j + 1]), (residual[j] - weight[j] * TOLERANCE) / 2
    seconds = 0.0
    for cell in cells:
        seconds += todo.row_seconds[cell]
    if half <= 0:
        residual[j] = 0.0
    for cell in cells:
        link = todo.row_link[cell]
        share = half / seconds + (half / todo.row_seconds[cell] if link == pivot else 0.0)
        _set_alarm(alarms, link, cell, alarms.paid[link] + share if half > 0 else -1.0 - j)


@helper
def _set_alarm(alarms: Alarms, link: int, cell: int, ring: float) -> None:
    first, node = alarms.first[link], alarms.leaf[cell]
    while alarms.ring[first + node] != ring:
        alarms.ring[first + node] = ring
        if node > 1:
            ring, node = min(ring, alarms.ring[first + (node ^ 1)]), node >> 1


@helper
def _first_to_ring(alarms: Alarms, link: int) -> int:
    first, node = alarms.first[link], 1
    while node < alarms.leaves[link]:
        node = 2 * node + (alarms.ring[first + 2 * node + 1] < alarms.ring[first + 2 * node])
    return alarms.cell[first + node]
