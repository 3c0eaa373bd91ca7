"""The event loop under MADD, where each coflow in turn goes at the pace of its slowest link.

A pace drains all of a coflow's flows in proportion, so it shrinks their *unit*, and not each of them:
`left` and `slot_load` are in that unit. Only the flows that get capacity on top of the pace are visited.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..support.arrays import Floats, Index, Ints
from ..support.jit import Kernel, helper, unsigned
from ..support.tolerance import TOLERANCE
from .allocation import Rates, free_links, no_rates, serve, take, uses_few_links, watch
from .replay import ENDED, Script, replay
from .traffic import WORD, Traffic, advance, end_flow, has_ended, measure

ROUNDING = 1e-14


class Paces(NamedTuple):
    """By rank in the order."""

    pace: Floats  # bytes per second, for each unit that a flow has left
    unit: Floats
    slowest: Index  # the slot that last set the pace, or stopped it, which is the likeliest next time
    is_measured: Index  # `slot_load` is kept up to date only while the coflow has a pace
    first: Index  # where its flows start in the `Rates`


def no_paces(traffic: Traffic, order: Ints) -> Paces:
    count = len(order)
    return Paces(
        np.zeros(count),
        np.ones(count),
        traffic.first_slot[order],
        np.zeros(count, np.uint32),
        np.zeros(count + 1, np.uint32),
    )


def madd_rates(traffic: Traffic, order: Ints) -> Floats:
    """The rate of every flow, now. `traffic` must be newly built."""
    rates, paces = no_rates(traffic), no_paces(traffic, order)
    count = _allocate.sized(10 * len(traffic.size))(traffic, rates, paces, order)
    pace = np.zeros(len(traffic.live))
    pace[order] = paces.pace
    rate = pace[traffic.owner] * traffic.left
    rate[rates.flow[:count]] += rates.rate[:count]
    return rate


@Kernel
def _allocate(traffic: Traffic, rates: Rates, paces: Paces, order: Ints) -> int:
    for rank in range(len(order)):
        paces.pace[rank] = set_pace(traffic, rates, paces, rank, order[rank])
    count = 0
    for j in order:
        count = serve(traffic, rates, j, traffic.first_row[j], count)
    return count


@Kernel
def follow_madd(
    traffic: Traffic, rates: Rates, script: Script, paces: Paces, order: Ints, age: Floats, horizon: float
) -> float:
    """`Engine.follow`, under MADD."""
    few = uses_few_links(traffic, order)
    now, is_new, lapsed = 0.0, True, False
    while not lapsed:
        free_links(traffic, rates, order, few)
        step = np.inf
        for rank in range(len(order)):
            paces.pace[rank] = set_pace(traffic, rates, paces, rank, order[rank])
            if paces.pace[rank]:
                step = min(step, paces.unit[rank] / paces.pace[rank])
        replay(traffic, rates, script, order, paces.first, is_new)
        is_new = False
        for rank in range(len(order)):
            j = order[rank]
            if traffic.progress[j] > 0:
                watch(traffic, rates, j, paces.first[rank], paces.first[rank + 1], paces.pace[rank])
            step = next_end(traffic, rates, paces, rank, step)
        if step == np.inf:
            break
        step, now, lapsed = advance(now, step, horizon)
        for rank in range(len(order)):
            send(traffic, rates, script, paces, rank, order[rank], step, age[rank] + now)
            lapsed |= traffic.live[order[rank]] == 0

    for rank in range(len(order)):
        if paces.unit[rank] != 1.0:
            for flow in range(traffic.offsets[order[rank]], traffic.offsets[order[rank] + 1]):
                traffic.left[unsigned(flow)] *= paces.unit[rank]
    return now


@helper
def set_pace(traffic: Traffic, rates: Rates, paces: Paces, rank: int, j: int) -> float:
    """Take the capacity for the coflow's pace, which is 0 if one of its links is full."""
    if not traffic.live[j] or is_stopped(traffic, rates, paces.slowest[rank]):
        return 0.0
    free, full, load = rates.free, rates.full, traffic.slot_load
    start, stop = traffic.first_slot[j], traffic.first_slot[j + 1]
    is_guess = paces.is_measured[rank] and load[paces.slowest[rank]] > 0
    while True:
        if not is_guess:
            for slot in range(start, stop):
                if is_stopped(traffic, rates, slot):
                    paces.slowest[rank] = slot
                    return 0.0
            if not paces.is_measured[rank]:
                measure(traffic, j)
                paces.is_measured[rank] = 1
            pace = np.inf
            for slot in range(start, stop):
                if load[slot] > 0 and pace * load[slot] > free[traffic.slot_link[slot]]:
                    pace, paces.slowest[rank] = free[traffic.slot_link[slot]] / load[slot], slot
            if pace == np.inf:  # Its loads are lost in rounding.
                paces.is_measured[rank] = 0
                continue
        pace = free[traffic.slot_link[paces.slowest[rank]]] / load[paces.slowest[rank]]
        fits = stop
        for slot in range(start, stop):
            link = traffic.slot_link[slot]
            rest = free[link] - pace * load[slot]
            if rest > full[link]:
                free[link] = rest
            elif (
                is_guess
                and traffic.slot_live[slot]
                and (rest < -ROUNDING * free[link] or free[link] <= full[link])
            ):
                fits = unsigned(slot)
                break
            else:
                take(rates, link, pace * load[slot])
        if fits == stop:
            return pace
        for slot in range(start, fits):
            give_back(rates, traffic.slot_link[slot], pace * load[slot])
        is_guess = False


