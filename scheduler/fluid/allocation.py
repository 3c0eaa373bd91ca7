"""From an order of coflows to the rates of their flows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..jit import count_bits, helper, lowest_bit
from ..model import Floats, Ints
from ..ties import TOLERANCE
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
    blocked_at: Index  # by coflow: the slot whose full link last stopped it, which is the likeliest next time
    open: Ints  # the links with capacity free, as bit sets
    free: Floats  # by link
    full: Floats  # a link with no more than this free counts as full


def no_rates(traffic: Traffic) -> Rates:
    flows, words = len(traffic.size), len(traffic.capacity) // WORD + 1
    return Rates(
        np.empty(flows, np.uint32),
        np.empty(flows),
        np.zeros(len(traffic.live)),
        traffic.first_slot[:-1].copy(),
        np.zeros(words, np.int64),
        traffic.capacity.copy(),
        traffic.capacity * TOLERANCE,
    )


@helper
def allocate(traffic: Traffic, rates: Rates, order: Ints, rule: int, kept: int, rank: int, row: int) -> int:
    """Set the rates under GREEDY or MADD, and return how many flows are listed in them.

    A flow's end changes nothing ahead of it. So the first `kept` flows keep their rates, and the work starts
    at coflow `order[rank]`, from its `row` on.
    """
    free = rates.free
    for link in range(len(free)):
        free[link] = traffic.capacity[link]
    if rule == MADD:
        madd(traffic, rates, order)
    for k in range(kept):
        free[traffic.ingress[rates.flow[k]]] -= rates.rate[k]
        free[traffic.egress[rates.flow[k]]] -= rates.rate[k]
    for word in range(len(rates.open)):
        bits = 0
        for link in range(word * WORD, min((word + 1) * WORD, len(free))):
            bits |= int(free[link] > rates.full[link]) << (link - word * WORD)
        rates.open[word] = bits
    return greedy(traffic, rates, order, kept, rank, row)


@helper
def greedy(traffic: Traffic, rates: Rates, order: Ints, count: int, rank: int, row: int) -> int:
    free, full = rates.free, rates.full
    for place in range(rank, len(order)):
        j = order[place]
        if traffic.live[j]:
            first = np.uint32(max(row if place == rank else 0, traffic.first_row[j]))
            for k in range(first, traffic.first_row[j + 1]):
                if free[traffic.row_hub[k]] > full[traffic.row_hub[k]]:
                    count = serve_row(traffic, rates, k, count)
    return count


@helper
def serve_row(traffic: Traffic, rates: Rates, row: int, count: int) -> int:
    """Each flow of the row in turn takes all that it can, until the hub is full."""
    free, full, hub = rates.free, rates.full, traffic.row_hub[row]
    room = free[hub]
    for run in range(traffic.first_run[row], traffic.first_run[row + 1]):
        word = traffic.run_word[run]
        ready = traffic.run_live[run] & rates.open[word]
        while ready:
            bit = lowest_bit(ready)
            ready &= ready - 1
            spoke = word * WORD + bit
            rate = min(room, free[spoke])
            k = np.uint32(count)
            rates.flow[k] = traffic.first_flow[run] + count_bits(traffic.run_all[run] & ((1 << bit) - 1))
            rates.rate[k] = rate
            count += 1
            room -= rate
            free[spoke] -= rate
            rates.open[word] &= ~(int(free[spoke] <= full[spoke]) << bit)
            if room <= full[hub]:
                rates.open[hub // WORD] &= ~(1 << int(hub % WORD))
                free[hub] = room
                return count
    free[hub] = room
    return count


@helper
def madd(traffic: Traffic, rates: Rates, order: Ints) -> None:
    """Each coflow in turn goes at the pace of its slowest link: not at all, if one of its links is full."""
    free, full, link_of, load = rates.free, rates.full, traffic.slot_link, traffic.slot_load
    for j in order:
        rates.pace[j] = 0.0
        last = rates.blocked_at[j]
        if not traffic.live[j] or (free[link_of[last]] <= full[link_of[last]] and load[last] > 0):
            continue
        slots = range(traffic.first_slot[j], traffic.first_slot[j + 1])
        pace = np.inf
        for slot in slots:
            if free[link_of[slot]] <= full[link_of[slot]]:
                if load[slot] > 0:
                    pace, rates.blocked_at[j] = 0.0, slot
                    break
            elif load[slot] > 0 and pace * load[slot] > free[link_of[slot]]:
                pace = free[link_of[slot]] / load[slot]
        if 0 < pace < np.inf:
            rates.pace[j] = pace
            for slot in slots:
                free[link_of[slot]] -= pace * load[slot]
