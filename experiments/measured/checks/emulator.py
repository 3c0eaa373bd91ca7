"""Did the machine and the switch keep up?"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ....scheduler.model import Floats
from ...results import Check
from .backlog import lost_seconds, lost_while_unfinished
from .evidence import QUIETER, Evidence, at_most, not_made
from .paces import asked_seconds
from .packets import Packets

# These send whenever their window allows. Others, such as BBR, also pace themselves.
_UNPACED = ("reno", "cubic")


def idle_seconds(run: Evidence, since: Floats | None = None) -> Floats:
    """For each flow, how long it waited while neither of its links was busy, from its release or `since`.

    Under an order, an unfinished flow should always have a full link. Under rates, its links should be as
    busy as those rates ask. This is the time lost to a switch that fell behind, a late rule or a TCP timeout,
    whichever it was.
    """
    sent, times = run.scaled.sent, np.array(run.seen.times) - run.timings.origin
    busy = np.diff(run.link_seconds, axis=0)
    asked = np.broadcast_to(np.diff(times)[:, None], busy.shape)
    if run.paces:
        asked = asked_seconds(run.scaled, run.timings, run.paces, times)
    idle = np.zeros(len(sent.size))
    for flow, release in enumerate(sent.release[sent.owner] if since is None else since):
        first, last = np.searchsorted(times, [release, run.timings.ended[flow]])
        if last - 1 > first:  # whole samples only
            links = [sent.src[flow], run.scaled.spec.ports + sent.dst[flow]]
            due, done = (seconds[first : last - 1, links].max(axis=1).sum() for seconds in (asked, busy))
            idle[flow] = (times[last - 1] - times[first]) * (1 - done / due) if due else 0.0
    return np.maximum(idle, 0)


def share_of_waiting(run: Evidence, seconds: Floats) -> float:
    """The flows' `seconds`, over all the time for which they were unfinished."""
    sent = run.scaled.sent
    return float(seconds.sum() / (run.timings.ended - sent.release[sent.owner]).sum())


def _idle_with_packets_seconds(run: Evidence, packets: Packets) -> Floats:
    """For each flow, how long one of its links was idle although packets were waiting for it."""
    sent, ports = run.scaled.sent, packets.ports
    idle = np.zeros(len(sent.size))
    # At ingress a pacer holds packets back on purpose.
    sides = [ports + sent.dst] if run.kind == "rates" else [sent.src, ports + sent.dst]
    for links in sides:
        for link in np.unique(links).tolist():
            lost = lost_seconds(run, packets, link)
            for flow in np.flatnonzero(links == link).tolist():
                idle[flow] = max(idle[flow], lost_while_unfinished(run, packets, lost, flow))
    return idle


def _idle_without_loss_seconds(run: Evidence, packets: Packets) -> Floats:
    """`idle_seconds` since its turn for each flow that TCP had no reason to keep silent, and else 0.

    A loss is a reason. So is a promotion, whose packets arrive out of order and may not fit at the receiver.
    """
    flows = len(run.scaled.sent.size)
    if run.kind == "rates" or run.scaled.spec.tcp not in _UNPACED:
        return np.zeros(flows)
    rows = (packets.flow >= 0) & (packets.place >= packets.ports)
    signed = np.where(packets.on_link, -packets.frame_bytes, packets.frame_bytes)
    lost = np.bincount(packets.flow[rows], signed[rows], flows)
    is_excused = (lost > 0) | np.isin(run.timings.tcp_port, packets.promoted_ports())
    return np.where(is_excused, 0.0, idle_seconds(run, run.timings.let_go))


def idle_links(run: Evidence) -> Iterator[Check]:
    """A stock TCP's silence after a loss is part of the result, and no backlog."""
    overall, worst = ("idle time on backlogged links", 3), ("idle time, worst coflow", 10)
    if run.scaled.spec.is_ideal and (run.paces or run.kind != "rates"):
        idle = idle_seconds(run)
    elif run.packets:
        idle = _idle_with_packets_seconds(run, run.packets)
        idle = np.maximum(idle, _idle_without_loss_seconds(run, run.packets))
    else:
        yield from (run.unaudited(*check, "%") for check in (overall, worst))
        return
    mean = 100 * share_of_waiting(run, idle)
    cause = f"links with traffic waiting were idle {mean:.0f}% of the time: the emulator fell behind"
    yield at_most(overall[0], mean, overall[1], "%", cause, f"{run.advice.slower}; {QUIETER}")
    share = 100 * idle[run.last_flow] / run.cct
    cause = f"{run.culprit(share)} waited {share.max():.0f}% of its time on idle links"
    yield at_most(worst[0], share.max(), worst[1], "%", cause, f"{run.advice.longer}; {QUIETER}")


def slow_switch(run: Evidence) -> Iterator[Check]:
    release = run.scaled.sent.release
    at_release, at_end = (
        np.interp(run.timings.origin + moment, run.seen.times, run.seen.switch_late_seconds)
        for moment in (release, release + run.cct)
    )
    share = 100 * (at_end - at_release) / run.cct
    mean = float(np.average(share, weights=run.cct))
    cause = f"{mean:.0f}% of the time the switch was too slow to keep priorities strict"
    yield at_most("switch slower than a window", mean, 2, "%", cause, f"{QUIETER}; {run.advice.slower}")
    cause = (
        f"{run.culprit(share)} spent {share.max():.0f}% of its time on a switch too slow to keep priorities"
    )
    yield at_most("switch slow, worst coflow", share.max(), 15, "%", cause, f"{run.advice.longer}; {QUIETER}")


def cpu(run: Evidence) -> Check:
    cause = f"the machine's cores were {run.seen.cpu_busy:.0%} busy"
    return at_most("CPU in use", 100 * run.seen.cpu_busy, 90, "%", cause, f"{QUIETER}; {run.advice.slower}")


def switch_waiting(run: Evidence) -> Check:
    name, limit, share = "switch waiting for a core", 20, run.seen.switch_waiting
    if share is None:
        why = "this kernel keeps no scheduler statistics"
        return not_made(name, limit, "%", why, "use a kernel that was built with CONFIG_SCHED_INFO")
    cause = f"ovs-vswitchd waited for a core {share:.0%} of the time"
    return at_most(name, 100 * share, limit, "%", cause, QUIETER)


def steal(run: Evidence) -> Check:
    # Steal includes every wait of a sleeping core to be woken: runs with 50% have been within 1%.
    # Most of what it does cost shows as idle links and a slow switch.
    cause = f"the hypervisor took {run.seen.cpu_steal:.0%} of this machine's CPU time"
    remedy = "run again later, or on dedicated cores"
    return at_most("steal time", 100 * run.seen.cpu_steal, 75, "%", cause, remedy)
