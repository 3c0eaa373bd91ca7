"""Max-min fair rates for a set of flows, within the capacity that is still free."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...support.arrays import Floats, Index, Ints
from ...support.jit import Kernel, helper
from ...support.tolerance import TOLERANCE


class Links(NamedTuple):
    """The free capacity of each link, and scratch space for `share`."""

    free: Floats
    full: Floats  # a link with no more than this free counts as full
    rising: Ints  # flows on each link whose rate is not settled
    level: Floats
    limits: Ints  # 1 if the link is a bottleneck in this round
    used: Index


def free_links(capacity: Floats) -> Links:
    count = len(capacity)
    counts = np.zeros(count, np.int64)
    return Links(
        capacity.copy(),
        capacity * TOLERANCE,
        counts,
        np.zeros(count),
        counts.copy(),
        np.zeros(count, np.uint32),
    )


@helper
def share(
    links: Links, ingress: Index, egress: Index, flows: Index, rate: Floats, start: int, stop: int
) -> None:
    """Give `flows[start:stop]` max-min rates, which are taken from `links.free`. It shuffles those flows.

    A link's level is its free capacity over its unsettled flows. Levels only rise as flows settle, so a link
    whose level is no higher than any neighbour's is final: a round settles all such links at once.
    """
    used = 0
    for k in range(start, stop):
        for link in (ingress[flows[k]], egress[flows[k]]):
            if not links.rising[link]:
                links.used[used] = link
                used += 1
            links.rising[link] += 1
    while start < stop:
        for k in range(used):
            link = links.used[k]
            if links.rising[link]:
                links.level[link] = max(links.free[link], 0.0) / links.rising[link]
                links.limits[link] = 1
        for k in range(start, stop):
            source, sink = ingress[flows[k]], egress[flows[k]]
            if links.level[source] > links.level[sink] * (1 + 1e-13):
                links.limits[source] = 0
            elif links.level[sink] > links.level[source] * (1 + 1e-13):
                links.limits[sink] = 0
        for k in range(start, stop):
            flow = flows[k]
            source, sink = ingress[flow], egress[flow]
            if links.limits[source] or links.limits[sink]:
                level = min(links.level[source], links.level[sink])
                links.free[source] -= level
                links.free[sink] -= level
                links.rising[source] -= 1
                links.rising[sink] -= 1
                flows[k], flows[start], rate[start] = flows[start], flow, level
                start += 1


def backfill(capacity: Floats, src: Ints, dst: Ints, left: Floats, rate: Floats, groups: Ints) -> Floats:
    """`rate`, plus the spare capacity: in turn, each group of flows shares what is left, max-min.

    `groups[k]` is the first flow of group k and one past its last.
    """
    ingress, egress = src.astype(np.uint32), (dst + len(capacity) // 2).astype(np.uint32)
    rate = rate.copy()
    _backfill.sized(4 * len(left))(free_links(capacity), ingress, egress, left, rate, groups)
    return rate


@Kernel
def _backfill(links: Links, ingress: Index, egress: Index, left: Floats, rate: Floats, groups: Ints) -> None:
    flows, extra = np.empty(len(left), np.uint32), np.empty(len(left))
    for flow in range(len(left)):
        links.free[ingress[flow]] -= rate[flow]
        links.free[egress[flow]] -= rate[flow]
    for group in range(len(groups)):
        count = 0
        for flow in range(groups[group, 0], groups[group, 1]):
            source, sink = ingress[flow], egress[flow]
            if (
                left[flow] > 0
                and links.free[source] > links.full[source]
                and links.free[sink] > links.full[sink]
            ):
                flows[count] = flow
                count += 1
        share(links, ingress, egress, flows, extra, 0, count)
        for k in range(count):
            rate[flows[k]] += extra[k]


def by_coflow(offsets: Ints, order: Ints) -> Ints:
    """The groups for `backfill` that serve coflows in this order."""
    return np.stack((offsets[order], offsets[order + 1]), axis=1)
