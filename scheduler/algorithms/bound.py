"""A whole workload's lower bound on the largest slowdown: Algorithm 1, extended to release times and jobs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..model.backlog import Backlog, JobTerms
from ..model.workload import Phi, Workload
from ..support.arrays import Floats, Ints
from ..support.grouping import distinct
from ..support.heap import Heap, no_heap, pop, push
from ..support.jit import Kernel, helper
from .algorithm1 import mps

_PRECISION = 1e-13


class _Links(NamedTuple):
    """A cell for each coflow on each link. A link's are `starts[link]:starts[link + 1]`, in arrival order."""

    starts: Ints
    seconds: Floats
    release: Floats
    urgency: Floats
    besides: Floats  # the time before and after a stage that counts for its job
    left: Floats
    took: Floats


def min_slowdown(workload: Workload, *, phi: Phi = "plain") -> float:
    """E^p, a lower bound on the largest slowdown of any schedule. For a batch it is Algorithm 1 (MPS).

    With arrivals, it is the smallest at which each link alone, serving the earliest deadline first, meets
    every deadline. Among stages of jobs, it is the bound for those that wait for no other: the releases of
    the rest depend on the schedule.
    """
    if workload.jobs:
        is_first = np.array([not parents for parents in workload.jobs.after])
        release = (workload.release - workload.release.min()) + workload.jobs.compute
        first = replace(workload, release=release, jobs=None).select(is_first)
        return max(min_slowdown(first, phi=phi), float(workload.phi(phi).max()))
    if workload.is_batch:
        batch = Backlog.from_workload(workload, phi=phi)
        return mps(batch.seconds, batch.urgency)
    return _on_links_alone(workload, phi)


def min_job_slowdown(workload: Workload, *, phi: Phi = "plain") -> float:
    """A lower bound on the largest job slowdown of any schedule. Without jobs it is `min_slowdown`.

    Each stage gets the earliest release that its ancestors allow, and is due in time for the longest path
    that follows it. The bound is the smallest target at which each link alone meets those deadlines.
    """
    return _on_links_alone(workload, phi) if workload.jobs else min_slowdown(workload, phi=phi)


def _on_links_alone(workload: Workload, phi: Phi) -> float:
    bound = 0.0
    for _, links in _sides(workload, phi):
        bound = _links_alone.sized(20 * len(links.seconds))(links, no_heap(len(links.seconds)), bound)
    return float(bound)


def cct_on_links_alone(workload: Workload, target: float, *, phi: Phi = "plain") -> Floats:
    """Each coflow's CCT if every link served the earliest deadline first, and none waited for another."""
    cct = np.zeros(len(workload))
    for coflow, links in _sides(workload, phi):
        _serve_all.sized(20 * len(coflow))(links, no_heap(len(coflow)), target)
        np.maximum.at(cct, coflow, links.took)
    return cct


def _sides(workload: Workload, phi: Phi) -> Iterator[tuple[Ints, _Links]]:
    """The ingress links, and then the egress links, each with the coflow of every cell."""
    count, ports = len(workload), workload.fabric.ports
    release, urgency, besides = workload.release, workload.phi(phi) / workload.isolation, np.zeros(count)
    if workload.jobs and (terms := JobTerms.from_workload(workload, phi=phi)):
        head = workload.jobs.heads(workload.isolation)
        release, urgency = (release - release.min()) + head, terms.phi / terms.isolation
        besides = head + terms.tail
    arrival = np.argsort(release, kind="stable")
    turn = np.argsort(arrival)[workload.owner]
    for port, capacity in ((workload.src, workload.fabric.ingress), (workload.dst, workload.fabric.egress)):
        cell, load = _sums(port * count + turn, workload.size, ports * count)
        link, coflow = cell // count, arrival[cell % count]
        starts, seconds = np.searchsorted(link, np.arange(ports + 1)), load / np.array(capacity)[link]
        scratch = np.zeros(len(cell)), np.zeros(len(cell))
        yield coflow, _Links(starts, seconds, release[coflow], urgency[coflow], besides[coflow], *scratch)


def _sums(keys: Ints, weights: Floats, limit: int) -> tuple[Ints, Floats]:
    """The keys whose weights add up to more than 0, in order, and those sums."""
    values, index = distinct(keys, limit)
    sums = np.bincount(index, weights, len(values)).astype(np.float64)
    return values[sums > 0], sums[sums > 0]


@Kernel
def _links_alone(links: _Links, waiting: Heap, bound: float) -> float:
    """Raise `bound` to what each link needs.

    The search is by halving, between a target that fails and the best slowdown that a schedule has had.
    """
    for link in range(len(links.starts) - 1):
        low = bound
        for cell in range(links.starts[link], links.starts[link + 1]):
            low = max(low, links.urgency[cell] * (links.seconds[cell] + links.besides[cell]))
        best = _serve(links, link, waiting, low)
        is_halving = False  # Every other try is just below the best, which ends the search if it fails.
        while low < best * (1 - _PRECISION):
            target = np.sqrt(low * best) if is_halving else best * (1 - _PRECISION)
            slowdown = _serve(links, link, waiting, target)
            best, low = min(best, slowdown), target if slowdown > target else low
            is_halving = not is_halving
        bound = max(bound, best)
    return bound


@Kernel
def _serve_all(links: _Links, waiting: Heap, target: float) -> None:
    for link in range(len(links.starts) - 1):
        _serve(links, link, waiting, target)


@helper
def _serve(links: _Links, link: int, waiting: Heap, target: float) -> float:
    """The largest slowdown under earliest deadline first, which meets `target` if any schedule does."""
    release, left, stop = links.release, links.left, links.starts[link + 1]
    largest, origin = 0.0, 0.0
    for new in range(links.starts[link], stop):
        if not waiting.size[0]:
            origin = release[new]  # Times are differences, so that a late start costs no precision.
        left[new] = links.seconds[new]
        push(waiting, new, (release[new] - origin) + target / links.urgency[new] - links.besides[new])
        gap, elapsed = release[new + 1] - release[new] if new + 1 < stop else np.inf, 0.0
        while waiting.size[0] and elapsed + left[waiting.item[1]] <= gap:
            cell = pop(waiting)
            elapsed += left[cell]
            links.took[cell] = (release[new] - release[cell]) + elapsed
            largest = max(largest, links.urgency[cell] * (links.took[cell] + links.besides[cell]))
        if waiting.size[0]:
            left[waiting.item[1]] -= gap - elapsed
    return largest
