"""Some coflows' max-min rates, worked out afresh, for when the free capacity has changed on every link."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...support.arrays import Floats, Index, Ints
from ...support.heap import Heap, no_heap, pop, push
from ...support.jit import helper, unsigned
from ..allocation import Rates
from ..traffic import Traffic


class Filling(NamedTuple):
    """The other links of a slot's live flows are the first `slot_live[slot]` from `far[first[slot]]` on."""

    first: Index
    far: Index
    before: Index  # by slot: the same link's slot in an earlier coflow of those that share, plus 1
    # By link.
    last: Index  # the last of those slots, plus 1
    level: Floats  # a flow gets the lower level of its two links
    rising: Floats  # flows whose rate is not settled
    heap: Heap


def no_filling(traffic: Traffic) -> Filling:
    links = len(traffic.capacity)
    tips = np.concatenate((traffic.in_slot, traffic.out_slot))
    tips_live = np.flatnonzero(np.tile(traffic.left > 0, 2))
    far = np.concatenate((traffic.egress, traffic.ingress))[
        tips_live[np.argsort(tips[tips_live], kind="stable")]
    ]
    first = (np.cumsum(traffic.slot_live) - traffic.slot_live).astype(np.uint32)
    before, last = np.zeros(len(first), np.uint32), np.zeros(links, np.uint32)
    return Filling(first, far, before, last, np.zeros(links), np.zeros(links), no_heap(links))


@helper
def forget(traffic: Traffic, filling: Filling, flow: int) -> None:
    """Call this after `end_flow`."""
    for slot, far in (
        (traffic.in_slot[flow], traffic.egress[flow]),
        (traffic.out_slot[flow], traffic.ingress[flow]),
    ):
        last = filling.first[slot] + traffic.slot_live[slot]
        for k in range(filling.first[slot], last):
            if filling.far[k] == far:
                filling.far[k] = filling.far[last]
                break


@helper
def fill_up(traffic: Traffic, rates: Rates, filling: Filling, order: Ints, start: int, stop: int) -> bool:
    """Set the levels of the links of `order[start:stop]`, and take the rates. False if they get nothing.

    The link that fills at the lowest level settles its flows. That can only raise the other levels, so the
    heap's keys are mended as they come up.
    """
    if not count_rising(traffic, rates, filling, order, start, stop):
        return False
    free, rising, heap = rates.free, filling.rising, filling.heap
    while heap.size[0]:
        link = pop(heap)
        if rising[link]:
            level = max(free[link], 0.0) / rising[link]
            if heap.size[0] and level > heap.key[1] * (1 + 1e-14):
                push(heap, link, level)
                continue
            filling.level[link], free[link], member = level, 0.0, filling.last[link]
            while member:
                slot = unsigned(member - 1)
                member = filling.before[slot]
                for k in range(filling.first[slot], unsigned(filling.first[slot] + traffic.slot_live[slot])):
                    far = filling.far[k]
                    free[far] -= level
                    rising[far] -= 1
    return True


@helper
def count_rising(
    traffic: Traffic, rates: Rates, filling: Filling, order: Ints, start: int, stop: int
) -> bool:
    """Count the flows whose links both have capacity free, and queue those links. False if there are none."""
    ports, level, rising = len(traffic.capacity) // 2, filling.level, filling.rising
    open_in, open_out, flows = 0, 0, 0
    for rank in range(start, stop):
        flows += traffic.live[order[rank]]
        for slot in range(traffic.first_slot[order[rank]], traffic.first_slot[order[rank] + 1]):
            link, live = traffic.slot_link[slot], traffic.slot_live[slot]
            is_open = rates.free[link] > rates.full[link]
            level[link], rising[link], filling.last[link] = np.inf if is_open else 0.0, 0.0, 0
            open_in += live * (is_open and link < ports)
            open_out += live * (is_open and link >= ports)
    if not (open_in and open_out):
        return False
    # Go by the full links or by the others, whichever have fewer flows.
    by_full = open_in + open_out > flows
    for rank in range(start, stop):
        for slot in range(traffic.first_slot[order[rank]], traffic.first_slot[order[rank] + 1]):
            link = traffic.slot_link[slot]
            filling.before[slot], filling.last[link] = filling.last[link], slot + 1
            tips = range(filling.first[slot], unsigned(filling.first[slot] + traffic.slot_live[slot]))
            if by_full and level[link]:
                rising[link] += traffic.slot_live[slot]
            elif by_full:
                for k in tips:
                    rising[filling.far[k]] -= 1
            elif level[link]:
                count = 0
                for k in tips:
                    count += level[filling.far[k]] > 0
                rising[link] += count
    for rank in range(start, stop):
        for slot in range(traffic.first_slot[order[rank]], traffic.first_slot[order[rank] + 1]):
            link = traffic.slot_link[slot]
            if level[link] and rising[link] and not filling.before[slot]:
                push(filling.heap, link, rates.free[link] / rising[link])
    return filling.heap.size[0] > 0
