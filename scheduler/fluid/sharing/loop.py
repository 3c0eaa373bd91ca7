"""The event loop under max-min sharing. `levels` has the terms, and mends the rates after each event.

The levels are kept from plan to plan, so an arrival or a new order is one more change to mend.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...support.arrays import Floats, Index, Ints
from ...support.grouping import distinct
from ...support.jit import Kernel, helper, unsigned
from ...support.tolerance import TOLERANCE
from ..lines import any_ended
from ..traffic import Traffic, advance, end_flow, has_ended, note_progress, spend, within
from .levels import Levels, balance, check, connect, disconnect, load, next_due, no_levels, reset_clock
from .watching import Watch, no_watch, watch_all, watch_closely, watch_flow

ROUNDING = 1e-15  # of a clock's reading


class Shares(NamedTuple):
    """Where the traffic is in its `Levels`.

    If all coflows are one tier `together`, a node is a link and a bundle is a pair of ports. Otherwise each
    coflow is a tier, a node is a slot, and a bundle is one flow.

    A bundle's live flows are a chain, in which each is its number plus 1. The one with the least left is its
    head, and the `Levels` know how much that is. Their `traffic.left` is as it was when a flow last joined
    them, so it tells only how much more the others have.
    """

    together: bool
    # By coflow.
    is_admitted: Index
    age: Floats  # as the plan starts
    # By bundle.
    head: Index
    # By flow.
    bundle: Index
    behind: Index
    # The nodes of the plan, tier by tier.
    node: Index
    above: Index  # the same link in the nearest tier above, or the node itself
    place: Index  # by link: where it is last among them


def no_shares(traffic: Traffic, *, together: bool) -> tuple[Shares, Levels, Watch]:
    flows, links = len(traffic.size), len(traffic.capacity)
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
        head=np.zeros(bundles, np.uint32),
        bundle=bundle.astype(np.uint32),
        behind=np.zeros(flows, np.uint32),
        node=np.zeros(nodes, np.uint32),
        above=np.zeros(nodes, np.uint32),
        place=np.zeros(links, np.uint32),
    )
    degree = np.bincount(sides[0], minlength=nodes) + np.bincount(sides[1], minlength=nodes)
    return shares, no_levels(capacity, degree), no_watch(traffic)


@Kernel
def share_links(
    traffic: Traffic,
    shares: Shares,
    net: Levels,
    watch: Watch,
    quota: Floats,
    payer: Ints,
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
    spending, crumb, joining = np.zeros(len(quota)), 0.0, 0
    for rank in range(len(order)):
        j = order[rank]
        joining += 0 if shares.is_admitted[j] else traffic.live[j]
        shares.age[j], crumb = age[rank], max(crumb, traffic.crumb[j])
    new = np.empty(joining, np.int64)
    list_new_flows(traffic, shares, watch, order, new)
    if shares.together:
        new = new[np.argsort(-traffic.left[new], kind="mergesort")]
    for k in range(joining):
        admit(traffic, shares, net, unsigned(new[k]))

    links, watched = shares.node[: first[count]], order.copy()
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
            watched = watched[: watch_all(traffic, watch, net, watched, links, now == 0)]

        step = np.inf
        for k in range(sends[count]):
            step = min(step, next_due(net, sending[k]) / net.level[sending[k]])
        if step == np.inf:
            break
        for tier in range(len(quota)):  # A payer ranks at or above those who spend its quota.
            spending[tier] = 0.0
            spending[payer[tier]] += speed[tier]
        step, now, lapsed = advance(now, within(quota, spending, step), horizon)
        lapsed |= spend(quota, spending, step)

        changed = count
        for tier in range(count):
            for k in range(sends[tier], sends[tier + 1]):
                node = sending[k]
                net.clock[node] += net.level[node] * step
            for k in range(sends[tier], sends[tier + 1]):
                node = sending[k]
                near = crumb + net.clock[node] * ROUNDING
                if next_due(net, node) <= near:
                    end_flows(traffic, shares, net, watch, node, near, now)
                    changed = min(changed, tier)
        lapsed |= any_ended(traffic, guards)

    for k in range(first[count]):
        node = shares.node[k]
        reset_clock(net, node)
        if not shares.together:  # The next plan depends on what is left.
            for edge in range(net.first[node], net.seats_end[node]):
                traffic.left[unsigned(net.edge_tip[edge] >> 1)] = net.edge_due[edge]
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
def list_new_flows(traffic: Traffic, shares: Shares, watch: Watch, order: Ints, new: Ints) -> None:
    count = 0
    for j in order:
        if not shares.is_admitted[j]:
            shares.is_admitted[j] = 1
            for flow in range(traffic.offsets[j], traffic.offsets[j + 1]):
                if traffic.left[flow] > 0:
                    watch_flow(traffic, watch, unsigned(flow))
                    new[count] = flow
                    count += 1


@helper
def admit(traffic: Traffic, shares: Shares, net: Levels, flow: int) -> None:
    """Put a flow in its bundle, which is quickest if no other there has less left."""
    bundle, source, sink = shares.bundle[flow], traffic.in_slot[flow], traffic.out_slot[flow]
    if shares.together:
        source, sink = traffic.ingress[flow], traffic.egress[flow]
    flows, member = 0.0, shares.head[bundle]
    if member:
        flows, rest = net.edge_flows[net.edge_of[2 * bundle]], disconnect(net, bundle)
        least = traffic.left[member - 1]
        while member and rest != least:  # What they have sent would round off a small newcomer.
            traffic.left[member - 1] = (traffic.left[member - 1] - least) + rest
            member = shares.behind[member - 1]
    ahead, member = unsigned(0), shares.head[bundle]
    while member and traffic.left[member - 1] < traffic.left[flow]:
        ahead, member = member, shares.behind[member - 1]
    shares.behind[flow] = member
    follow(shares, bundle, ahead, unsigned(flow + 1))
    connect(net, bundle, source, sink, flows + 1, traffic.left[shares.head[bundle] - 1])


@helper
def follow(shares: Shares, bundle: int, ahead: int, member: int) -> None:
    """Link a member of a bundle's chain to the one `ahead` of it, or with none make it the head."""
    if ahead:
        shares.behind[ahead - 1] = member
    else:
        shares.head[bundle] = member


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
def end_flows(
    traffic: Traffic, shares: Shares, net: Levels, watch: Watch, node: int, near: float, now: float
) -> None:
    """Look for flows that have ended among those that the node holds, within `near` bytes of an end."""
    rounding = net.clock[node] * ROUNDING
    for edge in range(int(net.seats_end[node]) - 1, int(net.first[node]) - 1, -1):
        if net.edge_due[edge] - net.clock[node] > near:
            continue
        bundle, far, flows = unsigned(net.edge_tip[edge] >> 1), net.edge_far[edge], net.edge_flows[edge]
        ahead, member = unsigned(0), shares.head[bundle]
        rest, least = disconnect(net, bundle), traffic.left[member - 1]
        while member:
            flow = unsigned(member - 1)
            left = (traffic.left[flow] - least) + rest
            if left > near:
                break
            if has_ended(traffic, flow, left - rounding):
                end_flow(traffic, flow, shares.age[traffic.owner[flow]] + now)
                watch_closely(watch, traffic.owner[flow])
                follow(shares, bundle, ahead, shares.behind[flow])
                flows -= 1
            else:
                ahead = member
            member = shares.behind[flow]
        if flows:
            connect(net, bundle, far, node, flows, (traffic.left[shares.head[bundle] - 1] - least) + rest)


@helper
def watch_tier(traffic: Traffic, net: Levels, j: int) -> None:
    """Note the static progress of a coflow that is a tier."""
    if traffic.progress[j] > 0:
        for slot in range(traffic.first_slot[j], traffic.first_slot[j + 1]):
            traffic.slot_rate[slot] = load(net, unsigned(slot))
        note_progress(traffic, j, 0.0)
