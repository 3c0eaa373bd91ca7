"""Did the machine and the switch keep up?"""

from __future__ import annotations

import numpy as np

from ....scheduler.support.arrays import Floats
from .backlog import lost_seconds, lost_while_unfinished
from .evidence import QUIETER, Evidence, Missing, Reading, once
from .paces import asked_seconds
from .pacing import seconds_off_pace
from .packets import Packets
from .schedule import overtaken_seconds
from .stalls import stall, stalled_seconds, switch_late_seconds, worst_wait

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


@once
def _backlogged_idle_seconds(run: Evidence) -> Floats:
    """A stock TCP's silence after a loss is part of the result, and no backlog."""
    if run.scaled.spec.is_ideal and (run.paces or run.kind != "rates"):
        return idle_seconds(run)
    packets = run.require_packets()
    return np.maximum(_idle_with_packets_seconds(run, packets), _idle_without_loss_seconds(run, packets))


def idle_links(run: Evidence) -> Reading:
    mean = 100 * share_of_waiting(run, _backlogged_idle_seconds(run))
    cause = f"links with traffic waiting were idle {mean:.0f}% of the time: the emulator fell behind"
    return Reading(mean, cause, f"{run.advice.slower}; {QUIETER}")


def idle_coflow(run: Evidence) -> Reading:
    share = 100 * _backlogged_idle_seconds(run)[run.last_flow] / run.cct
    cause = f"{run.culprit(share)} waited {share.max():.0f}% of its time on idle links"
    return worst_wait(run, share, cause, f"{run.advice.longer}; {QUIETER}")


def stalled_sender(run: Evidence) -> Reading:
    """A stall costs nothing while the schedule has the flow wait anyway."""
    seconds = stalled_seconds(run)
    if run.kind == "order":
        seconds = np.minimum(seconds, _backlogged_idle_seconds(run)[run.last_flow] + overtaken_seconds(run))
    elif run.kind == "rates":
        seconds = np.minimum(
            seconds, (_backlogged_idle_seconds(run) + seconds_off_pace(run)[0])[run.last_flow]
        )
    return stall(run, 100 * seconds / run.cct)


def slow_switch(run: Evidence) -> Reading:
    mean = 100 * switch_late_seconds(run).sum() / run.cct.sum()
    cause = f"{mean:.0f}% of the time the switch was too slow to keep priorities strict"
    return Reading(mean, cause, f"{QUIETER}; {run.advice.slower}")


def slow_switch_for_a_coflow(run: Evidence) -> Reading:
    share = 100 * switch_late_seconds(run) / run.cct
    cause = (
        f"{run.culprit(share)} spent {share.max():.0f}% of its time on a switch too slow to keep priorities"
    )
    return Reading(share.max(), cause, f"{run.advice.longer}; {QUIETER}")


def _sampled(run: Evidence, share: float | None) -> float:
    if share is None:
        raise Missing("there was too little traffic to sample the cores", run.advice.longer, "input")
    return share


def cpu(run: Evidence) -> Reading:
    share = _sampled(run, run.seen.cpu_busy)
    return Reading(
        100 * share, f"the machine's cores were {share:.0%} busy", f"{QUIETER}; {run.advice.slower}"
    )


def switch_waiting(run: Evidence) -> Reading:
    _sampled(run, run.seen.cpu_busy)
    if (share := run.seen.switch_waiting) is None:
        remedy = "use a kernel that was built with CONFIG_SCHED_INFO"
        raise Missing("this kernel keeps no scheduler statistics", remedy, "other")
    return Reading(100 * share, f"ovs-vswitchd waited for a core {share:.0%} of the time", QUIETER)


def steal(run: Evidence) -> Reading:
    # Steal includes every wait of a sleeping core to be woken: runs with 50% have been within 1%.
    # Most of what it does cost shows as idle links and a slow switch.
    share = _sampled(run, run.seen.cpu_steal)
    cause = f"the hypervisor took {share:.0%} of this machine's CPU time"
    return Reading(100 * share, cause, "run again later, or on dedicated cores")
