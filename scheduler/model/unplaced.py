"""The coflows that have no place yet, link by link, for algorithms that build an order from its end."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..support.arrays import Floats, Index, Ints
from ..support.jit import Kernel, helper, unsigned
from ..support.tolerance import TOLERANCE


class Pending(NamedTuple):
    """The set A of the paper. A link's coflows are `coflow[start[link]:end[link]]`, in arrival order."""

    placed: Ints  # 1 for the coflows that have left the set
    busy: Floats  # T_l(A), the seconds of work on each link
    summed: Floats  # what `busy` was when it was last added up afresh
    start: Index
    end: Index
    coflow: Index
    seconds: Floats  # beside `coflow`; the rest is the same table by coflow, and does not change
    row: Index
    row_link: Index
    row_seconds: Floats

    def fresh(self) -> Pending:
        """A copy that can be placed without changing this one."""
        changing = ("placed", "busy", "summed", "end", "coflow", "seconds")
        return self._replace(**{name: getattr(self, name).copy() for name in changing})


def pending(seconds: Floats) -> Pending:
    return _index.sized(seconds.size)(seconds)


@Kernel
def _index(seconds: Floats) -> Pending:
    count, links = seconds.shape
    cells = 0
    for j in range(count):
        for link in range(links):
            cells += seconds[j, link] > 0
    row, row_link = np.zeros(count + 1, np.uint32), np.empty(cells + 1, np.uint32)
    cell = unsigned(0)
    for j in range(count):
        for link in range(links):
            row_link[cell] = link  # An empty cell is written over, which is quicker than a branch.
            cell = unsigned(cell + (seconds[j, link] > 0))
        row[j + 1] = cell
    start, end = np.zeros(links, np.uint32), np.zeros(links, np.uint32)
    for link in row_link[:cells]:
        end[link] += 1
    cell = unsigned(0)
    for link in range(links):
        start[link], end[link], cell = cell, cell, unsigned(cell + end[link])
    coflow, by_link, by_row = np.empty(cells, np.uint32), np.empty(cells), np.empty(cells)
    busy, placed = np.zeros(links), np.zeros(count, np.int64)
    for j in range(count):
        for cell in range(row[j], row[j + 1]):
            link = row_link[cell]
            coflow[end[link]] = j
            by_link[end[link]] = by_row[cell] = seconds[j, link]
            busy[link] += by_row[cell]
            end[link] += 1
    return Pending(placed, busy, busy.copy(), start, end, coflow, by_link, row, row_link, by_row)


@helper
def most_loaded(busy: Floats) -> int:
    """The link with the most seconds of work, the first of equals; -1 if all are idle."""
    best, most = -1, 0.0
    for link in range(len(busy)):
        if busy[link] > most:
            # Well inside the tolerance on deadlines, so that the link chosen has a tail-feasible coflow.
            best, most = link, busy[link] * (1 + TOLERANCE / 10)
    return best


@helper
def tidy(todo: Pending, link: int) -> None:
    """Drop placed coflows from a link's list, and add up its work afresh."""
    kept, busy = todo.start[link], 0.0
    for cell in range(todo.start[link], todo.end[link]):
        j, seconds = todo.coflow[cell], todo.seconds[cell]
        if not todo.placed[j]:
            todo.coflow[kept], todo.seconds[kept] = j, seconds
            busy, kept = busy + seconds, unsigned(kept + 1)
    todo.end[link] = kept
    todo.busy[link] = todo.summed[link] = busy


@helper
def place(todo: Pending, j: int) -> None:
    """Take coflow j out of the set."""
    todo.placed[j] = 1
    for cell in range(todo.row[j], todo.row[j + 1]):
        link = todo.row_link[cell]
        todo.busy[link] -= todo.row_seconds[cell]
        # Subtraction leaves the rounding error of large coflows, which would swamp the small ones.
        if todo.busy[link] < todo.summed[link] * 0.01:
            tidy(todo, link)
