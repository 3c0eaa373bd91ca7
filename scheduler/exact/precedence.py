"""A lower bound on the weighted CCT, from the linear program of Shafiee and Ghaderi (ToN, 2018).

A variable for each pair of coflows says which ends first. A coflow cannot end before any link has carried its
own bytes and those of all that end before it. The program lets the pairs' variables be fractions.
"""

from __future__ import annotations

import math
import time

import numpy as np

from ..model.backlog import Backlog
from ..model.workload import Workload
from ..support.arrays import Floats, Ints
from ..support.errors import InputError, RunError
from .highs import Program

MAX_TERMS = 1_000_000
_VISIBLE = 1e-5  # A weight below this share of the largest is lost in the solver's tolerance.


def weighted_cct_bound(workload: Workload, *, time_limit: float | None = None) -> float:
    """A number that no schedule's sum of weight × CCT is below.

    Raises InputError if the LP is too large, and RunError after `time_limit` seconds.
    """
    workload.require_fixed_releases("the bound on the weighted CCT")
    _check_size(len(workload) ** 2)  # before the table of coflows by links is made
    seconds, release = Backlog.from_workload(workload).seconds, workload.release - workload.release.min()
    limit = math.inf if time_limit is None else time_limit
    return float(workload.weight @ relaxed_cct(seconds, workload.weight, release, limit))


def relaxed_cct(seconds: Floats, weight: Floats, release: Floats, time_limit: float = math.inf) -> Floats:
    """Each coflow's CCT at the program's optimum. `seconds[j, link]` is the time that it needs of a link."""
    order = canonical_order(seconds, weight, release)  # Of several optima, HiGHS picks by the order of rows.
    cct = np.empty(len(order))
    cct[order] = _solve(seconds[order], weight[order], release[order], time_limit)
    return cct


def canonical_order(seconds: Floats, weight: Floats, release: Floats) -> Ints:
    """The short and heavy first. Only coflows that are alike in everything keep the order of their rows."""
    return np.lexsort((*seconds[:, seconds.any(axis=0)].T, release, weight, seconds.max(axis=1) / weight))


def _solve(seconds: Floats, weight: Floats, release: Floats, time_limit: float) -> Floats:
    count, alone = len(seconds), seconds.max(axis=1)
    unit = alone.mean()
    work = seconds[:, np.count_nonzero(seconds, axis=0) > 1] / unit  # one coflow's link holds nobody else up
    users, links = np.nonzero(work)
    if not len(users):
        return alone
    _check_size(count * max(len(users), count))

    program = Program()
    cct = program.variables(count, low=alone / unit)
    earlier, later = np.triu_indices(count, 1)
    pair = np.zeros((count, count), np.int64)  # 1 if the one in the earlier row ends first
    pair[earlier, later] = pair[later, earlier] = program.variables(len(earlier), high=1.0)

    # Those in later rows are counted in full, and then taken off as far as the coflow ends before them.
    own_and_later = np.cumsum(work[::-1], axis=0)[::-1]
    room = release[:, None] / unit - own_and_later
    rows = program.constraints(work.size, limit=room.ravel()).reshape(work.shape)
    program.add(rows, cct[:, None], -1.0)
    coflow, use = np.nonzero(np.arange(count)[:, None] != users)
    other, link = users[use], links[use]
    program.add(rows[coflow, link], pair[coflow, other], np.sign(coflow - other) * work[other, link])

    # So the lighter coflows are solved for again, among the schedules that are best for the heavier.
    deadline, unsettled = time.monotonic() + time_limit, np.ones(count, bool)
    while True:
        cost = np.where(unsettled, weight / weight[unsettled].mean(), 0.0)
        program.set_cost(cct, cost)
        solution = program.solve(deadline - time.monotonic())
        if solution.status == "time limit":
            raise RunError(f"the LP that bounds the CCT did not finish in {time_limit:g} s")
        if solution.values is None:
            raise RunError("the sizes and times are too far apart for the LP that bounds the CCT")
        seen = cost >= _VISIBLE * cost.max()
        if not (unsettled := unsettled & ~seen).any():
            return np.maximum(solution.values[cct] * unit, alone)
        best = cost[seen] @ solution.values[cct[seen]]
        program.add(program.constraints(1, limit=best * (1 + 1e-9) + 1e-8), cct[seen], cost[seen])


def _check_size(terms: int) -> None:
    if terms > MAX_TERMS:
        raise InputError(
            f"too large for the LP that bounds the CCT: it would have {terms:,} terms or more, and the limit "
            f"is {MAX_TERMS:,}; `cofair convert` cuts a workload down"
        )
