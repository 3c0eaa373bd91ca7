"""The event loop of the fluid model: rates are constant until a flow ends, and are then set again."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..jit import Kernel, helper
from ..model import Floats, Ints
from ..ties import TOLERANCE
from .allocation import GREEDY, MADD, SHARED, Rates, allocate, no_rates
from .levels import Levels
from .sharing import Shares, no_shares, share_links
from .traffic import Traffic, end_flow, has_ended, measure, note_progress


class Plan(NamedTuple):
    """Coflows in priority order, and the rule of `allocation` that turns the order into rates."""

    order: Ints
    rule: int
    quota: Floats | None = None  # beside `order`: a FAIR plan lapses when a coflow has sent this many bytes


class Engine:
    """Moves one `Traffic` on, plan by plan. All its plans must have the same rule."""

    def __init__(self, traffic: Traffic) -> None:
        self.traffic = traffic
        self._shares: tuple[Shares, Levels] | None = None

    @cached_property
    def _rates(self) -> Rates:
        return no_rates(self.traffic)

    def follow(self, plan: Plan, age: Floats, horizon: float) -> float:
        """Follow a plan for `horizon` seconds, or until it lapses or all is sent. Returns the seconds taken.

        `age` is the time since the release of each coflow in the plan. A MADD plan lapses when a coflow ends.
        """
        traffic, horizon = self.traffic, float(horizon)
        flows = int(traffic.live[plan.order].sum())
        work = 3 * flows * (flows if horizon == np.inf else flows**0.5) + 20
        if plan.rule in (GREEDY, MADD):
            return float(_follow.sized(work)(traffic, self._rates, plan.order, plan.rule, age, horizon))
        self._shares = self._shares or no_shares(traffic, together=plan.rule == SHARED)
        quota = np.zeros(0) if plan.quota is None else plan.quota.copy()
        return float(share_links.sized(work)(traffic, *self._shares, plan.order, quota, age, horizon))


def seconds_at_worst(work: float, rule: int) -> float:
    """A generous guess at how long `follow` takes, where `work` is flows times (flows + links)."""
    return work * (2e-8 if (_follow if rule in (GREEDY, MADD) else share_links).ready else 5e-6)


@Kernel
def _follow(traffic: Traffic, rates: Rates, order: Ints, rule: int, age: Floats, horizon: float) -> float:
    rank_of = np.empty(len(traffic.live), np.int64)
    # MADD drains all of a coflow's flows in proportion, so it shrinks their unit, and not each of them.
    unit = np.empty(len(traffic.live))
    for rank in range(len(order)):
        rank_of[order[rank]], unit[order[rank]] = rank, 1.0
        if rule == MADD:
            measure(traffic, order[rank])

    now, kept, rank, row = 0.0, 0, 0, 0
    lapsed = False
    while not lapsed:
        count = allocate(traffic, rates, order, rule, kept, rank, row)
        watch_progress(traffic, rates, order, count)
        if rule == MADD:
            step = next_end_with_madd(traffic, rates, order, count, unit)
        else:
            step = next_end(traffic, rates, count)
        if step == np.inf:
            break
        if now + step >= horizon:
            step, now, lapsed = horizon - now, horizon, True
        else:
            now += step

        if rule == MADD:
            lapsed |= send_with_madd(traffic, rates, order, count, unit, step, age, rank_of, now)
            continue
        first = send(traffic, rates, count, step, age, rank_of, now)
        if first < count:
            j = traffic.owner[rates.flow[first]]
            kept, rank, row = first, rank_of[j], traffic.run_row[traffic.run[rates.flow[first]]]

    for j in order:
        if unit[j] != 1.0:
            for flow in range(traffic.offsets[j], traffic.offsets[j + 1]):
                traffic.left[flow] *= unit[j]
    return now


@helper
def watch_progress(traffic: Traffic, rates: Rates, order: Ints, count: int) -> None:
    """Under strict priority most coflows soon stall on some link, and then need no more watching."""
    watched = False
    for j in order:
        watched |= traffic.progress[j] > 0 and traffic.live[j] > 0
    if not watched:
        return
    for k in range(count):
        flow = rates.flow[k]
        if traffic.progress[traffic.owner[flow]] > 0:
            traffic.slot_rate[traffic.in_slot[flow]] += rates.rate[k]
            traffic.slot_rate[traffic.out_slot[flow]] += rates.rate[k]
    for j in order:
        if traffic.progress[j] > 0 and traffic.live[j]:
            note_progress(traffic, j, rates.pace[j])


@helper
def next_end(traffic: Traffic, rates: Rates, count: int) -> float:
    step = np.inf
    for k in range(count):
        if traffic.left[rates.flow[k]] < step * rates.rate[k]:
            step = traffic.left[rates.flow[k]] / rates.rate[k]
    return step


@helper
def send(
    traffic: Traffic, rates: Rates, count: int, step: float, age: Floats, rank_of: Ints, now: float
) -> int:
    """Send for `step` seconds, and return the place in `rates` of the first flow that has ended."""
    first = count
    for k in range(count):
        flow = rates.flow[k]
        left = traffic.left[flow] - rates.rate[k] * step
        traffic.left[flow] = left
        if has_ended(traffic, flow, left):
            end_flow(traffic, flow, age[rank_of[traffic.owner[flow]]] + now)
            first = min(first, k)
    return first


@helper
def next_end_with_madd(traffic: Traffic, rates: Rates, order: Ints, count: int, unit: Floats) -> float:
    """Here `left` and `slot_load` are in the coflow's unit, and `pace` is bytes per second for each unit."""
    step = np.inf
    for j in order:
        if rates.pace[j] > 0:
            step = min(step, unit[j] / rates.pace[j])
    for k in range(count):
        flow = rates.flow[k]
        j, left = traffic.owner[flow], traffic.left[flow]
        rate = rates.rate[k] + rates.pace[j] * left
        if left * unit[j] < step * rate:
            step = left * unit[j] / rate
    return step


