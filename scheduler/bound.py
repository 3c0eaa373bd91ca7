"""A whole workload's lower bound on the largest slowdown: Algorithm 1, extended to release times."""

from __future__ import annotations

import numpy as np

from .algorithm1 import mps
from .backlog import Backlog
from .grouping import distinct
from .jit import Kernel
from .model import Floats, Ints, Phi, Workload


def min_slowdown(workload: Workload, *, phi: Phi = "plain") -> float:
    """E^p, a lower bound on the largest slowdown of any schedule. For a batch it is Algorithm 1 (MPS).

    With arrivals, it is the smallest at which each link alone, serving the earliest deadline first, meets
    every deadline.
    """
    if workload.is_batch:
        batch = Backlog.from_workload(workload, phi=phi)
        return mps(batch.seconds, batch.urgency)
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


def _sums(keys: Ints, weights: Floats, limit: int) -> tuple[Ints, Floats]:
    """The keys whose weights add up to more than 0, in order, and those sums."""
    values, index = distinct(keys, limit)
    sums = np.bincount(index, weights, len(values)).astype(np.float64)
    return values[sums > 0], sums[sums > 0]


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
