"""Max-min fair rates that are mended after a change, and not worked out afresh.

A *tier* is a set of flows that share, max-min, what the tiers above leave free. A *node* is one link of one
tier, and a *bundle* is flows between the same two nodes. Each node has a *level*, the most that a flow may
have there, which is infinite if the link has room to spare. A bundle is *held* by the lower of its two nodes,
and its flows send at that level. The rates are max-min fair once every finite level just fills its link.

A node that is out of balance takes the level that fills it, given those of its neighbours, and may so
unbalance them. In any order this ends at the exact rates: no node goes below the lowest true level, so that
node comes to rest, and then the next. Taking the lowest first, most nodes move once or not at all.

Flows are not touched as they send. A node's clock counts the bytes that each flow it holds has sent.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...support.arrays import Floats, Index, Ints
from ...support.heap import Heap, no_heap, pop, push
from ...support.jit import helper, unsigned

# As shares of a link's capacity.
NOISE = 4e-15  # a link that is this near to full is in balance
TIE = 1e-13  # levels this near to each other are equal
STALE = -1.0


class Levels(NamedTuple):
    """A node's edges are `first[node]:edges_end[node]`. Those up to `seats_end` are the bundles it holds."""

    # By node.
    capacity: Floats
    room: Floats  # what the tiers above leave free
    level: Floats
    held: Floats  # how many flows it holds
    taken: Floats  # the rates of its other flows, together
    top: Floats  # none of those rates is above this
    clock: Floats
    due: Floats  # the least `edge_due` of the bundles that it holds, or STALE
    first: Index
    seats_end: Index
    edges_end: Index
    queued: Index
    # By edge: each bundle, as seen from each of its nodes.
    edge_far: Index
    edge_tip: Index  # twice the bundle at one of its nodes, and 1 more at the other
    edge_flows: Floats
    edge_due: Floats  # where it is held: the reading of the clock at which its next flow ends
    edge_of: Index  # by tip
    waiting: Heap  # the nodes that wait for `balance`


def no_levels(capacity: Floats, degree: Ints) -> Levels:
    """Nodes with no bundle yet, and space for `degree` of them."""
    nodes, edges = len(capacity), int(degree.sum())
    first = (np.cumsum(degree) - degree).astype(np.uint32)
    return Levels(
        capacity=capacity,
        room=np.zeros(nodes),
        level=np.zeros(nodes),
        held=np.zeros(nodes),
        taken=np.zeros(nodes),
        top=np.zeros(nodes),
        clock=np.zeros(nodes),
        due=np.full(nodes, np.inf),
        first=first,
        seats_end=first.copy(),
        edges_end=first.copy(),
        queued=np.zeros(nodes, np.uint32),
        edge_far=np.zeros(edges, np.uint32),
        edge_tip=np.zeros(edges, np.uint32),
        edge_flows=np.zeros(edges),
        edge_due=np.zeros(edges),
        edge_of=np.zeros(edges, np.uint32),
        waiting=no_heap(nodes),
    )


@helper
def swap(net: Levels, one: int, other: int) -> None:
    net.edge_far[one], net.edge_far[other] = net.edge_far[other], net.edge_far[one]
    net.edge_tip[one], net.edge_tip[other] = net.edge_tip[other], net.edge_tip[one]
    net.edge_flows[one], net.edge_flows[other] = net.edge_flows[other], net.edge_flows[one]
    net.edge_due[one], net.edge_due[other] = net.edge_due[other], net.edge_due[one]
    net.edge_of[net.edge_tip[one]], net.edge_of[net.edge_tip[other]] = one, other


@helper
def twin(net: Levels, edge: int) -> int:
    """The same bundle, as seen from its other node."""
    return net.edge_of[unsigned(net.edge_tip[edge] ^ 1)]


@helper
def seat(net: Levels, node: int, edge: int, left: float) -> None:
    """Let a node hold a bundle whose next flow ends after `left` bytes."""
    far, flows = net.edge_far[edge], net.edge_flows[edge]
    net.edge_due[edge] = net.clock[node] + left
    net.due[node] = min(net.due[node], net.edge_due[edge])
    net.held[node] += flows
    net.taken[far] += flows * net.level[node]
    net.top[far] = max(net.top[far], net.level[node])
    swap(net, edge, net.seats_end[node])
    net.seats_end[node] += 1


@helper
def unseat(net: Levels, node: int, edge: int) -> float:
    """The reverse of `seat`, which returns `left`. The edge changes places with the last that was held."""
    due = net.edge_due[edge]
    net.held[node] -= net.edge_flows[edge]
    net.taken[net.edge_far[edge]] -= net.edge_flows[edge] * net.level[node]
    if due <= net.due[node]:
        net.due[node] = STALE
    net.seats_end[node] -= 1
    swap(net, edge, net.seats_end[node])
    return due - net.clock[node]


@helper
def hand_over(net: Levels, node: int, edge: int) -> None:
    """Pass a bundle that the node holds to its other node."""
    far, far_edge = net.edge_far[edge], twin(net, edge)
    seat(net, far, far_edge, unseat(net, node, edge))


