"""The event loop under max-min sharing. `levels` has the terms, and mends the rates after each event.

The levels are kept from plan to plan, so an arrival or a new order is one more change to mend.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..grouping import distinct
from ..jit import Kernel, helper, unsigned
from ..model import Floats, Index, Ints
from ..ties import TOLERANCE
from .levels import Levels, balance, check, connect, disconnect, load, next_due, no_levels, reset_clock
from .lines import any_ended
from .traffic import Traffic, advance, end_flow, has_ended, note_progress

ROUNDING = 1e-15  # of a clock's reading


class Shares(NamedTuple):
    """Where the traffic is in its `Levels`.

    If all coflows are one tier `together`, a node is a link and a bundle is a pair of ports. The `left` of
    a flow is then brought up to date only when another joins or leaves its bundle. Otherwise each coflow is
    a tier, a node is a slot, and a bundle is one flow.
    """

    together: bool
    # By coflow.
    is_admitted: Index
    age: Floats  # as the plan starts
    # By bundle.
    least: Floats  # the least `traffic.left` of its flows
    last: Index  # its last live flow, plus 1
    # By flow.
    bundle: Index
    before: Index  # the live flow before it in the bundle, plus 1
    # The flows of each slot, for `watch_all`.
    slot_last: Index
    in_before: Index
    out_before: Index
    # The nodes of the plan, tier by tier.
    node: Index
    above: Index  # the same link in the nearest tier above, or the node itself
    place: Index  # by link: where it is last among them


def no_shares(traffic: Traffic, *, together: bool) -> tuple[Shares, Levels]:
    flows, slots, links = len(traffic.size), len(traffic.slot_link), len(traffic.capacity)
    if together:
        pairs, bundle = distinct(traffic.ingress.astype(np.int64) * links + traffic.egress, links * links)
        capacity, sides = traffic.capacity, np.divmod(pairs, links)
    else:
        bundle = np.arange(flows)
        capacity, sides = traffic.capacity[traffic.slot_link], (traffic.in_slot, traffic.out_slot)
    nodes, bundles = len(capacity), len(sides[0])
    shares = Shares(
        together=together,
        is_admitted=np.zeros(len(traffic.live), np.uint32),
        age=np.zeros(len(traffic.live)),
        least=np.zeros(bundles),
        last=np.zeros(bundles, np.uint32),
        bundle=bundle.astype(np.uint32),
        before=np.zeros(flows, np.uint32),
        slot_last=np.zeros(slots, np.uint32),
        in_before=np.zeros(flows, np.uint32),
        out_before=np.zeros(flows, np.uint32),
        node=np.zeros(nodes, np.uint32),
        above=np.zeros(nodes, np.uint32),
        place=np.zeros(links, np.uint32),
    )
    degree = np.bincount(sides[0], minlength=nodes) + np.bincount(sides[1], minlength=nodes)
    return shares, no_levels(capacity, degree)


@Kernel
def share_links(
    traffic: Traffic,
    shares: Shares,
    net: Levels,
    quota: Floats,
    order: Ints,
    guards: Ints,
    age: Floats,
    horizon: float,
) -> float:
    """`Engine.follow`, under FAIR or SHARED, until one of the `guards` has ended."""
    count = 1 if shares.together else len(order)
    # Tier t has `shares.node[first[t]:first[t + 1]]`, of which `sending[sends[t]:sends[t + 1]]` hold a flow.
    first, sends = np.zeros(count + 1, np.uint32), np.zeros(count + 1, np.uint32)
    list_nodes(traffic, shares, order, first)
    sending, speed = np.empty(first[count], np.uint32), np.zeros(count)
    crumb = 0.0
    for rank in range(len(order)):
        j = order[rank]
        if not shares.is_admitted[j]:
            admit(traffic, shares, net, j)
        shares.age[j], crumb = age[rank], max(crumb, traffic.crumb[j])

    now, changed, lapsed = 0.0, 0, False
    while not lapsed:
        for tier in range(changed, count):
            fill(shares, net, first[tier], first[tier + 1])
            sends[tier + 1], speed[tier] = sends[tier], 0.0
            for k in range(first[tier], first[tier + 1]):
                node = shares.node[k]
                if net.held[node] and net.level[node]:
                    sending[sends[tier + 1]] = node
                    sends[tier + 1] += 1
                    speed[tier] += net.held[node] * net.level[node]
            if not shares.together:
                watch_tier(traffic, net, order[tier])
        if shares.together:
            watch_all(traffic, shares, net, order, first[count])

        step = np.inf
        for k in range(sends[count]):
            step = min(step, next_due(net, sending[k]) / net.level[sending[k]])
        if step == np.inf:
            break
        for tier in range(len(quota)):
            if speed[tier] * step >= quota[tier]:
                step, lapsed = quota[tier] / speed[tier], True
        step, now, is_over = advance(now, step, horizon)
        lapsed |= is_over
        for tier in range(len(quota)):
            quota[tier] -= speed[tier] * step
            lapsed |= quota[tier] <= speed[tier] * step * TOLERANCE

        changed = count
        for tier in range(count):
            for k in range(sends[tier], sends[tier + 1]):
                node = sending[k]
                net.clock[node] += net.level[node] * step
            for k in range(sends[tier], sends[tier + 1]):
                node = sending[k]
                near = crumb + net.clock[node] * ROUNDING
                if next_due(net, node) <= near:
                    end_flows(traffic, shares, net, node, near, now)
                    changed = min(changed, tier)
        lapsed |= any_ended(traffic, guards)

    for k in range(first[count]):
        node = shares.node[k]
        reset_clock(net, node)
        if not shares.together:  # The next plan depends on what is left.
            for edge in range(net.first[node], net.seats_end[node]):
                flow = unsigned(net.edge_tip[edge] >> 1)
                traffic.left[flow] = shares.least[flow] = net.edge_due[edge]
    return now


@helper
def list_nodes(traffic: Traffic, shares: Shares, order: Ints, first: Index) -> None:
    count = 0
    for rank in range(len(order)):
        for slot in range(traffic.first_slot[order[rank]], traffic.first_slot[order[rank] + 1]):
            link = traffic.slot_link[slot]
            place = shares.place[link]
            above = shares.node[place]
            is_listed = place < count and (above if shares.together else traffic.slot_link[above]) == link
            if traffic.slot_live[slot] and not (is_listed and shares.together):
                node = link if shares.together else unsigned(slot)
                shares.node[count], shares.above[count] = node, above if is_listed else node
                shares.place[link] = count
                count += 1
        first[1 if shares.together else rank + 1] = count


@helper
def admit(traffic: Traffic, shares: Shares, net: Levels, j: int) -> None:
    shares.is_admitted[j] = 1
    for index in range(traffic.offsets[j], traffic.offsets[j + 1]):
        flow = unsigned(index)
        if traffic.left[flow] > 0:
            bundle, source, sink = shares.bundle[flow], traffic.in_slot[flow], traffic.out_slot[flow]
            if shares.together:
                shares.in_before[flow] = shares.slot_last[source]
                shares.out_before[flow] = shares.slot_last[sink]
                shares.slot_last[source] = shares.slot_last[sink] = flow
                source, sink = traffic.ingress[flow], traffic.egress[flow]
            flows, least = 0.0, np.inf
            if shares.last[bundle]:
                flows, least = update(traffic, shares, bundle, disconnect(net, bundle), -np.inf, 0.0)
            shares.before[flow], shares.last[bundle] = shares.last[bundle], flow + 1
            shares.least[bundle] = min(least, traffic.left[flow])
            connect(net, bundle, source, sink, flows + 1, shares.least[bundle])


@helper
def fill(shares: Shares, net: Levels, start: int, stop: int) -> None:
    """Let one tier share out what those above it now leave free."""
    for k in range(start, stop):
        node, above = shares.node[k], shares.above[k]
        room = net.capacity[node] if above == node else net.room[above] - load(net, above)
        net.room[node] = room if room > net.capacity[node] * TOLERANCE else 0.0
        check(net, node)
    balance(net)


@helper
def end_flows(traffic: Traffic, shares: Shares, net: Levels, node: int, near: float, now: float) -> None:
    """Look for flows that have ended in the node's bundles that are `near` bytes from an end."""
    for edge in range(int(net.seats_end[node]) - 1, int(net.first[node]) - 1, -1):
        if net.edge_due[edge] - net.clock[node] <= near:
            bundle, far = unsigned(net.edge_tip[edge] >> 1), net.edge_far[edge]
            rest = disconnect(net, bundle)
            flows, least = update(traffic, shares, bundle, rest, net.clock[node] * ROUNDING, now)
            if flows:
                connect(net, bundle, far, node, flows, least)


