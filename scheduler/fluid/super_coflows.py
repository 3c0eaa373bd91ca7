"""Utopia's rates before its backfill. Super-coflow k is the sum of the first k coflows.

On each pair of ports, coflow k gets the super-coflow's MADD rate less what earlier coflows got there, within
the capacity that is free.
"""

from __future__ import annotations

from ..support.arrays import Floats, Ints
from ..support.jit import helper
from .allocation import Rates
from .strips import Strips, extent, total
from .traffic import Traffic


@helper
def super_coflow_rates(
    rates: Rates, strips: Strips, bottleneck: Floats, summed: Floats, given: Floats, own: Floats
) -> None:
    """The last three are scratch by pair: the super-coflow's bytes, the rates given, one coflow's bytes."""
    for pair in range(strips.pairs):
        summed[pair] = given[pair] = 0.0
    for rank in range(len(bottleneck)):
        if strips.repeats[rank]:
            split_pairs(strips, rank, 1 / bottleneck[rank], summed, given, own)
        for strip in range(strips.first_strip[rank], strips.first_strip[rank + 1]):
            if not strips.repeats[rank]:
                find_due(strips, strip, 1 / bottleneck[rank], summed, given)
            grant(rates, strips, strip, given)


@helper
def find_bottlenecks(traffic: Traffic, order: Ints, load: Floats, bottleneck: Floats) -> None:
    """The seconds that each super-coflow needs."""
    longest = 0.0
    for rank in range(len(order)):
        for slot in range(traffic.first_slot[order[rank]], traffic.first_slot[order[rank] + 1]):
            link = traffic.slot_link[slot]
            load[link] += traffic.slot_load[slot]
            if load[link] > longest * traffic.capacity[link]:
                longest = load[link] / traffic.capacity[link]
        bottleneck[rank] = longest
    for j in order:
        for slot in range(traffic.first_slot[j], traffic.first_slot[j + 1]):
            load[traffic.slot_link[slot]] = 0.0


@helper
def find_due(strips: Strips, strip: int, pace: float, summed: Floats, given: Floats) -> None:
    """The super-coflow's rate on each pair of ports, less what earlier coflows got there."""
    (cell, _, count), pair = extent(strips, strip), strips.pair[strip]
    for k in range(count):
        left = strips.left[cell + k]
        both = summed[pair + k] = summed[pair + k] + left
        due = both * pace - given[pair + k]
        strips.rate[cell + k] = due if (left > 0) & (due > 0) else 0.0


@helper
def split_pairs(strips: Strips, rank: int, pace: float, summed: Floats, given: Floats, own: Floats) -> None:
    """`find_due` for a whole coflow, whose flows on the same pair split its rate by their bytes."""
    for stage in range(3):
        for strip in range(strips.first_strip[rank], strips.first_strip[rank + 1]):
            cell, _, count = extent(strips, strip)
            for k in range(count):
                pair, left = strips.pair[strip] + k, strips.left[cell + k]
                if stage == 0:
                    summed[pair] += left
                    own[pair] += left
                elif stage == 1:
                    due = max(summed[pair] * pace - given[pair], 0.0)
                    strips.rate[cell + k] = due * left / own[pair] if left > 0 else 0.0
                else:
                    own[pair] = 0.0


@helper
def grant(rates: Rates, strips: Strips, strip: int, given: Floats) -> None:
    """Each flow in turn gets what it is due, within the capacity that is free."""
    (cell, spoke, count), pair, hub = extent(strips, strip), strips.pair[strip], strips.hub[strip]
    rate, free, full = strips.rate, rates.free, rates.full
    if free[hub] <= full[hub]:
        for k in range(count):
            rate[cell + k] = 0.0
        return
    for k in range(count):
        room, due = free[spoke + k], rate[cell + k]
        room = room if room > full[spoke + k] else 0.0
        rate[cell + k] = due if due < room else room
    rest = free[hub] - total(rate, cell, count)
    if rest <= full[hub]:
        rest = free[hub]
        for k in range(count):
            rate[cell + k] = min(rate[cell + k], rest) if rest > full[hub] else 0.0
            rest -= rate[cell + k]
    free[hub] = rest
    for k in range(count):
        granted = rate[cell + k]
        free[spoke + k] -= granted
        given[pair + k] += granted
