"""The event loop under the greedy allocation."""

from __future__ import annotations

import numpy as np

from ..support.arrays import Floats, Ints
from ..support.jit import Kernel, helper, unsigned
from .allocation import Rates, free_links, serve, take, uses_few_links, watch
from .lines import any_ended
from .traffic import Traffic, advance, end_flow, has_ended, spend, within


@Kernel
def follow_greedy(
    traffic: Traffic, rates: Rates, quota: Floats, order: Ints, guards: Ints, age: Floats, horizon: float
) -> float:
    """`Engine.follow`, under GREEDY, until one of the `guards` has ended.

    A flow's end changes nothing ahead of it. So the first `kept` flows keep their rates, and the work starts
    at coflow `order[changed]`, from its `row` on.
    """
    few = uses_few_links(traffic, order)
    first = np.zeros(len(order) + 1, np.uint32)  # by rank: where the coflow's flows start in `rates`
    speed, now, kept, changed, row = np.zeros(len(quota)), 0.0, 0, 0, 0
    while now < horizon:
        free_links(traffic, rates, order, few)
        for k in range(kept):
            take(rates, traffic.ingress[rates.flow[k]], rates.rate[k])
            take(rates, traffic.egress[rates.flow[k]], rates.rate[k])
        count = kept
        for rank in range(changed, len(order)):
            j = order[rank]
            if traffic.live[j]:
                start = unsigned(max(row if rank == changed else 0, traffic.first_row[j]))
                count = serve(traffic, rates, j, start, count)
                # Under strict priority most coflows soon stall on some link, and need no more watching.
                if traffic.progress[j] > 0:
                    watch(traffic, rates, j, first[rank], unsigned(count), 0.0)
            first[rank + 1] = count

        step = next_end(traffic, rates, count)
        if step == np.inf:
            break
        for rank in range(len(quota)):
            speed[rank] = 0.0
            for k in range(first[rank], first[rank + 1]):
                speed[rank] += rates.rate[k]
        step, now, _ = advance(now, within(quota, speed, step), horizon)
        is_spent = spend(quota, speed, step)

        kept, changed, rank = count, len(order), 0
        for k in range(count):
            flow = rates.flow[k]
            left = traffic.left[flow] = traffic.left[flow] - rates.rate[k] * step
            if has_ended(traffic, flow, left):
                while first[rank + 1] <= k:
                    rank += 1
                end_flow(traffic, flow, age[rank] + now)
                if k < kept:
                    kept, changed, row = k, rank, traffic.run_row[traffic.run[flow]]
        if is_spent or any_ended(traffic, guards):
            break
    return now


@helper
def next_end(traffic: Traffic, rates: Rates, count: int) -> float:
    step = np.inf
    for k in range(count):
        if traffic.left[rates.flow[k]] < step * rates.rate[k]:
            step = traffic.left[rates.flow[k]] / rates.rate[k]
    return step
