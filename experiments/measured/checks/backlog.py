"""How long a link failed to send packets that it had been given.

Stock TCP leaves links idle by itself, so a waiting flow proves nothing about the emulator. The packets that
reached a link's queues do: they are played into a perfect link with one buffer, which sends no more than the
real one must.
"""

from __future__ import annotations

import numpy as np

from ....scheduler.model import Floats
from ....topologies.spec import BURST_SECONDS
from .evidence import Evidence
from .packets import Packets


def shortfall(arrived: Floats, sent: Floats, tick: float, buffer: float, slack: float) -> Floats:
    """By tick, the time that a link lost. All is in seconds of the link's time.

    A link may be `slack` ahead of the perfect one, and later give that back at no cost.
    """
    lost, queued, ahead = [], 0.0, slack / 2
    for came, went in zip(arrived.tolist(), sent.tolist(), strict=True):
        due = min(queued + came, tick)
        queued = min(queued + came - due, buffer)
        ahead += went - due
        lost.append(max(-ahead, 0.0))
        ahead = min(max(ahead, 0.0), slack)
    return np.array(lost)


def lost_seconds(run: Evidence, packets: Packets, link: int, flow: int | None = None) -> Floats:
    """By tick from the census's first, the time that `link` lost.

    With `flow`, only packets of that flow's class and better ones count, so time given to others is lost too.
    """
    spec, side = run.scaled.spec, link // packets.ports
    ticks, counted = int(packets.ticks.max(initial=0)) + 1, []
    for rows, has_left in ((packets.rows_into(link), False), (packets.rows_out_of(link), True)):
        seconds = packets.frame_bytes[rows] / packets.wire_rate[link]
        if flow is not None:
            time = packets.time[rows]
            own = packets.wanted_class(np.full(len(rows), run.timings.tcp_port[flow]), time, side)
            theirs = packets.wanted_class(packets.tcp_port[rows], time, side)
            if has_left:  # it may have come in before its flow was demoted
                theirs = np.minimum(theirs, np.where(packets.mark[rows], packets.mark[rows], theirs))
            seconds = seconds * (theirs <= own)
        counted.append(np.bincount(packets.ticks[rows], seconds, ticks).astype(np.float64))
    packet = spec.frame_bytes / packets.wire_rate[link]
    slack = 2 * (max(BURST_SECONDS, packet) + packets.tick)
    return shortfall(counted[0], counted[1], packets.tick, (spec.buffer or np.inf) * packet, slack)


def lost_while_unfinished(run: Evidence, packets: Packets, lost: Floats, flow: int) -> float:
    sent = run.scaled.sent
    first, last = packets.tick_at(sent.release[sent.owner[flow]]), packets.tick_at(run.timings.ended[flow])
    return float(lost[first : last + 1].sum())
