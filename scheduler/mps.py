"""The minimum primal slowdown E^p: Algorithm 1, and its extensions to coflows that arrive over time."""

from __future__ import annotations

import numpy as np

from .backlog import Backlog
from .jit import Kernel
from .model import Floats, Ints, Phi, Workload
from .pending import Pending, most_loaded, pending, place, tidy


@Kernel
def mps(seconds: Floats, urgency: Floats, most_urgent_first: Ints) -> float:
    """Algorithm 1 (MPS): the smallest slowdown E^p for which a batch has a primal-feasible order.

    `seconds[j, link]` is p_lj / B_l, and `urgency[j]` is R̃_j^0 = φ_j / C_j^0. Every link serves the most
    urgent coflow first, which is the earliest deadline first whatever E is. A coflow's `estimate` Z_j on a
    link is its slowdown if it ends there with the work up to its own, and E^p is the largest estimate.
    """
    busy = np.zeros(seconds.shape[1])
    slowdown = 0.0
    for j in most_urgent_first:
        for link in range(len(busy)):
            if seconds[j, link] > 0:
                busy[link] += seconds[j, link]
                estimate = urgency[j] * busy[link]
                slowdown = max(slowdown, estimate)
    return slowdown


def min_slowdown(workload: Workload, *, phi: Phi = "plain") -> float:
    """A slowdown that no schedule beats. For a batch it is MPS.

    With arrivals, it is the smallest at which each link alone, serving the earliest deadline first, meets
    every deadline.
    """
    if workload.is_batch:
        return min_slowdown_now(Backlog.from_workload(workload, phi=phi))
    count, ports = len(workload), workload.fabric.ports
    arrival = np.argsort(workload.release, kind="stable")
    turn = np.argsort(arrival)[workload.owner]
    release, urgency = workload.release[arrival], (workload.phi(phi) / workload.isolation)[arrival]
    bound = 0.0
    for port, capacity in ((workload.src, workload.fabric.ingress), (workload.dst, workload.fabric.egress)):
        cell, load = _sums(port * count + turn, workload.size, ports * count)
        link, coflow = np.divmod(cell, count)
        starts = np.searchsorted(link, np.arange(ports + 1))
        seconds = load / np.array(capacity)[link]
        work = 20 * len(cell)
        bound = _links_alone.sized(work)(starts, seconds, release[coflow], urgency[coflow], bound)
    return float(bound)


def min_slowdown_now(backlog: Backlog) -> float:
    """The smallest target that some order of what remains meets, counting each coflow's wait so far."""
    if not backlog.age.any():
        order = np.argsort(-backlog.urgency, kind="stable")
        return float(mps.sized(backlog.load.size // 4)(backlog.seconds, backlog.urgency, order))
    work = len(backlog) * (len(backlog) + len(backlog.capacity))
    return float(_least_hurt_last.sized(work)(pending(backlog.seconds), backlog.urgency, backlog.age))


def _sums(keys: Ints, values: Floats, limit: int) -> tuple[Ints, Floats]:
    """The keys whose values add up to more than 0, in order, and those sums."""
    if limit <= 8 * len(keys):
        distinct, index = np.arange(limit), keys
    else:
        distinct, index = np.unique(keys, return_inverse=True)
    sums = np.bincount(index, values, len(distinct)).astype(np.float64)
    return distinct[sums > 0], sums[sums > 0]


@Kernel
def _least_hurt_last(todo: Pending, urgency: Floats, age: Floats) -> float:
    """Lawler's rule. Some coflow ends last on the busiest link: let it be the one that suffers least.

    Coflows of different ages change places in deadline order as E grows, so MPS's single sort will not do.
    """
    worst = 0.0
    for _ in range(len(age)):
        link = most_loaded(todo.busy)
        if link < 0:
            break
        tidy(todo, link)
        last, least = -1, np.inf
        for cell in range(todo.start[link], todo.end[link]):
            j = todo.coflow[cell]
            slowdown = urgency[j] * (age[j] + todo.busy[link])
            if last < 0 or slowdown < least:
                last, least = j, slowdown
        worst = max(worst, least)
        place(todo, last)
    return worst


@Kernel
def _links_alone(starts: Ints, seconds: Floats, release: Floats, urgency: Floats, bound: float) -> float:
    """Lawler's rule on each busy period of each link, whose coflows are listed in arrival order.

    The coflow that suffers least ends the period. Without it the rest may fall into shorter periods.
    """
    gone = np.zeros(len(seconds), np.int64)
    for link in range(len(starts) - 1):
        first, stop = starts[link], starts[link + 1]
        while first < stop:
            if gone[first]:
                first += 1
                continue
            end, length = first, 0.0
            while end < stop and release[end] - release[first] <= length:
                if not gone[end]:
                    length += seconds[end]
                end += 1
            last, least, most = first, np.inf, 0.0
            for j in range(first, end):
                if not gone[j]:
                    slowdown = urgency[j] * (length - (release[j] - release[first]))
                    most = max(most, slowdown)
                    if slowdown < least:
                        last, least = j, slowdown
            bound = max(bound, least)
            gone[last] = 1
            if most <= bound:  # No order of this period can raise the bound.
                first = end
    return bound
