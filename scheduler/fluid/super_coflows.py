"""The event loop under Utopia's rates, which `policies.utopia` defines.

Each rate depends on the bytes left of every coflow ahead, so an event changes them all.
"""

from __future__ import annotations

import numpy as np

from ..jit import Kernel, helper
from ..model import Floats, Ints
from .allocation import Rates, free_links, uses_few_links
from .filling import Filling, fill_up, forget
from .strips import Strips, add_to_links, extent, move_to_slots, total
from .traffic import Traffic, end_flow, has_ended, measure, note_progress


@Kernel
def follow_super_coflows(
    traffic: Traffic,
    rates: Rates,
    filling: Filling,
    by_link: Floats,
    strips: Strips,
    order: Ints,
    age: Floats,
    horizon: float,
) -> float:
    """`Engine.follow`, under SUPER. It lapses once a quarter of the flows have ended, to be laid out again.

    `by_link` is scratch, which is all 0 before and after.
    """
    few, flows, ended = uses_few_links(traffic, order), 0, 0
    # By pair of ports: the bytes of the super-coflow, the rates given so far, and the bytes of one coflow.
    summed, given, own = np.empty(strips.pairs), np.empty(strips.pairs), np.zeros(strips.pairs)
    bottleneck = np.empty(len(order))
    for j in order:
        measure(traffic, j)
        flows += traffic.live[j]

    now, lapsed = 0.0, False
    while not lapsed:
        free_links(traffic, rates, order, few)
        find_bottlenecks(traffic, order, by_link, bottleneck)
        for pair in range(strips.pairs):
            summed[pair] = given[pair] = 0.0
        for rank in range(len(order)):
            if strips.repeats[rank]:
                split_pairs(strips, rank, 1 / bottleneck[rank], summed, given, own)
            for strip in range(strips.first_strip[rank], strips.first_strip[rank + 1]):
                if not strips.repeats[rank]:
                    find_due(strips, strip, 1 / bottleneck[rank], summed, given)
                grant(rates, strips, strip, given)

        step = np.inf
        for rank in range(len(order)):
            j = order[rank]
            gets_more, is_watched = fill_up(traffic, rates, filling, j), traffic.progress[j] > 0
            for strip in range(strips.first_strip[rank], strips.first_strip[rank + 1]):
                if gets_more:
                    top_up(strips, strip, filling.level)
                if is_watched:
                    add_to_links(strips, strip, strips.rate, by_link)
                step = next_end(strips, strip, step)
            if is_watched:
                move_to_slots(traffic, j, by_link, traffic.slot_rate)
                note_progress(traffic, j, 0.0)
        if step == np.inf:
            break
        if now + step >= horizon:
            step, now, lapsed = horizon - now, horizon, True
        else:
            now += step

        for rank in range(len(order)):
            j = order[rank]
            for strip in range(strips.first_strip[rank], strips.first_strip[rank + 1]):
                if send(strips, strip, step, traffic.crumb[j]):
                    ended += end_flows(traffic, filling, strips, strip, age[rank] + now)
                add_to_links(strips, strip, strips.left, by_link)
            move_to_slots(traffic, j, by_link, traffic.slot_load)
            lapsed |= traffic.live[j] == 0 or 4 * ended > flows + 100

    for cell in range(len(strips.left)):
        if strips.left[cell] > 0:
            traffic.left[strips.flow[cell]] = strips.left[cell]
    return now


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


@helper
def top_up(strips: Strips, strip: int, level: Floats) -> None:
    (cell, spoke, count), most = extent(strips, strip), level[strips.hub[strip]]
    if most:
        for k in range(count):
            extra = level[spoke + k]
            extra = extra if extra < most else most
            strips.rate[cell + k] += extra if strips.left[cell + k] > 0 else 0.0


@helper
def next_end(strips: Strips, strip: int, step: float) -> float:
    """The seconds until one of the strip's flows ends, if that is before `step`."""
    cell, _, count = extent(strips, strip)
    sooner, limit = 0, min(step, 1e200)
    for k in range(count):
        sooner += strips.left[cell + k] < limit * strips.rate[cell + k]
    if sooner:
        for k in range(count):
            if strips.left[cell + k] < limit * strips.rate[cell + k]:
                step = limit = strips.left[cell + k] / strips.rate[cell + k]
    return step


@helper
def send(strips: Strips, strip: int, step: float, crumb: float) -> bool:
    """Returns whether a flow may have ended."""
    cell, _, count = extent(strips, strip)
    near = 0
    for k in range(count):
        rate = strips.rate[cell + k]
        left = strips.left[cell + k] = strips.left[cell + k] - rate * step
        near += (left <= crumb) & (rate > 0)
    return near > 0


@helper
def end_flows(traffic: Traffic, filling: Filling, strips: Strips, strip: int, finish: float) -> int:
    ended = 0
    for cell in range(strips.first_cell[strip], strips.first_cell[strip + 1]):
        flow = strips.flow[cell]
        if strips.rate[cell] > 0 and has_ended(traffic, flow, strips.left[cell]):
            end_flow(traffic, flow, finish)
            forget(traffic, filling, flow)
            strips.left[cell] = 0.0
            ended += 1
    return ended
