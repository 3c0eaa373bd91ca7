"""From an order of coflows to the rates of their flows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..support.arrays import Floats, Index, Ints
from ..support.jit import count_bits, helper, lowest_bit, unsigned
from ..support.tolerance import TOLERANCE
from .traffic import WORD, Traffic, note_progress

GREEDY = 0  # in order, flows as listed, each takes all that both its links have free
FAIR = 1  # strict priority between coflows, max-min inside each
SHARED = 2  # max-min over all flows, whatever the order
MADD = 3  # in order, the rates that end a coflow's flows together; then GREEDY on what is left
SUPER = 4  # in order, the MADD rates of each coflow together with those ahead
EQUAL = 5  # the same progress for every coflow
FLEXIBLE = 6  # EQUAL; then more by MADD, the smallest bottleneck first at each event
SWEPT = SUPER, EQUAL, FLEXIBLE  # What these leave goes to a backfill: FAIR, SHARED or IDLE.
IDLE = 7

ALL_OPEN = 2**WORD - 1


class Rates(NamedTuple):
    """The flows that are sending, in priority order, and the capacity that they leave."""

    flow: Index
    rate: Floats
    # By link. Only the links of the plan's coflows are kept up to date.
    free: Floats
    full: Floats  # a link with no more than this free counts as full
    open: Ints  # the links with capacity free, as bit sets


def no_rates(traffic: Traffic) -> Rates:
    capacity = traffic.capacity
    flows = 2 * min(len(traffic.size), len(capacity))  # Each fills a link, and `replay` needs two lists.
    return Rates(
        np.empty(flows, np.uint32),
        np.empty(flows),
        capacity.copy(),
        capacity * TOLERANCE,
        np.full(len(capacity) // WORD + 1, ALL_OPEN),
    )


@helper
def uses_few_links(traffic: Traffic, order: Ints) -> bool:
    """Whether it is quicker to visit the slots of these coflows than all the links."""
    slots = 0
    for j in order:
        slots += int(traffic.first_slot[j + 1]) - int(traffic.first_slot[j])
    return 4 * slots < len(traffic.capacity)


@helper
def free_links(traffic: Traffic, rates: Rates, order: Ints, few: bool) -> None:
    if few:
        for j in order:
            for slot in range(traffic.first_slot[j], traffic.first_slot[j + 1]):
                link = traffic.slot_link[slot]
                rates.free[link], rates.open[link // WORD] = traffic.capacity[link], ALL_OPEN
        return
    for link in range(len(rates.free)):
        rates.free[link] = traffic.capacity[link]
    for word in range(len(rates.open)):
        rates.open[word] = ALL_OPEN


@helper
def take(rates: Rates, link: int, rate: float) -> None:
    rates.free[link] -= rate
    close_if_full(rates, link)


@helper
def close_if_full(rates: Rates, link: int) -> None:
    rates.open[unsigned(link // WORD)] &= ~(int(rates.free[link] <= rates.full[link]) << int(link % WORD))


@helper
def serve(traffic: Traffic, rates: Rates, j: int, start: int, count: int) -> int:
    """From row `start` on, list the flows of coflow j that can send. Returns how many are then listed."""
    for row in range(start, traffic.first_row[j + 1]):
        hub = traffic.row_hub[row]
        if traffic.row_live[row] and rates.free[hub] > rates.full[hub]:
            count = serve_row(traffic, rates, unsigned(row), hub, count)
    return count


@helper
def serve_row(traffic: Traffic, rates: Rates, row: int, hub: int, count: int) -> int:
    """Each flow of the row in turn takes all that it can, until the hub is full."""
    free = rates.free
    room, full = free[hub], rates.full[hub]
    for run in range(traffic.first_run[row], traffic.first_run[unsigned(row + 1)]):
        word = traffic.run_word[run]
        ready = traffic.run_live[run] & rates.open[word]
        if not ready:
            continue
        first, members, still_open = traffic.first_flow[run], traffic.run_all[run], rates.open[word]
        while ready:
            spoke, bit, k = unsigned(word * WORD + lowest_bit(ready)), ready & -ready, unsigned(count)
            rates.flow[k] = first + count_bits(members & (bit - 1))
            count += 1
            rate = free[spoke]
            if room - rate <= full:
                rates.rate[k] = rate = min(room, rate)
                free[spoke] -= rate
                rates.open[word] = still_open ^ (bit * int(free[spoke] <= rates.full[spoke]))
                free[hub] = 0.0
                rates.open[unsigned(hub // WORD)] &= ~(1 << int(hub % WORD))
                return count
            rates.rate[k], free[spoke] = rate, 0.0
            room -= rate
            ready ^= bit
            still_open ^= bit
        rates.open[word], free[hub] = still_open, room
    return count


@helper
def watch(traffic: Traffic, rates: Rates, j: int, start: int, stop: int, pace: float) -> None:
    """Note the static progress of a coflow that has these rates, on top of a pace."""
    for k in range(start, stop):
        traffic.slot_rate[traffic.in_slot[rates.flow[k]]] += rates.rate[k]
        traffic.slot_rate[traffic.out_slot[rates.flow[k]]] += rates.rate[k]
    note_progress(traffic, j, pace)