@helper
def give_back(rates: Rates, link: int, rate: float) -> None:
    rates.free[link] += rate
    rates.open[unsigned(link // WORD)] |= int(rates.free[link] > rates.full[link]) << int(link % WORD)


@helper
def is_stopped(traffic: Traffic, rates: Rates, slot: int) -> bool:
    link = traffic.slot_link[slot]
    return rates.free[link] <= rates.full[link] and traffic.slot_live[slot] > 0


@helper
def next_end(traffic: Traffic, rates: Rates, paces: Paces, rank: int, step: float) -> float:
    """The seconds until one of the coflow's flows ends ahead of the others, if that is before `step`."""
    pace, unit = paces.pace[rank], paces.unit[rank]
    for k in range(paces.first[rank], paces.first[rank + 1]):
        left = traffic.left[rates.flow[k]]
        rate = rates.rate[k] + pace * left
        if left * unit < step * rate:
            step = left * unit / rate
    return step


@helper
def send(
    traffic: Traffic,
    rates: Rates,
    script: Script,
    paces: Paces,
    rank: int,
    j: int,
    step: float,
    finish: float,
) -> None:
    unit = paces.unit[rank] - paces.pace[rank] * step
    if unit <= TOLERANCE:
        for flow in range(traffic.offsets[j], traffic.offsets[j + 1]):
            if traffic.left[flow] > 0:
                end_flow(traffic, flow, finish)
        return
    paces.unit[rank] = unit
    start, stop, has_pace = paces.first[rank], paces.first[rank + 1], paces.pace[rank] > 0
    if start < stop and not has_pace:
        paces.is_measured[rank] = 0
    seconds, near = step / unit, 2 * traffic.crumb[j] / unit
    for k in range(start, stop):
        flow = rates.flow[k]
        before = traffic.left[flow]
        left = traffic.left[flow] = before - rates.rate[k] * seconds
        if left <= near and has_ended(traffic, flow, left * unit):
            end_flow(traffic, flow, finish)
            script.fills[k] |= ENDED
            for slot in (traffic.in_slot[flow], traffic.out_slot[flow]):
                traffic.slot_load[slot] = traffic.slot_load[slot] - before if traffic.slot_live[slot] else 0.0
        elif has_pace:
            traffic.slot_load[traffic.in_slot[flow]] -= before - left
            traffic.slot_load[traffic.out_slot[flow]] -= before - left