@helper
def connect(net: Levels, bundle: int, source: int, sink: int, flows: float, left: float) -> None:
    """Add a bundle. The rates are wrong until its nodes have been through `check` and `balance`."""
    for node, far, tip in ((source, sink, 2 * bundle), (sink, source, 2 * bundle + 1)):
        edge = net.edges_end[node]
        net.edges_end[node] += 1
        net.edge_far[edge], net.edge_tip[edge], net.edge_flows[edge], net.edge_of[tip] = far, tip, flows, edge
    if net.level[sink] == net.level[source] == np.inf:
        net.level[sink] = net.top[sink]
    holder = source if net.level[source] < net.level[sink] else sink
    seat(net, holder, unsigned(net.edges_end[holder] - 1), left)


@helper
def disconnect(net: Levels, bundle: int) -> float:
    """The reverse of `connect`, which returns `left`."""
    edge, far_edge = net.edge_of[2 * bundle], net.edge_of[2 * bundle + 1]
    source, sink = net.edge_far[far_edge], net.edge_far[edge]
    left = 0.0
    for node, tip in ((source, 2 * bundle), (sink, 2 * bundle + 1)):
        if net.edge_of[tip] < net.seats_end[node]:
            left = unseat(net, node, net.edge_of[tip])
        net.edges_end[node] -= 1
        swap(net, net.edge_of[tip], net.edges_end[node])
    for node in (source, sink):
        if net.seats_end[node] == net.edges_end[node]:  # Rounding errors do not outlive their flows.
            net.taken[node] = net.top[node] = 0.0
    return left


@helper
def next_due(net: Levels, node: int) -> float:
    """The bytes that each flow held here sends before the first of them ends."""
    if net.due[node] == STALE:
        due = np.inf
        for edge in range(net.first[node], net.seats_end[node]):
            due = min(due, net.edge_due[edge])
        net.due[node] = due
    return net.due[node] - net.clock[node]


@helper
def reset_clock(net: Levels, node: int) -> None:
    """A clock that has run for long would round off a small flow that arrives."""
    clock = net.clock[node]
    if clock:
        for edge in range(net.first[node], net.seats_end[node]):
            net.edge_due[edge] -= clock
        net.clock[node], net.due[node] = 0.0, STALE


@helper
def load(net: Levels, node: int) -> float:
    """The rates of all the node's flows, together."""
    return net.taken[node] + (net.held[node] * net.level[node] if net.held[node] else 0.0)


@helper
def check(net: Levels, node: int) -> None:
    """Queue a node for `balance` if it needs that. One that has just filled up goes first."""
    if net.queued[node]:
        return
    room, level = net.room[node], net.level[node]
    if level == np.inf:
        if room and net.taken[node] <= room + TIE * net.capacity[node]:
            return
    elif abs(room - net.taken[node] - net.held[node] * level) <= NOISE * net.capacity[node]:
        return
    net.queued[node] = 1
    push(net.waiting, node, level if room and level < np.inf else 0.0)


@helper
def balance(net: Levels) -> None:
    """Mend the levels, starting from the nodes that `check` has queued."""
    while net.waiting.size[0]:
        node = pop(net.waiting)
        net.queued[node] = 0
        room, held, tie = net.room[node], net.held[node], TIE * net.capacity[node]
        # Most often it keeps the bundles that it has.
        level = max(room - net.taken[node], 0.0) / held if held else 0.0
        if held and level >= net.top[node] - tie and set_level(net, node, level) >= level - tie:
            continue
        regroup(net, node, water_level(net, node, level if held else net.top[node]) if room else 0.0)


@helper
def set_level(net: Levels, node: int, level: float) -> float:
    """Returns the lowest level at the far end of the bundles that the node holds."""
    change, lowest = level - net.level[node] if net.held[node] else 0.0, np.inf
    net.level[node] = level
    for edge in range(net.first[node], net.seats_end[node]):
        far = net.edge_far[edge]
        net.taken[far] += net.edge_flows[edge] * change
        net.top[far] = max(net.top[far], level)
        lowest = min(lowest, net.level[far])
        check(net, far)
    return lowest


@helper
def water_level(net: Levels, node: int, level: float) -> float:
    """The level that fills the node, by Newton's method: from any guess it lands below, and then rises."""
    room, before = net.room[node], np.inf
    is_guess = True
    while True:
        taken, rising, top = 0.0, 0.0, 0.0
        for edge in range(net.first[node], net.edges_end[node]):
            flows, far_level = net.edge_flows[edge], net.level[net.edge_far[edge]]
            if far_level >= level:
                rising += flows
            else:
                taken, top = taken + flows * far_level, max(top, far_level)
        if rising >= before:
            return level
        if rising:
            level, before = (room - taken) / rising, np.inf if is_guess else rising
            is_guess = False
        elif is_guess and taken > room + TIE * net.capacity[node]:
            level = top
        else:
            return np.inf


@helper
def regroup(net: Levels, node: int, level: float) -> None:
    """Set a node's level, where bundles may pass between it and its neighbours."""
    for edge in range(int(net.seats_end[node]) - 1, int(net.first[node]) - 1, -1):
        far = net.edge_far[edge]
        if net.level[far] < level:
            hand_over(net, node, unsigned(edge))
            check(net, far)
    set_level(net, node, level)
    taken, top = 0.0, 0.0
    for edge in range(net.seats_end[node], net.edges_end[node]):
        far = net.edge_far[edge]
        if net.level[far] > level:
            hand_over(net, far, twin(net, unsigned(edge)))
            check(net, far)
        else:
            taken, top = taken + net.edge_flows[edge] * net.level[far], max(top, net.level[far])
    net.taken[node], net.top[node] = taken, top
