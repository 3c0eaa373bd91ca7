"""The static progress of coflows that share all links max-min, without a look at each of them at each event.

A look at all of them finds those that are *close* to a new low. The others cannot reach one until a flow of
theirs ends, or some link's level falls by the margin.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...support.arrays import Floats, Index, Ints
from ...support.jit import helper
from ..traffic import Traffic
from .levels import Levels

# A narrow margin is often used up, and a wide one leaves many close. So it adapts to whichever happened last.
NARROWEST, WIDER, NARROWER = 1e-6, 2.0, 0.8


class Watch(NamedTuple):
    # The flows of each slot, as a chain.
    slot_last: Index
    in_before: Index
    out_before: Index
    floor: Floats  # by link: the level below which all must be looked at again
    margin: Floats  # one number: the share of each level by which its floor is lower
    is_close: Index  # by coflow
    close: Index
    counts: Ints  # how many are close, and how many looks they have had since the last at all


def no_watch(traffic: Traffic) -> Watch:
    def zeros(count: int) -> Index:
        return np.zeros(count, np.uint32)

    flows, coflows = len(traffic.size), len(traffic.live)
    chains = zeros(len(traffic.slot_link)), zeros(flows), zeros(flows)
    floor, margin = np.zeros(len(traffic.capacity)), np.full(1, NARROWEST)
    return Watch(*chains, floor, margin, zeros(coflows), zeros(coflows), np.zeros(2, np.int64))


@helper
def watch_flow(traffic: Traffic, watch: Watch, flow: int) -> None:
    source, sink = traffic.in_slot[flow], traffic.out_slot[flow]
    watch.in_before[flow], watch.out_before[flow] = watch.slot_last[source], watch.slot_last[sink]
    watch.slot_last[source] = watch.slot_last[sink] = flow


@helper
def watch_closely(watch: Watch, j: int) -> None:
    if not watch.is_close[j]:
        watch.is_close[j], watch.close[watch.counts[0]] = 1, j
        watch.counts[0] += 1


@helper
def watch_all(traffic: Traffic, watch: Watch, net: Levels, coflows: Ints, links: Index, afresh: bool) -> int:
    """Note the progress of `coflows`, which use these `links`. `afresh` is for a new plan.

    Those that have ended may be dropped from the list. Returns how long it is then.
    """
    ports = len(traffic.capacity) // 2
    lowest_in, lowest_out, has_fallen = np.inf, np.inf, False
    for link in links:
        has_fallen |= net.level[link] < watch.floor[link]
        if net.held[link] and link < ports:
            lowest_in = min(lowest_in, net.level[link])
        elif net.held[link]:
            lowest_out = min(lowest_out, net.level[link])
    close, watch.counts[0] = watch.counts[0], 0
    watch.counts[1] += close
    if not afresh and not has_fallen and watch.counts[1] < len(coflows):
        for k in range(close):
            j = watch.close[k]
            if traffic.live[j]:
                _look(traffic, watch, net, j, lowest_in, lowest_out, 1.0)
                watch.close[watch.counts[0]] = j
                watch.counts[0] += 1
        return len(coflows)

    for k in range(close):
        watch.is_close[watch.close[k]] = 0
    watch.counts[1] = kept = 0
    if not afresh:
        watch.margin[0] = min(max(watch.margin[0] * (WIDER if has_fallen else NARROWER), NARROWEST), 0.5)
    share = 1 - watch.margin[0]
    for link in links:
        watch.floor[link] = share * (net.level[link] if net.level[link] < np.inf else net.top[link])
    for j in coflows:
        if traffic.live[j]:
            coflows[kept] = j
            kept += 1
            if _look(traffic, watch, net, j, lowest_in, lowest_out, share):
                watch_closely(watch, j)
    return kept


@helper
def _look(
    traffic: Traffic, watch: Watch, net: Levels, j: int, lowest_in: float, lowest_out: float, share: float
) -> bool:
    """Note coflow j's progress, and return whether it would reach a new low at this `share` of its rates.

    A slot's flows are added up only if the lowest level is not enough.
    """
    least, is_close = traffic.progress[j], False
    for slot in range(traffic.first_slot[j], traffic.first_slot[j + 1]):
        live, link = traffic.slot_live[slot], traffic.slot_link[slot]
        level, is_ingress = net.level[link], 2 * link < len(traffic.capacity)
        low = least * traffic.slot_demand[slot] * (1 - 1e-12)
        if not live or share * live * min(level, lowest_out if is_ingress else lowest_in) >= low:
            continue
        rate, flow = 0.0, watch.slot_last[slot]
        while live:
            if traffic.left[flow] > 0:
                far = traffic.egress[flow] if is_ingress else traffic.ingress[flow]
                rate += min(level, net.level[far])
                live -= 1
            flow = watch.in_before[flow] if is_ingress else watch.out_before[flow]
        least, is_close = min(least, rate / traffic.slot_demand[slot]), is_close or share * rate < low
    traffic.progress[j] = least
    return is_close
