"""Did TCP and iperf carry the flows as they were meant to, and were the flows timed closely enough?"""

from __future__ import annotations

import numpy as np

from ...results import Check
from .evidence import QUIETER, Evidence, at_most, not_made


def windows(run: Evidence) -> Check:
    """The most that any one flow had between entering the switch and leaving its last queue."""
    name, limit = "queued for each flow", 2
    if not (packets := run.packets):
        return run.unaudited(name, limit, "windows")
    spec = run.scaled.spec
    rows = np.flatnonzero((packets.flow >= 0) & (packets.place >= spec.ports))
    # Within a tick, what left is counted before what entered.
    rows = rows[np.lexsort((packets.place[rows], packets.time[rows], packets.flow[rows]))]
    total = np.append(0, np.cumsum(np.where(packets.on_link[rows], -1, 1) * packets.payload[rows]))
    inside = total[1:] - total[np.searchsorted(packets.flow[rows], packets.flow[rows])]
    most = inside.max(initial=0) / (spec.window_packets * spec.mss)
    cause = f"TCP kept {most:.0f} times its window in the queues, where a change of class cannot reach it"
    remedy = "leave the hosts' routes alone; if you did, this kernel ignores their cwnd lock, so report it"
    return at_most(name, most, limit, "windows", cause, remedy)


def drops(run: Evidence) -> Check:
    dropped = run.seen.queue_drops + run.seen.other_drops
    return at_most("drops", dropped, 0, "packets", f"{dropped} packets were dropped", run.advice.slower)


def drops_outside_queues(run: Evidence) -> Check:
    dropped = run.seen.other_drops
    cause = f"the emulator dropped {dropped} packets outside the switch's queues"
    return at_most("drops outside the queues", dropped, 0, "packets", cause, run.advice.slower)


def retransmissions(run: Evidence) -> Check:
    share = 100 * run.seen.retransmissions / np.ceil(run.scaled.sent.size / run.scaled.spec.mss).sum()
    cause = f"{share:.1f}% of the packets were sent again"
    return at_most("retransmissions", share, 1, "%", cause, run.advice.longer)


def start_skew(run: Evidence) -> Check:
    name, limit = "start skew, worst coflow", 10
    if not (packets := run.packets):
        return run.unaudited(name, limit, "%")
    sent = run.scaled.sent
    if unseen := int(np.isnan(packets.began).sum()):
        return not_made(name, limit, "%", f"the first data of {unseen} flows was not seen", "run again")
    offset = np.abs(packets.began - run.timings.let_go)
    seconds = np.bincount(sent.owner, offset * sent.size) / sent.volume
    share = 100 * seconds / run.cct
    cause = (
        f"{run.culprit(share)} started {1000 * seconds[share.argmax()]:.0f} ms from its time, "
        f"{share.max():.0f}% of its CCT"
    )
    return at_most(name, share.max(), limit, "%", cause, f"{QUIETER}; {run.advice.longer}")


def resolution(run: Evidence) -> Check:
    scaled = run.scaled
    padding = np.abs(scaled.sent.isolation / (scaled.workload.isolation * scaled.time_scale) - 1)
    doubt = np.maximum.reduceat(run.timings.doubt, scaled.sent.offsets[:-1])
    share = 100 * ((run.grain + doubt) / run.cct + padding)
    cause = f"{run.culprit(share)} took {1000 * run.cct[share.argmax()]:.1f} ms, too short to measure"
    remedy = f"{run.advice.longer}, or leave out the smallest coflows with `cofair convert`"
    return at_most("resolution, worst coflow", share.max(), 10, "%", cause, remedy)
