"""Telling a sender that stalled from a switch that held its packets back.

Under the ideal transport an unfinished flow always has a window in the switch, whatever its class or rate.
If it has nothing there, and the switch is not sitting on its acknowledgements, then its host did not send.
"""

from __future__ import annotations

import numpy as np

from ....scheduler.support.arrays import Floats
from .evidence import QUIETER, Evidence, Reading, once


def switch_late_seconds(run: Evidence) -> Floats:
    """By coflow, for how much of its time the switch took longer than a window to forward a packet."""
    release = run.scaled.sent.release
    at_release, at_end = (
        np.interp(run.timings.origin + moment, run.seen.times, run.seen.switch_late_seconds)
        for moment in (release, release + run.cct)
    )
    return at_end - at_release


@once
def stalled_seconds(run: Evidence) -> Floats:
    """By coflow, how long its last flow had no packet in the switch."""
    packets = run.require_packets()
    rows = np.flatnonzero(np.isin(packets.flow, run.last_flow) & (packets.place >= packets.ports))
    rows = rows[np.lexsort((packets.time[rows], packets.flow[rows]))]
    first, last = (np.searchsorted(packets.flow[rows], run.last_flow, side) for side in ("left", "right"))
    empty = np.zeros(len(run.cct))
    for j, release in enumerate(run.scaled.sent.release):
        own = rows[first[j] : last[j]]
        inside = np.append(0, np.cumsum(np.where(packets.on_link[own], -1, 1) * packets.payload[own]))
        gaps = np.diff(np.clip(packets.time[own], release, release + run.cct[j]), prepend=release)
        empty[j] = gaps[(inside[:-1] <= 0) & (gaps > 1.5 * packets.tick)].sum()
    return np.maximum(empty - switch_late_seconds(run), 0)


def stall(run: Evidence, share: Floats) -> Reading:
    """The largest of these shares of the CCTs, put down to that coflow's sender."""
    worst = int(share.argmax())
    host = run.scaled.spec.sender(int(run.scaled.sent.src[run.last_flow[worst]]))
    cause = (
        f"the sender of {run.culprit(share)} on {host} stalled, and had no packet in the switch for "
        f"{1000 * stalled_seconds(run)[worst]:.0f} ms of its {1000 * run.cct[worst]:.0f}"
    )
    return Reading(share.max(), cause, QUIETER, "machine")


def worst_wait(run: Evidence, share: Floats, cause: str, remedy: str) -> Reading:
    """The largest of these shares of the CCTs. A stall that accounts for most of it replaces `cause`."""
    worst = int(share.argmax())
    can_tell = run.packets and run.scaled.spec.is_ideal
    if can_tell and 100 * stalled_seconds(run)[worst] / run.cct[worst] > share[worst] / 2:
        return stall(run, share)
    return Reading(share.max(), cause, remedy)