@helper
def update(
    traffic: Traffic, shares: Shares, bundle: int, rest: float, rounding: float, now: float
) -> tuple[float, float]:
    """Set what a bundle's flows have left, if the least is `rest`, and drop those that have ended.

    Returns how many stay, and the least that they have left.
    """
    flows, least, member = 0.0, np.inf, shares.last[bundle]
    shares.last[bundle] = 0
    while member:
        flow = unsigned(member - 1)
        member = shares.before[flow]
        left = traffic.left[flow] = (traffic.left[flow] - shares.least[bundle]) + rest
        if has_ended(traffic, flow, left - rounding):
            end_flow(traffic, flow, shares.age[traffic.owner[flow]] + now)
        else:
            shares.before[flow], shares.last[bundle] = shares.last[bundle], flow + 1
            flows, least = flows + 1, min(least, left)
    shares.least[bundle] = least
    return flows, least


@helper
def watch_tier(traffic: Traffic, net: Levels, j: int) -> None:
    """Note the static progress of a coflow that is a tier."""
    if traffic.progress[j] > 0:
        for slot in range(traffic.first_slot[j], traffic.first_slot[j + 1]):
            traffic.slot_rate[slot] = load(net, unsigned(slot))
        note_progress(traffic, j, 0.0)


@helper
def watch_all(traffic: Traffic, shares: Shares, net: Levels, order: Ints, nodes: int) -> None:
    """The same for coflows that share a tier. A slot's flows are added up only if a floor is not enough."""
    ports = len(traffic.capacity) // 2
    lowest_in, lowest_out = np.inf, np.inf
    for k in range(nodes):
        link = shares.node[k]
        if net.held[link] and link < ports:
            lowest_in = min(lowest_in, net.level[link])
        elif net.held[link]:
            lowest_out = min(lowest_out, net.level[link])
    for j in order:
        if not traffic.live[j]:
            continue
        least = traffic.progress[j]
        for slot in range(traffic.first_slot[j], traffic.first_slot[j + 1]):
            live, link = traffic.slot_live[slot], traffic.slot_link[slot]
            level, is_ingress = net.level[link], link < ports
            floor = min(level, lowest_out if is_ingress else lowest_in)
            if not live or live * floor >= least * traffic.slot_demand[slot] * (1 - 1e-12):
                continue
            rate, flow = 0.0, shares.slot_last[slot]
            while live:
                if traffic.left[flow] > 0:
                    far = traffic.egress[flow] if is_ingress else traffic.ingress[flow]
                    rate += min(level, net.level[far])
                    live -= 1
                flow = shares.in_before[flow] if is_ingress else shares.out_before[flow]
            least = min(least, rate / traffic.slot_demand[slot])
        traffic.progress[j] = least
