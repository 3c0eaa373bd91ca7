"""The event loop for the rules under which an event changes every rate, so it sweeps all live flows.

Such a rule gives first rates that depend on the bytes left, and then a backfill shares out the rest.
"""

from __future__ import annotations

import numpy as np

from ..support.arrays import Floats, Ints
from ..support.jit import Kernel, helper
from .allocation import EQUAL, FAIR, SHARED, SUPER, Rates, free_links, uses_few_links
from .progress import Guarantee, equal_paces, keep_pace, shortest_first, speed_up
from .sharing.filling import Filling, fill_up, forget
from .strips import Strips, add_to_links, extent, move_to_slots
from .super_coflows import find_bottlenecks, super_coflow_rates
from .traffic import Traffic, advance, end_flow, has_ended, measure, note_progress


@Kernel
def sweep(
    traffic: Traffic,
    rates: Rates,
    filling: Filling,
    by_link: Floats,
    strips: Strips,
    rule: int,
    backfill: int,
    floor: Guarantee,
    hold: float,
    order: Ints,
    age: Floats,
    horizon: float,
) -> float:
    """`Engine.follow`, under SUPER, EQUAL or FLEXIBLE. `strips` is left with the last rates.

    It lapses once a quarter of the flows have ended, to be laid out again. `by_link` is scratch, which is
    all 0 before and after. Rates are held for at least `hold` seconds, unless a coflow ends.
    """
    few, flows, ended = uses_few_links(traffic, order), 0, 0
    summed, given, own = np.empty(strips.pairs), np.empty(strips.pairs), np.zeros(strips.pairs)
    bottleneck, pace, turns = np.empty(len(order)), np.empty(len(order)), np.arange(len(order))
    for j in order:
        measure(traffic, j)
        flows += traffic.live[j]

    now, lapsed = 0.0, False
    while not lapsed:
        free_links(traffic, rates, order, few)
        if rule == SUPER:
            find_bottlenecks(traffic, order, by_link, bottleneck)
            super_coflow_rates(rates, strips, bottleneck, summed, given, own)
        else:
            equal_paces(traffic, rates, order, floor, by_link, bottleneck, pace)
            if rule != EQUAL:
                shortest_first(bottleneck, turns)
                for turn in range(len(order)):
                    pace[turns[turn]] += speed_up(traffic, rates, order[turns[turn]])

        step, gets_more = np.inf, False
        for turn in range(len(order)):
            rank = int(turns[turn])
            j = order[rank]
            if rule != SUPER:
                keep_pace(strips, rank, pace[rank])
            if backfill == FAIR or (backfill == SHARED and turn == 0):
                first, stop = (rank, rank + 1) if backfill == FAIR else (0, len(order))
                gets_more = fill_up(traffic, rates, filling, order, first, stop)
            is_watched = traffic.progress[j] > 0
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
        if step < hold:
            step = min(hold, next_coflow_end(strips))
        step, now, lapsed = advance(now, step, horizon)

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
def next_coflow_end(strips: Strips) -> float:
    first, starts = np.inf, strips.first_strip
    for rank in range(len(starts) - 1):
        last = 0.0
        for cell in range(strips.first_cell[starts[rank]], strips.first_cell[starts[rank + 1]]):
            if strips.left[cell] > 0:
                last = max(last, strips.left[cell] / strips.rate[cell] if strips.rate[cell] > 0 else np.inf)
        first = min(first, last)
    return first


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
            end_flow(traffic, flow, finish + min(strips.left[cell] / strips.rate[cell], 0.0))
            forget(traffic, filling, flow)
            strips.left[cell] = 0.0
            ended += 1
    return ended
