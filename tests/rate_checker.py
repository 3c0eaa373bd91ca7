"""Follows a rate scheduler in plain Python, and confirms that its rates fit the links and deliver every byte.

Of the package it uses only `Backlog`, in which the scheduler must be asked.
"""

from collections import defaultdict
from math import inf

import numpy as np

from cofair.scheduler import Backlog

ROUNDING = 1e-9  # relative


class Unsound(Exception):
    pass


def checked_slowdowns(workload, session, phi="plain"):
    """Each coflow's slowdown under the rates that `session` gives at each arrival and each flow's end."""
    coflows, fabric = workload.coflows(), workload.fabric
    capacity = [*fabric.ingress, *fabric.egress]

    def on_links(flows):
        total = [0.0] * len(capacity)
        for src, dst, amount in flows:
            total[src] += amount
            total[fabric.ports + dst] += amount
        return total

    alone = [
        max(load / rate for load, rate in zip(on_links(c.flows), capacity, strict=True)) for c in coflows
    ]
    factor = [sum(flow.size for flow in c.flows) if phi == "volume" else 1.0 for c in coflows]
    unsent = {
        (j, k): flow.size
        for j in sorted(range(len(coflows)), key=lambda j: coflows[j].release)
        for k, flow in enumerate(coflows[j].flows)
        if flow.size
    }
    now, ended = 0.0, {}
    while unsent:
        present = defaultdict(list)
        for (j, k), left in unsent.items():
            if coflows[j].release <= now:
                present[j].append((*coflows[j].flows[k][:2], left))
        flows = [flow for own in present.values() for flow in own]
        rates = []
        if flows:
            arrays = np.cumsum([0, *map(len, present.values())]), *map(np.array, zip(*flows, strict=True))
            columns = [(coflows[j].release, alone[j], factor[j], coflows[j].weight) for j in present]
            loads = [on_links(own) for own in present.values()]
            backlog = Backlog(capacity, loads, *zip(*columns, strict=True), now, lambda arrays=arrays: arrays)
            rates = session.rates([coflows[j].id for j in present], backlog).tolist()
        if len(rates) != len(flows) or not all(rate >= 0 for rate in rates):
            raise Unsound(f"at {now} s, not every flow has a rate of at least 0")
        sending = [(src, dst, rate) for (src, dst, _), rate in zip(flows, rates, strict=True)]
        for link, rate in enumerate(on_links(sending)):
            if rate > capacity[link] * (1 + ROUNDING):
                raise Unsound(f"at {now} s, link {link} is given {rate} of {capacity[link]}")

        step = min((flow[2] / rate for flow, rate in zip(flows, rates, strict=True) if rate), default=inf)
        arrival = min((c.release for c in coflows if c.release > now), default=inf)
        if min(step, arrival) == inf:
            raise Unsound(f"at {now} s, {len(unsent)} flows have bytes left and none is sent")
        step, now = (step, now + step) if now + step < arrival else (arrival - now, arrival)
        for (j, k), rate in zip(list(unsent), rates, strict=False):  # those present come first
            unsent[j, k] -= rate * step
            if unsent[j, k] <= coflows[j].flows[k].size * ROUNDING:
                del unsent[j, k]
                ended[j] = now
    return np.array([factor[j] * (ended[j] - c.release) / alone[j] for j, c in enumerate(coflows)])
