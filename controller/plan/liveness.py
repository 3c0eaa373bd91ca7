"""What the counters say about flows whose `done` never comes, and about jobs that have gone.

Packets are counted as they enter the switch, before its queues. A starved flow is therefore as quiet as
one that has ended, even with all its bytes counted: silence means something only if nothing is ahead.
Where a size is absent, outrun or doubted, nothing says that the end is near, so only a long silence does.
"""

from __future__ import annotations

from collections.abc import Callable

from ..schema import limits
from .entries import CoflowEntry, FlowEntry
from .planner import Planner


def review(
    planner: Planner, now: float, quiet_s: float, expire_s: float, held: Callable[[FlowEntry], bool]
) -> tuple[list[FlowEntry], list[CoflowEntry]]:
    """The flows that have ended, and the coflows that have expired. `held`: whether we keep one waiting."""
    recently = now - quiet_s
    running = [entry for entry in planner.order.values() if entry.start <= now]
    counted = [flow for entry in running for flow in entry.flows if flow.packets and not flow.done]
    best_moving: dict[int, int] = {}  # the best class that has traffic, by link
    for flow in counted:
        if flow.moved_at > recently:
            for link, rank in zip(flow.links, planner.classes_of(flow), strict=True):
                best_moving[link] = min(rank, best_moving.get(link, rank))

    def starved(flow: FlowEntry) -> bool:
        ranks = zip(flow.links, planner.classes_of(flow), strict=True)
        return held(flow) or any(best_moving.get(link, rank) < rank for link, rank in ranks)

    # Where queues drop, copies are counted too, and a sender may be asleep before it sends what was lost.
    long_ago = now - max(quiet_s, expire_s / 2)
    ended_before = long_ago if planner.layout.buffer_packets else recently
    ended, live = [], planner.ledger.live
    for flow in counted:
        if flow.sent < (size := int(flow.size or 0)):
            continue
        is_trusted = planner.beliefs.trusts(live[flow.serial], flow)
        # Within its margin it may yet be outrunning, with its window stuck in a class that it had before.
        may_go_on = flow.sent > size + planner.layout.mss and not best_moving.keys().isdisjoint(flow.links)
        if later := planner.sharers(flow)[1:]:  # what moves now is the next flow's, so it never falls silent
            if is_trusted or live[later[0].serial].start <= long_ago:
                ended.append(flow)
        elif starved(flow):
            flow.starved_at = now
        elif max(flow.moved_at, flow.starved_at) <= (
            ended_before if is_trusted and not may_go_on else long_ago
        ):
            ended.append(flow)

    expired = []
    for entry in running:
        # Looking only at those that are well on their way to expiry keeps a review of thousands cheap.
        idle_s = now - entry.alive_at
        if idle_s > expire_s / 4 and any(map(starved, entry.unfinished())):
            entry.alive_at = now
        elif idle_s > max(expire_s, 2 * quiet_s):
            expired.append(entry)
    unstarted = (entry for entry in planner.ledger.live.values() if not entry.has_start)
    return ended, expired + [entry for entry in unstarted if now - entry.clock > limits.MAX_START_OFFSET_S]
