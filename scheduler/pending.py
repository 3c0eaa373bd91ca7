"""The coflows that have no place yet, link by link, for algorithms that build an order from its end."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .jit import Kernel, helper
from .model import Floats, Ints
from .ties import TOLERANCE


class Pending(NamedTuple):
    """The set A of the paper. A link's coflows are `coflow[start[link]:end[link]]`, in arrival order."""

    placed: Ints  # 1 for the coflows that have left the set
    busy: Floats  # T_l(A), the seconds of work on each link
    summed: Floats  # what `busy` was when it was last added up afresh
    start: Ints
    end: Ints
    coflow: Ints
    seconds: Floats  # beside `coflow`; the rest is the same table by coflow, and does not change
    row: Ints
    row_link: Ints
    row_seconds: Floats


def pending(seconds: Floats) -> Pending:
    return _index.sized(seconds.size)(seconds)


@Kernel
def _index(seconds: Floats) -> Pending:
    count, links = seconds.shape
    cells = 0
    for j in range(count):
        for link in range(links):
            cells += seconds[j, link] > 0
    row, row_link, row_seconds = np.zeros(count + 1, np.int64), np.empty(cells, np.int64), np.empty(cells)
    start, end, busy = np.zeros(links, np.int64), np.zeros(links, np.int64), np.zeros(links)
    cell = 0
    for j in range(count):
        for link in range(links):
            if seconds[j, link] > 0:
                row_link[cell], row_seconds[cell] = link, seconds[j, link]
                busy[link] += seconds[j, link]
                end[link] += 1
                cell += 1
        row[j + 1] = cell
    summed = np.zeros(links)
    cell = 0
    for link in range(links):
        start[link] = cell
        cell += end[link]
        end[link], summed[link] = start[link], busy[link]
    coflow, by_link = np.empty(cells, np.int64), np.empty(cells)
    for j in range(count):
        for cell in range(row[j], row[j + 1]):
            link = row_link[cell]
            coflow[end[link]], by_link[end[link]] = j, row_seconds[cell]
            end[link] += 1
    placed = np.zeros(count, np.int64)
    return Pending(placed, busy, summed, start, end, coflow, by_link, row, row_link, row_seconds)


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
        if not todo.placed[todo.coflow[cell]]:
            todo.coflow[kept], todo.seconds[kept] = todo.coflow[cell], todo.seconds[cell]
            busy += todo.seconds[cell]
            kept += 1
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
