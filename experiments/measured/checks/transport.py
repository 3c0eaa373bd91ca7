"""Did TCP and iperf carry the flows as they were meant to, and were the flows timed closely enough?"""

from __future__ import annotations

import numpy as np

from ....scheduler.support.arrays import Floats
from .evidence import HANDS_OFF, QUIETER, Evidence, Missing, Reading


def windows(run: Evidence) -> Reading:
    """The most that any one flow had between entering the switch and leaving its last queue."""
    packets, spec = run.require_packets(), run.scaled.spec
    rows = np.flatnonzero((packets.flow >= 0) & (packets.place >= spec.ports))
    # Within a tick, what left is counted before what entered.
    rows = rows[np.lexsort((packets.place[rows], packets.time[rows], packets.flow[rows]))]
    total = np.append(0, np.cumsum(np.where(packets.on_link[rows], -1, 1) * packets.payload[rows]))
    inside = total[1:] - total[np.searchsorted(packets.flow[rows], packets.flow[rows])]
    most = inside.max(initial=0) / (spec.window_packets * spec.mss)
    cause = f"TCP kept {most:.0f} times its window in the queues, where a change of class cannot reach it"
    remedy = "leave the hosts' routes alone; if you did, this kernel ignores their cwnd lock, so report it"
    return Reading(most, cause, remedy)


def _counted(count: int | None) -> int:
    if count is None:
        raise Missing("its counters were reset during the run", HANDS_OFF, "meddling")
    return count


def drops(run: Evidence) -> Reading:
    dropped = _counted(run.seen.queue_drops) + _counted(run.seen.other_drops)
    return Reading(dropped, f"{dropped} packets were dropped", run.advice.slower)


def drops_outside_queues(run: Evidence) -> Reading:
    dropped = _counted(run.seen.other_drops)
    cause = f"the emulator dropped {dropped} packets outside the switch's queues"
    return Reading(dropped, cause, run.advice.slower)


def retransmissions(run: Evidence) -> Reading:
    packets = np.ceil(run.scaled.sent.size / run.scaled.spec.mss).sum()
    share = 100 * _counted(run.seen.retransmissions) / packets
    return Reading(share, f"{share:.1f}% of the packets were sent again", run.advice.longer)


def beginnings(run: Evidence) -> Floats:
    """By flow, when its first data entered the switch."""
    began = run.require_packets().began
    if unseen := int(np.isnan(began).sum()):
        raise Missing(f"the first data of {unseen} flows was not seen", "run again", "machine")
    return began


def sender_lag_seconds(run: Evidence) -> Floats:
    """By coflow, how far from being let go the flow of its average byte began."""
    sent = run.scaled.sent
    return np.bincount(sent.owner, np.abs(beginnings(run) - run.timings.let_go) * sent.size) / sent.volume


def start_skew(run: Evidence) -> Reading:
    seconds = sender_lag_seconds(run)
    share = 100 * seconds / run.cct
    cause = (
        f"{run.culprit(share)} started {1000 * seconds[share.argmax()]:.0f} ms from its time, "
        f"{share.max():.0f}% of its CCT"
    )
    return Reading(share.max(), cause, f"{QUIETER}; {run.advice.longer}")


def resolution(run: Evidence) -> Reading:
    scaled = run.scaled
    padding = np.abs(scaled.sent.isolation / (scaled.workload.isolation * scaled.time_scale) - 1)
    doubt = np.maximum.reduceat(run.timings.doubt, scaled.sent.offsets[:-1])
    share = 100 * ((run.grain + doubt) / run.cct + padding)
    worst = int(share.argmax())
    if doubt[worst] > run.grain[worst] + padding[worst] * run.cct[worst]:
        cause = (
            f"the end of {run.culprit(share)} was not seen on the wire, "
            f"and may be {1000 * doubt[worst]:.0f} ms late"
        )
        return Reading(share.max(), cause, f"{QUIETER}; {run.advice.longer}", "timing")
    cause = f"{run.culprit(share)} took {1000 * run.cct[worst]:.1f} ms, too short to measure"
    remedy = f"{run.advice.longer}, or leave out the smallest coflows with `cofair convert`"
    return Reading(share.max(), cause, remedy)
