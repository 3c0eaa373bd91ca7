"""Rates that give every coflow the same progress first, as HUG and Coflex do.

A coflow's *pace* is the share of its bytes left that it sends in a second. At progress 1 it is one over the
seconds that the coflow needs alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..support.arrays import Floats, Ints
from ..support.jit import helper
from ..support.tolerance import TOLERANCE
from .allocation import Rates
from .strips import Strips
from .traffic import Traffic


class Guarantee(NamedTuple):
    """The progress of every coflow: this `share` of the most that all can have at once, up to `cap`."""

    share: float
    cap: float
    lowest: Floats  # one number, which is lowered to the least progress that was given


def guarantee(share: float = 1.0, cap: float = 1.0) -> Guarantee:
    return Guarantee(float(share), float(cap), np.full(1, np.inf))


@helper
def equal_paces(
    traffic: Traffic, rates: Rates, order: Ints, floor: Guarantee, demand: Floats, alone: Floats, pace: Floats
) -> None:
    """Set `alone` and `pace` by rank, and take the capacity. `demand` is scratch by link, and stays all 0."""
    crowd = 1.0
    for rank in range(len(order)):
        slots, longest = range(traffic.first_slot[order[rank]], traffic.first_slot[order[rank] + 1]), 0.0
        for slot in slots:
            longest = max(longest, traffic.slot_load[slot] / traffic.capacity[traffic.slot_link[slot]])
        alone[rank], full_pace = longest, 1 / longest
        for slot in slots:
            link = traffic.slot_link[slot]
            demand[link] += traffic.slot_load[slot] * full_pace
            if demand[link] > crowd * traffic.capacity[link]:
                crowd = demand[link] / traffic.capacity[link]
    progress = min(floor.share / crowd, floor.cap)
    floor.lowest[0] = min(floor.lowest[0], progress)
    for rank in range(len(order)):
        pace[rank] = progress / alone[rank]
        for slot in range(traffic.first_slot[order[rank]], traffic.first_slot[order[rank] + 1]):
            link = traffic.slot_link[slot]
            rates.free[link] -= pace[rank] * traffic.slot_load[slot]
            demand[link] = 0.0


@helper
def shortest_first(alone: Floats, turns: Ints) -> None:
    """`tolerance.smallest_first`, in place. From one event to the next, few turns change."""
    for k in range(1, len(turns)):
        while k and alone[turns[k - 1]] > alone[turns[k]]:
            turns[k - 1], turns[k] = turns[k], turns[k - 1]
            k -= 1
    first, before = 0, alone[turns[0]]
    for k in range(1, len(turns)):
        key = alone[turns[k]]
        first, before = k if key - before > TOLERANCE * key else first, key
        while k > first and turns[k - 1] > turns[k]:
            turns[k - 1], turns[k] = turns[k], turns[k - 1]
            k -= 1


@helper
def speed_up(traffic: Traffic, rates: Rates, j: int) -> float:
    """Take the capacity for as much more pace as coflow j's links allow, and return that pace."""
    slots, extra = range(traffic.first_slot[j], traffic.first_slot[j + 1]), np.inf
    for slot in slots:
        link, load = traffic.slot_link[slot], traffic.slot_load[slot]
        if load > 0:
            if rates.free[link] <= rates.full[link]:
                return 0.0
            extra = min(extra, rates.free[link] / load)
    for slot in slots:
        rates.free[traffic.slot_link[slot]] -= extra * traffic.slot_load[slot]
    return extra


@helper
def keep_pace(strips: Strips, rank: int, pace: float) -> None:
    first, stop = strips.first_strip[rank], strips.first_strip[rank + 1]
    for cell in range(strips.first_cell[first], strips.first_cell[stop]):
        strips.rate[cell] = strips.left[cell] * pace