@helper
def send_with_madd(
    traffic: Traffic,
    rates: Rates,
    order: Ints,
    count: int,
    unit: Floats,
    step: float,
    age: Floats,
    rank_of: Ints,
    now: float,
) -> bool:
    """Send for `step` seconds, and return whether a coflow has ended."""
    departure = False
    for j in order:
        shrunk = unit[j] - rates.pace[j] * step
        if shrunk > TOLERANCE:
            unit[j] = shrunk
            continue
        departure = True
        for flow in range(traffic.offsets[j], traffic.offsets[j + 1]):
            if traffic.left[flow] > 0:
                end_flow(traffic, flow, age[rank_of[j]] + now)
    for k in range(count):
        flow = rates.flow[k]
        j, before = traffic.owner[flow], traffic.left[flow]
        if before > 0:
            left = before - rates.rate[k] * step / unit[j]
            traffic.left[flow] = left
            if has_ended(traffic, flow, left * unit[j]):
                end_flow(traffic, flow, age[rank_of[j]] + now)
                left = 0.0
                departure |= traffic.live[j] == 0
            for slot in (traffic.in_slot[flow], traffic.out_slot[flow]):
                traffic.slot_load[slot] -= before - left
                if not left and not traffic.slot_live[slot]:
                    traffic.slot_load[slot] = 0.0
    return departure


def plan_rates(traffic: Traffic, plan: Plan) -> Floats:
    """The rate of every flow under a GREEDY or MADD plan, now. `traffic` must be newly built."""
    rates = no_rates(traffic)
    count = _allocate.sized(len(traffic.capacity) + 4 * len(traffic.size))(
        traffic, rates, plan.order, plan.rule
    )
    rate = rates.pace[traffic.owner] * traffic.left
    rate[rates.flow[:count]] += rates.rate[:count]
    return rate


@Kernel
def _allocate(traffic: Traffic, rates: Rates, order: Ints, rule: int) -> int:
    return allocate(traffic, rates, order, rule, 0, 0, 0)


@Kernel
def hold_rates(
    traffic: Traffic, coflows: Ints, flows: Ints, rate: Floats, age: Floats, shortest: float, horizon: float
) -> tuple[float, bool]:
    """Send `flows`, the live ones of `coflows`, at given rates until one ends or for `horizon` seconds.

    Rates are held for at least `shortest` seconds, unless a coflow ends. Returns the seconds taken, and
    whether the rates were valid: none negative, and no link above its capacity.
    """
    used = np.zeros(len(traffic.capacity))
    first_flow, first_coflow, k = np.inf, np.inf, 0
    for j in coflows:
        slowest = 0.0
        for _ in range(traffic.live[j]):
            flow = flows[k]
            if not rate[k] >= 0:
                return 0.0, False
            used[traffic.ingress[flow]] += rate[k]
            used[traffic.egress[flow]] += rate[k]
            traffic.slot_rate[traffic.in_slot[flow]] += rate[k]
            traffic.slot_rate[traffic.out_slot[flow]] += rate[k]
            seconds = traffic.left[flow] / rate[k] if rate[k] > 0 else np.inf
            first_flow, slowest = min(first_flow, seconds), max(slowest, seconds)
            k += 1
        first_coflow = min(first_coflow, slowest)
        note_progress(traffic, j, 0.0)
    for link in range(len(used)):
        if used[link] > traffic.capacity[link] * (1 + 1e-6):
            return 0.0, False
    step = min(max(first_flow, shortest), first_coflow, horizon)
    if step == np.inf:
        return step, True
    k = 0
    for row in range(len(coflows)):
        for _ in range(traffic.live[coflows[row]]):
            flow, before = flows[k], traffic.left[flows[k]]
            traffic.left[flow] = before - rate[k] * step
            if has_ended(traffic, flow, traffic.left[flow]):
                end_flow(traffic, flow, age[row] + min(step, before / rate[k]))
            k += 1
    return step, True
