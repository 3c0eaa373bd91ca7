"""How long a link failed to send packets that were waiting for it.

Stock TCP leaves links idle by itself, so an unfinished flow proves nothing about the emulator. A packet in a
queue does. What came in and has not gone out is either waiting or dropped, and only a full queue drops. So a
count that never rises above one buffer is never more than what really waits.
"""

from __future__ import annotations

import numpy as np

from ....scheduler.support.arrays import Floats, Ints
from ....topologies.spec import BURST_SECONDS
from .evidence import Evidence
from .packets import Packets


def shortfall(came: Floats, left: Floats, room: Floats, busy: Floats, tick: float, slack: float) -> Floats:
    """By tick, the seconds that a link lost. `came`, `left` and `room` are packets, and `busy` is seconds.

    A link may send `slack` seconds ahead, and later give that back at no cost.
    """
    lost, queued, ahead = [], 0.0, slack / 2
    for arrivals, departures, most, seconds in zip(
        *(a.tolist() for a in (came, left, room, busy)), strict=True
    ):
        never_empty = min(queued, most) - departures > 0.5
        queued = max(min(queued + arrivals, most) - departures, 0.0)
        ahead += seconds - tick * never_empty
        lost.append(max(-ahead, 0.0))
        ahead = min(max(ahead, 0.0), slack)
    return np.array(lost)


def lost_seconds(run: Evidence, packets: Packets, link: int, flow: int | None = None) -> Floats:
    """By tick from the census's first, the time that `link` lost.

    With `flow`, only packets of that flow's class and better ones count, so time given to others is lost too.
    """
    spec, ticks = run.scaled.spec, int(packets.ticks.max(initial=0)) + 1
    came, left = packets.rows_into(link), packets.rows_out_of(link)
    room = np.full(ticks, spec.buffer or np.inf, dtype=np.float64)
    if flow is not None:
        side = link // packets.ports
        own = packets.wanted_class(np.full(ticks, run.timings.tcp_port[flow]), packets.time_of(ticks), side)
        room[1:][np.diff(own) < 0] = 0  # it is promoted, so what has waited so far may now be behind it
        wanted = packets.wanted_class(packets.tcp_port[left], packets.time[left], side)
        # In doubt, a packet is counted as it leaves and not as it comes.
        came = came[packets.worst_class(came, side) <= own[packets.ticks[came]]]
        left = left[np.minimum(wanted, packets.mark[left]) <= own[packets.ticks[left]]]

    def by_tick(rows: Ints, amounts: Floats) -> Floats:
        return np.bincount(packets.ticks[rows], amounts, ticks).astype(np.float64)

    def count(rows: Ints) -> Floats:
        return by_tick(
            rows, (packets.frame_bytes[rows] - packets.payload[rows]) / (spec.frame_bytes - spec.mss)
        )

    slack = 2 * (max(BURST_SECONDS, spec.frame_bytes / packets.wire_rate[link]) + packets.tick)
    return shortfall(
        count(came), count(left), room, by_tick(left, packets.seconds[left]), packets.tick, slack
    )


def lost_while_unfinished(run: Evidence, packets: Packets, lost: Floats, flow: int) -> float:
    sent = run.scaled.sent
    first, last = packets.tick_at(sent.release[sent.owner[flow]]), packets.tick_at(run.timings.ended[flow])
    return float(lost[first : last + 1].sum())
