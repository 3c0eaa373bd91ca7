"""Was the schedule applied? The packets are held against what the controller decided."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, partial

import numpy as np

from ....scheduler.support.arrays import Floats
from ...testbed.messages import OPENING_BYTES
from .backlog import lost_seconds, lost_while_unfinished
from .evidence import HANDS_OFF, QUIETER, Evidence, Reading, once
from .packets import Packets
from .stalls import worst_wait

# Shares of a link are taken over this long, and over at least this many packets.
_SPAN_SECONDS, _SPAN_PACKETS = 0.05, 4


def own_rule(run: Evidence) -> Reading:
    packets, sent = run.require_packets(), run.scaled.sent
    ours, is_right = packets.on_link & (packets.flow >= 0), packets.rightly_marked()
    # Copies that TCP sent again would make up for missing bytes, so wrong ones count too, up to its end.
    is_early = packets.time + packets.tick < run.timings.ended[packets.flow]
    right, wrong = np.zeros((2, 2, len(sent.size)))
    for total, rows in ((right, ours & is_right), (wrong, ours & ~is_right & is_early)):
        np.add.at(total, (packets.place[rows] // packets.ports, packets.flow[rows]), packets.payload[rows])
    missed = np.clip(np.maximum(sent.size - right, wrong).max(axis=0) - OPENING_BYTES, 0, sent.size)
    share = 100 * np.bincount(sent.owner, missed) / sent.volume
    cause = f"{share.max():.0f}% of {run.culprit(share)} did not cross its links under its own rule"
    return missed_rules(run, share.max(), cause)


def missed_rules(run: Evidence, share: float, cause: str) -> Reading:
    """Bytes of a registered flow that its rule did not take, with the reason."""
    if rules := run.require_packets().audit.foreign_rules:
        why = f"the switch has a rule that is not the controller's: {rules[0][:200]}"
        remedy = "remove that rule with `ovs-ofctl del-flows`, or give it a priority below 29998"
    elif run.controller.lost_switch:
        why, remedy = "the switch was not connected to the controller", HANDS_OFF
    elif run.controller.restarts:
        why, remedy = "the controller was restarting", HANDS_OFF
    elif run.controller.counted.get("table_repairs_total"):
        why, remedy = "the rule was deleted or changed", HANDS_OFF
    else:
        return Reading(share, f"{cause}: the rule came late", QUIETER)
    return Reading(share, f"{cause}: {why}", remedy, "meddling")


def own_queue(run: Evidence) -> Reading:
    """Each queue must have counted at least what the packets were marked for."""
    packets = run.require_packets()
    counted = np.array(packets.audit.queue_bytes, dtype=np.float64)
    if run.kind == "rates":  # at ingress, class 1 is then the flows' rate-limited queues
        counted[: packets.ports, 1] = counted[: packets.ports, -1]
    rows = packets.on_link & (packets.mark > 0) & (packets.payload > 0)
    marked = np.zeros_like(counted)
    queue = np.minimum(packets.mark[rows], counted.shape[1] - 1)
    np.add.at(marked, (packets.place[rows], queue), packets.frame_bytes[rows])
    share = 100 * np.maximum(marked - counted, 0).sum(axis=1) / np.maximum(marked.sum(axis=1), 1)
    link = run.scaled.spec.fabric.link_name(int(share.argmax()))
    cause = f"{share.max():.0f}% of the bytes on {link} did not go through the queue of their class"
    return Reading(share.max(), cause, HANDS_OFF)


def priority(run: Evidence) -> Reading:
    share = 100 * overtaken_seconds(run) / run.cct
    cause = f"{run.culprit(share)} waited {share.max():.0f}% of its time while a worse class used its links"
    return worst_wait(run, share, cause, f"{run.advice.longer}; {QUIETER}")


@once
def overtaken_seconds(run: Evidence) -> Floats:
    waits = _overtaken_on_links_seconds if run.scaled.spec.is_ideal else _overtaken_in_queues_seconds
    return np.array(list(waits(run, run.require_packets())))


def _overtaken_on_links_seconds(run: Evidence, packets: Packets) -> Iterator[float]:
    """For each coflow, how long its last flow was held up by flows that the controller had put behind it.

    Under strict priority, one of a flow's two links is always full of its own class and better ones.
    What the busier link carries beyond that is time lost to a worse class, whatever mark it carried.
    """
    sent, spec = run.scaled.sent, run.scaled.spec
    side = packets.place // spec.ports % 2
    their_class = packets.wanted_class(packets.tcp_port, packets.time, side)
    for release, flow in zip(sent.release, run.last_flow, strict=True):
        links, end = [sent.src[flow], spec.ports + sent.dst[flow]], run.timings.ended[flow]
        span = max(_SPAN_SECONDS, _SPAN_PACKETS * spec.mss / spec.fabric.capacity[links].min())
        span = np.ceil(span / packets.tick) * packets.tick
        edges = release + span * np.arange(int((end - release) / span) + 2)
        busy, rightly_busy = np.zeros((2, 2, len(edges) - 1))
        for at, link in enumerate(links):
            rows = packets.rows_on(link, release, end)
            time, seconds = packets.time[rows], packets.seconds[rows]
            own_class = packets.wanted_class(np.full(len(time), run.timings.tcp_port[flow]), time, at)
            busy[at] = seconds_between(edges, time, seconds)
            rightly_busy[at] = seconds_between(edges, time, seconds * (their_class[rows] <= own_class))
        yield float((busy.max(axis=0) - rightly_busy.max(axis=0)).sum())


def seconds_between(edges: Floats, time: Floats, seconds: Floats) -> Floats:
    """How long a link was busy in each span, with packets that left at `time` and took `seconds`.

    A packet that straddles an edge is split. Counted whole, two full links would seem to differ by a packet
    in many spans, and on slow links that adds up to a tenth of the time.
    """
    return np.diff(np.interp(edges, np.append(edges[0], time), np.append(0, np.cumsum(seconds))))


def _overtaken_in_queues_seconds(run: Evidence, packets: Packets) -> Iterator[float]:
    """The same for stock TCP, which may give up its turn: only time in which better packets waited counts."""
    sent, idle = run.scaled.sent, cache(partial(lost_seconds, run, packets))
    for flow in run.last_flow.tolist():
        links = int(sent.src[flow]), int(packets.ports + sent.dst[flow])
        lost = (lost_seconds(run, packets, link, flow) - idle(link) for link in links)
        yield max(0.0, *(lost_while_unfinished(run, packets, one, flow) for one in lost))


def unscheduled_traffic(run: Evidence) -> Reading:
    """Traffic that no job registered goes ahead of every coflow."""
    packets = run.require_packets()
    sent, ports = run.scaled.sent, packets.ports
    total = np.append(0, np.cumsum(packets.seconds * ((packets.flow < 0) & ~packets.has_rule)))
    taken: Floats = np.zeros(len(sent))
    for j, (release, cct) in enumerate(zip(sent.release, run.cct, strict=True)):
        flows = slice(sent.offsets[j], sent.offsets[j + 1])
        for link in {*sent.src[flows], *(ports + sent.dst[flows])}:
            rows = packets.rows_on(link, release, release + cct)
            taken[j] = max(taken[j], total[rows.stop] - total[rows.start])
    share = 100 * taken / run.cct
    cause = f"traffic that no job registered took {share.max():.0f}% of a link from {run.culprit(share)}"
    return Reading(share.max(), cause, "stop what was started by hand on the hosts")


def altered_queues(run: Evidence) -> Reading:
    fault = run.seen.queue_fault
    cause = f"the fabric changed during the run: {fault}"
    return Reading(fault is not None, cause, HANDS_OFF)
