"""The schedule of a measured run, from the packets that left the switch."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ...scheduler.run.schedule import Recorder, Schedule
from ...scheduler.support.arrays import Mask
from .checks.evidence import Evidence

FEWEST_TICKS, EVEN_INTERVALS = 2, 200


def schedule_of(run: Evidence, admitted: Mask) -> Schedule | None:
    """A flow's rate on a link is its payload there in an interval, over the part of that in which it lived.

    `run` holds only the coflows that were `admitted`.
    """
    packets, sent, timings = run.packets, run.scaled.sent, run.timings
    if packets is None:
        return None
    release, ended = sent.release[sent.owner], timings.ended
    zero = float(packets.time_of(1)[0]) - packets.tick / 2
    first, last = (((times - zero) // packets.tick).astype(np.int64) for times in (release, ended))
    is_data = packets.ticks >= first[packets.flow]  # iperf sends a few bytes as it connects
    rows = np.flatnonzero(packets.on_link & (packets.flow >= 0) & is_data)
    flow = packets.flow[rows]
    cell = packets.place[rows] // packets.ports * len(release) + flow  # by side, then by flow
    # Rates jump as a flow comes or goes, so each such tick is an interval of its own.
    every = max(math.ceil((last.max() - first.min()) / EVEN_INTERVALS), FEWEST_TICKS)
    edges = np.unique(np.r_[first.min() : last.max() : every, first, first + 1, last, last + 1])
    interval = np.searchsorted(edges, np.minimum(packets.ticks[rows], last[flow]), "right") - 1

    recorder = Recorder(sent, is_ranked=False)
    for k, (opens, closes) in enumerate(pairwise(zero + edges * packets.tick)):
        start, end = np.maximum(opens, release), np.minimum(closes, ended)
        live = np.flatnonzero((sent.size > 0) & (start < end))
        payload = np.bincount(cell[interval == k], packets.payload[rows[interval == k]], 2 * len(release))
        start, end = start[live], end[live]
        rate = np.rint(payload.reshape(2, -1)[:, live] / (end - start))
        recorder.send(start - recorder.origin, live, rate)
    sending = np.flatnonzero(sent.size > 0)
    recorder.end(ended[sending] - recorder.origin, sending)
    schedule = recorder.finish()
    return schedule and replace(schedule, coflow=np.flatnonzero(admitted)[schedule.coflow])
