"""From an order of coflows to the rates of their flows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .jit import count_bits, helper, lowest_bit
from .maxmin import Links, free_links, share
from .model import Floats, Ints
from .traffic import WORD, Index, Traffic

GREEDY = 0  # in order, flows as listed, each takes all that both its links have free
FAIR = 1  # strict priority between coflows, max-min inside each
SHARED = 2  # max-min over all flows, whatever the order
MADD = 3  # in order, the rates that end a coflow's flows together; then GREEDY on what is left


class Rates(NamedTuple):
    """The flows that are sending, in priority order. Under MADD these rates come on top of `pace`."""

    flow: Index
    rate: Floats
    pace: Floats  # by coflow: the share of its bytes left that it sends in a second
    open: Ints  # the links with capacity free, as bit sets
    links: Links


def no_rates(traffic: Traffic) -> Rates:
    flows, words = len(traffic.size), len(traffic.capacity) // WORD + 1
    return Rates(
        np.empty(flows, np.uint32),
        np.empty(flows),
        np.zeros(len(traffic.live)),
        np.zeros(words, np.int64),
        free_links(traffic.capacity),
    )


@helper
def allocate(traffic: Traffic, rates: Rates, order: Ints, rule: int, kept: int, rank: int, run: int) -> int:
    """Set the rates, and return how many flows are listed in them.

    A flow's end changes nothing ahead of it. So the first `kept` flows keep their rates, and the work starts
    at coflow `order[rank]`, under GREEDY no sooner than `run`.
    """
    free = rates.links.free
    for link in range(len(free)):
        free[link] = traffic.capacity[link]
    if rule == MADD:
        madd(traffic, rates, order)
    for k in range(kept):
        free[traffic.ingress[rates.flow[k]]] -= rates.rate[k]
        free[traffic.egress[rates.flow[k]]] -= rates.rate[k]
    if rule in (GREEDY, MADD):
        return greedy(traffic, rates, order, kept, rank, run)
    return max_min(traffic, rates, order, kept, rank, rule == SHARED)


@helper
def greedy(traffic: Traffic, rates: Rates, order: Ints, count: int, rank: int, run: int) -> int:
    free, full = rates.links.free, rates.links.full
    for word in range(len(rates.open)):
        bits = 0
        for link in range(word * WORD, min((word + 1) * WORD, len(free))):
            bits |= int(free[link] > full[link]) << (link - word * WORD)
        rates.open[word] = bits
    for place in range(rank, len(order)):
        j = order[place]
        if not traffic.live[j]:
            continue
        for r in range(max(run if place == rank else 0, traffic.first_run[j]), traffic.first_run[j + 1]):
            word = traffic.run_word[r]
            ready = traffic.run_live[r] & rates.open[word]
            hub = traffic.run_hub[r]
            while ready and free[hub] > full[hub]:
                bit = lowest_bit(ready)
                ready &= ready - 1
                spoke = word * WORD + bit
                rate = min(free[hub], free[spoke])
                rates.flow[count] = traffic.run_first[r] + count_bits(traffic.run_all[r] & ((1 << bit) - 1))
                rates.rate[count] = rate
                count += 1
                free[hub] -= rate
                free[spoke] -= rate
                if free[spoke] <= full[spoke]:
                    rates.open[word] &= ~(1 << bit)
                if free[hub] <= full[hub]:
                    rates.open[hub // WORD] &= ~(1 << int(hub % WORD))
    return count


@helper
def max_min(traffic: Traffic, rates: Rates, order: Ints, count: int, rank: int, together: bool) -> int:
    free, full = rates.links.free, rates.links.full
    start = count
    for place in range(rank, len(order)):
        j = order[place]
        if traffic.live[j]:
            for r in range(traffic.first_run[j], traffic.first_run[j + 1]):
                if traffic.run_live[r] and free[traffic.run_hub[r]] > full[traffic.run_hub[r]]:
                    for flow in range(traffic.run_first[r], traffic.run_first[r + 1]):
                        source, sink = traffic.ingress[flow], traffic.egress[flow]
                        if traffic.left[flow] > 0 and free[source] > full[source] and free[sink] > full[sink]:
                            rates.flow[count] = flow
                            count += 1
        if count > start and (not together or place == len(order) - 1):
            share(rates.links, traffic.ingress, traffic.egress, rates.flow, rates.rate, start, count)
            start = count
    return count


@helper
def madd(traffic: Traffic, rates: Rates, order: Ints) -> None:
    """Each coflow in turn goes at the pace of its slowest link: not at all, if one of its links is full."""
    free, full = rates.links.free, rates.links.full
    for j in order:
        slots = range(traffic.first_slot[j], traffic.first_slot[j + 1])
        pace = np.inf if traffic.live[j] else 0.0
        for slot in slots:
            if traffic.slot_live[slot]:
                link = traffic.slot_link[slot]
                if free[link] <= full[link]:
                    pace = 0.0
                    break
                if pace * traffic.slot_load[slot] > free[link]:
                    pace = free[link] / traffic.slot_load[slot]
        rates.pace[j] = pace
        if pace > 0:
            for slot in slots:
                if traffic.slot_live[slot]:
                    free[traffic.slot_link[slot]] -= pace * traffic.slot_load[slot]
