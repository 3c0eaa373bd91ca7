"""Greedy rates when the free capacity has changed a little on every link, as it does under MADD.

Which flows send depends only on which links each of them fills. So the last event's list of flows is run
through again with the new amounts. Where a flow now fills other links, or has ended, rows are served afresh,
but only until the same links are full as were at that point of the old list.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..support.arrays import Floats, Index, Ints
from ..support.jit import helper, unsigned
from .allocation import Rates, close_if_full, serve_row
from .traffic import WORD, Traffic

HUB, SPOKE, ENDED = 1, 2, 4


class Script(NamedTuple):
    # Beside the `Rates`. The second half of each is where new flows wait to be spliced in.
    row: Index
    hub: Index
    spoke: Index
    fills: Index  # HUB, SPOKE or both, and perhaps ENDED
    opening: Ints  # `Rates.open` before the first flow
    differs: Index  # by link: 1 if it is full in only one of the two lists


def no_script(rates: Rates) -> Script:
    row, hub, spoke, fills = (np.zeros(len(rates.flow), np.uint32) for _ in range(4))
    return Script(row, hub, spoke, fills, rates.open.copy(), np.zeros(len(rates.free), np.uint32))


@helper
def replay(traffic: Traffic, rates: Rates, script: Script, order: Ints, first: Index, is_new: bool) -> None:
    """Set the rates. `first` has where each coflow's flows start in them, and `is_new` is for a new order."""
    for word in range(len(rates.open)):
        is_new |= script.opening[word] != rates.open[word]
        script.opening[word] = rates.open[word]
    if is_new:
        first[:] = 0
    k, rank = unsigned(0), 0
    while True:
        row = traffic.first_row[order[0]]
        if not is_new:
            start, k = k, follow_script(rates, script, k, first[len(order)])
            if k == first[len(order)]:
                return
            close_links(rates, script, start, k)
            while first[rank + 1] <= k:
                rank += 1
            row = script.row[k]
        k = rewrite(traffic, rates, script, order, first, rank, row, k, is_new)
        if is_new:
            return


@helper
def follow_script(rates: Rates, script: Script, start: int, stop: int) -> int:
    """Returns the place of the first flow that does not fill the links that it did."""
    for k in range(start, stop):
        hub, spoke = script.hub[k], script.spoke[k]
        at_hub, at_spoke = rates.free[hub], rates.free[spoke]
        rate = at_hub if at_hub < at_spoke else at_spoke
        at_hub, at_spoke = at_hub - rate, at_spoke - rate
        if HUB * (at_hub <= rates.full[hub]) + SPOKE * (at_spoke <= rates.full[spoke]) != script.fills[k]:
            return unsigned(k)
        rates.rate[k], rates.free[hub], rates.free[spoke] = rate, at_hub, at_spoke
    return stop


@helper
def close_links(rates: Rates, script: Script, start: int, stop: int) -> None:
    """Bring `rates.open` up to date after these flows, by flow or by link, whichever is quicker."""
    if 16 * (int(stop) - int(start)) < len(rates.free):
        for k in range(start, stop):
            close_if_full(rates, script.hub[k])
            close_if_full(rates, script.spoke[k])
        return
    for word in range(len(rates.open)):
        bits, base = 0, unsigned(word * WORD)
        for bit in range(unsigned(min(WORD, len(rates.free) - word * WORD))):
            bits |= (1 << int(bit)) if rates.free[base + bit] > rates.full[base + bit] else 0
        rates.open[word] = bits


@helper
def rewrite(
    traffic: Traffic,
    rates: Rates,
    script: Script,
    order: Ints,
    first: Index,
    rank: int,
    start_row: int,
    start: int,
    to_the_end: bool,
) -> int:
    """Serve rows afresh in place of the old flows from `start` on. Returns where the old ones go on."""
    half, count = len(rates.flow) // 2, int(first[len(order)])
    old, new, different = int(start), half, int(to_the_end)
    while rank < len(order):
        for row in range(start_row, traffic.first_row[order[rank] + 1]):
            hub, before = traffic.row_hub[row], old + new
            if traffic.row_live[row] and rates.free[hub] > rates.full[hub]:
                stop = serve_row(traffic, rates, unsigned(row), hub, new)
                for k in range(unsigned(new), unsigned(stop)):
                    flow = rates.flow[k]
                    spoke = unsigned(traffic.ingress[flow] ^ traffic.egress[flow] ^ hub)
                    fills = HUB * (int(k) == stop - 1 and rates.free[hub] <= rates.full[hub])
                    fills += SPOKE * (rates.free[spoke] <= rates.full[spoke])
                    script.row[k], script.hub[k], script.spoke[k], script.fills[k] = row, hub, spoke, fills
                    different += toggle(script, unsigned(k))
                new = stop
            while old < count and script.row[unsigned(old)] == row:
                different += toggle(script, unsigned(old))
                old += 1
            if not different and old + new > before:
                break
        if not different:
            break
        rank += 1
        first[rank] = int(start) + new - half
        start_row = traffic.first_row[order[min(rank, len(order) - 1)]]

    if different:
        for k in range(int(start), old):
            script.differs[script.hub[k]] = script.differs[script.spoke[k]] = 0
        for k in range(half, new):
            script.differs[script.hub[k]] = script.differs[script.spoke[k]] = 0
    resume = int(start) + new - half
    for later in range(rank + 1, len(first)):
        first[later] = int(first[later]) + resume - old
    moved = 0 if resume == old else count - old
    for values in (rates.flow, script.row, script.hub, script.spoke, script.fills):
        copy(values, old, new, moved)
        copy(values, half, int(start), new - half + moved)
    copy(rates.rate, half, int(start), new - half)
    return unsigned(resume)


@helper
def toggle(script: Script, k: int) -> int:
    """Note the links that a flow of either list fills. Returns by how many more the two lists now differ."""
    more = 0
    for link, side in ((script.hub[k], HUB), (script.spoke[k], SPOKE)):
        is_filled, was_different = int(script.fills[k] & side != 0), int(script.differs[link])
        script.differs[link] = was_different ^ is_filled
        more += (was_different ^ is_filled) - was_different
    return more


@helper
def copy(values: Index | Floats, source: int, target: int, count: int) -> None:
    for k in range(unsigned(count)):
        values[unsigned(target) + k] = values[unsigned(source) + k]
