"""Live flows laid out for vector instructions, for rules under which every rate changes at each event.

A *strip* is a stretch of a coflow's flows that share one link, the hub, and whose other links rise. It has a
*cell* for each of those links and for the few between them, so that it lines up with any array by link.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..support.arrays import Floats, Index, Ints
from ..support.grouping import distinct
from ..support.jit import helper, unsigned
from .traffic import Traffic, live_flows

WIDEST_GAP = 12


class Strips(NamedTuple):
    # By rank in the order.
    first_strip: Ints
    repeats: Index  # 1 if two of the coflow's flows have the same pair of ports
    # By strip.
    first_cell: Index
    hub: Index
    spoke: Index  # of its first cell
    pair: Index  # of its first cell. Pairs of ports are numbered so that the next cell has the next.
    pairs: int
    # By cell.
    flow: Index
    left: Floats  # 0 if it has no live flow
    rate: Floats


def lay_out(traffic: Traffic, order: Ints) -> Strips:
    flows, offsets, spoke, hub, left = live_flows.sized(traffic.live[order].sum())(traffic, order)
    ports = len(traffic.capacity) // 2
    is_turned = np.count_nonzero(np.diff(spoke)) < np.count_nonzero(np.diff(hub))
    if is_turned:
        hub, spoke = spoke, hub
    key = hub * ports + spoke
    gap = np.diff(key, prepend=0)
    is_first = (gap <= 0) | (gap > np.minimum(spoke, WIDEST_GAP))
    is_first[offsets[:-1]] = True
    cell, first = np.cumsum(np.where(is_first, 1, gap)) - 1, np.flatnonzero(is_first)
    cells = int(cell[-1]) + 1
    first_cell = np.append(cell[first], cells)
    keys = np.repeat(key[first] - cell[first], np.diff(first_cell)) + np.arange(cells)
    pairs, pair = distinct(keys, ports * ports)
    by_coflow = np.repeat(np.arange(len(order)) * len(pairs), np.diff(offsets)) + pair[cell]
    own_pairs = distinct(by_coflow, len(order) * len(pairs))[0] // len(pairs)
    strips = Strips(
        first_strip=np.searchsorted(first, offsets),
        repeats=(np.bincount(own_pairs) < np.diff(offsets)).astype(np.uint32),
        first_cell=first_cell.astype(np.uint32),
        hub=(hub[first] + (0 if is_turned else ports)).astype(np.uint32),
        spoke=(spoke[first] + (ports if is_turned else 0)).astype(np.uint32),
        pair=pair[cell[first]].astype(np.uint32),
        pairs=len(pairs),
        flow=np.zeros(cells, np.uint32),
        left=np.zeros(cells),
        rate=np.zeros(cells),
    )
    strips.flow[cell], strips.left[cell] = flows, left
    return strips


@helper
def extent(strips: Strips, strip: int) -> tuple[int, int, int]:
    """A strip's first cell, the link of that cell, and how many cells it has."""
    cell = strips.first_cell[strip]
    return cell, strips.spoke[strip], unsigned(strips.first_cell[strip + 1] - cell)


@helper
def total(values: Floats, start: int, count: int) -> float:
    """In four sums, since each addition waits for the one before."""
    one, two, three, four = 0.0, 0.0, 0.0, 0.0
    for block in range(unsigned(count >> 2)):
        k = start + unsigned(4) * block
        one += values[k]
        two += values[k + unsigned(1)]
        three += values[k + unsigned(2)]
        four += values[k + unsigned(3)]
    for k in range(unsigned(count >> 2 << 2), count):
        one += values[start + k]
    return (one + two) + (three + four)


@helper
def add_to_links(strips: Strips, strip: int, values: Floats, by_link: Floats) -> None:
    cell, spoke, count = extent(strips, strip)
    for k in range(count):
        by_link[spoke + k] += values[cell + k]
    by_link[strips.hub[strip]] += total(values, cell, count)


@helper
def move_to_slots(traffic: Traffic, j: int, by_link: Floats, by_slot: Floats) -> None:
    """Take over what `add_to_links` has added up for coflow j."""
    for slot in range(traffic.first_slot[j], traffic.first_slot[j + 1]):
        link = traffic.slot_link[slot]
        by_slot[slot], by_link[link] = by_link[link], 0.0
