"""Keeping stock TCP out of queues that it would overflow or starve in: when each flow may send, and how much.

TCP takes a starved queue for a dead path. It backs off, and is asleep when its turn comes. So a flow is held
until the order gives it a share of both its links, and gets a window that fits its queues.
"""

from __future__ import annotations

import math
from collections import Counter

from ...scheduler.fluid.paths import Network
from .entries import CoflowEntry, FlowEntry
from .planner import Planner

# The rest of a buffer is for the copies that TCP sends of packets that are only waiting.
BUFFER_SHARE = 2 / 3
LEAST_WINDOW_PACKETS = 4  # with fewer, a delayed acknowledgement stops the flow
# A flow that has had its turn for this long, and sent nothing, no longer keeps others from theirs.
ABSENT_S = 2.0
_FULL = 1e-6


def window(planner: Planner, entry: CoflowEntry, flow: FlowEntry) -> int:
    """The bytes that the flow should have under way at most, or 0 for no limit."""
    layout = planner.layout
    if not layout.buffer_packets or planner.kind == "none":
        return 0
    packets = BUFFER_SHARE * layout.buffer_packets / max(entry.width[link] for link in flow.links)
    packets = min(packets, layout.window_bytes / layout.mss or math.inf)
    return max(int(packets), LEAST_WINDOW_PACKETS) * layout.mss


def takes_turns(planner: Planner) -> bool:
    return bool(planner.layout.buffer_packets) and planner.kind == "order"


def is_held(planner: Planner, flow: FlowEntry) -> bool:
    return not (flow.cleared or flow.done) and flow.serial in planner.ledger.live and takes_turns(planner)


def clear_flows(planner: Planner, now: float) -> bool:
    """Let go the flows whose turn has come, for good. True if there were any."""
    if not takes_turns(planner):
        return False
    room = BUFFER_SHARE * (planner.layout.buffer_packets or 0) * planner.layout.mss
    network, cleared = Network(planner.ledger.fabric.capacity.tolist(), _FULL), False
    for entry in planner.order.values():
        queued: Counter[int] = Counter()
        sending = []
        for flow in sorted(entry.unfinished(), key=lambda flow: (not flow.cleared, -(flow.size or 0))):
            size = window(planner, entry, flow)
            has_turn = network.has_room(flow.links)
            fits = all(not queued[link] or queued[link] + size <= room for link in flow.links)
            if has_turn and fits and not flow.cleared:
                flow.cleared = cleared = True
            if not (has_turn and flow.cleared):
                flow.turn_at = math.inf
                continue
            flow.turn_at = min(flow.turn_at, max(now, entry.start))
            if now < max(flow.turn_at, flow.moved_at) + ABSENT_S:
                queued.update(dict.fromkeys(flow.links, size))
                sending.append(flow.links)
        network.share(sending)  # as TCP roughly does
    return cleared
