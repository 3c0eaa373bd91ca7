"""Whether a run is to be trusted, from evidence alone: nothing here knows what the model predicted."""

from __future__ import annotations

import numpy as np

from ...scheduler.model import Floats
from ...topologies.spec import BURST_SECONDS
from ..results import Check, PortUse
from ..testbed.messages import Observations
from .jobs import Timings
from .scaling import Scaled

_SLOWER = "leave out --rate so that cofair chooses one, or give a lower one"
_QUIETER = "stop other programs and run again"
_LONGER = "lengthen the run with --duration or --scale"
_PLOTTED_SAMPLES = 200


def _at_most(name: str, value: float, limit: float, unit: str, cause: str, remedy: str) -> Check:
    ok = bool(value <= limit)
    why = {} if ok else {"cause": cause, "remedy": remedy}
    return Check(name=name, value=float(value), limit=limit, unit=unit, ok=ok, **why)


def _link_seconds(scaled: Scaled, seen: Observations) -> Floats:
    """For each sample and link, the running total of time that the link has spent sending."""
    wire_rates = np.array([scaled.spec.wire_rate(rate) for rate in scaled.spec.fabric.capacity])
    totals = np.array(seen.link_bytes, dtype=np.float64)
    return (totals - totals[0]) / wire_rates


def idle_seconds(scaled: Scaled, timings: Timings, seen: Observations) -> Floats:
    """For each flow, how long it waited while neither of its links was busy.

    Every scheduler here conserves work, so an unfinished flow always has a full link. This is the time
    lost to a switch that fell behind, a late rule or a TCP timeout, whichever it was.
    """
    sent, times = scaled.sent, np.array(seen.times) - timings.origin
    busy = np.diff(_link_seconds(scaled, seen), axis=0)
    idle = np.zeros(len(sent.size))
    for flow, release in enumerate(sent.release[sent.owner]):
        first, last = np.searchsorted(times, [release, timings.ended[flow]])
        if last - 1 > first:  # whole samples only
            links = [sent.src[flow], scaled.spec.ports + sent.dst[flow]]
            idle[flow] = times[last - 1] - times[first] - busy[first : last - 1, links].max(axis=1).sum()
    return np.maximum(idle, 0)


def gather_evidence(
    scaled: Scaled, timings: Timings, seen: Observations, *, rule_seconds: float, controller_errors: float
) -> list[Check]:
    sent, spec = scaled.sent, scaled.spec
    cct, release = timings.cct(sent), sent.release[sent.owner]
    idle = idle_seconds(scaled, timings, seen)
    last_flow = np.lexsort((timings.ended, sent.owner))[sent.offsets[1:] - 1]
    mean_idle = 100 * idle.sum() / (timings.ended - release).sum()
    worst_idle = 100 * idle[last_flow] / cct
    delay = np.bincount(sent.owner, (timings.began - release) * sent.size) / sent.volume
    skew = 100 * delay / cct
    # A coflow's end is known to about a packet's time or a burst's; padding lengthens it outright.
    packet = spec.mss / np.minimum(
        spec.fabric.capacity[sent.src], spec.fabric.capacity[spec.ports + sent.dst]
    )
    grain = np.maximum.reduceat(np.maximum(packet, BURST_SECONDS), sent.offsets[:-1])
    padding = np.abs(sent.isolation / (scaled.workload.isolation * scaled.time_scale) - 1)
    coarseness = 100 * (grain / cct + padding)
    missing = int(np.abs(sent.size - timings.received).sum())
    resent = 100 * seen.retransmissions / np.ceil(sent.size / spec.mss).sum()
    rule_share = 100 * rule_seconds / float(np.median(cct))

    at_release, at_end = (
        np.interp(timings.origin + moment, seen.times, seen.switch_late_seconds)
        for moment in (sent.release, sent.release + cct)
    )
    late = 100 * (at_end - at_release) / cct
    mean_late = float(np.average(late, weights=cct))
    # Other jobs' flows have windows too, and their number is not known here.
    windows = seen.most_queued_bytes / (len(sent.size) * spec.window_packets * spec.frame_bytes)
    windows *= not shared_the_switch(scaled, seen)

    def culprit(shares: Floats) -> str:
        return f"coflow {sent.ids[int(shares.argmax())]!r}"

    return [
        _at_most("bytes missing", missing, 0, "bytes", f"{missing} bytes did not arrive", "run again"),
        _at_most(
            "idle time on backlogged links", mean_idle, 3, "%",
            f"links with traffic waiting were idle {mean_idle:.0f}% of the time: the emulator fell behind",
            f"{_SLOWER}; {_QUIETER}",
        ),
        _at_most(
            "idle time, worst coflow", worst_idle.max(), 10, "%",
            f"{culprit(worst_idle)} waited {worst_idle.max():.0f}% of its time on idle links",
            f"{_LONGER}; {_QUIETER}",
        ),
        _at_most(
            "switch slower than a window", mean_late, 2, "%",
            f"{mean_late:.0f}% of the time the switch was too slow to keep priorities strict",
            f"{_QUIETER}; {_SLOWER}",
        ),
        _at_most(
            "switch slow, worst coflow", late.max(), 15, "%",
            f"{culprit(late)} spent {late.max():.0f}% of its time on a switch too slow to keep priorities",
            f"{_LONGER}; {_QUIETER}",
        ),
        _at_most(
            "CPU in use", 100 * seen.cpu_busy, 90, "%",
            f"the machine's cores were {seen.cpu_busy:.0%} busy", f"{_QUIETER}; {_SLOWER}",
        ),
        _at_most(
            "switch waiting for a core", 100 * seen.switch_waiting, 20, "%",
            f"ovs-vswitchd waited for a core {seen.switch_waiting:.0%} of the time", _QUIETER,
        ),
        # Steal includes every wait of a sleeping core to be woken: runs with 50% have been within 1%.
        # Most of what it does cost shows above, as idle links and a slow switch.
        _at_most(
            "steal time", 100 * seen.cpu_steal, 75, "%",
            f"the hypervisor took {seen.cpu_steal:.0%} of this machine's CPU time",
            "run again later, or on dedicated cores",
        ),
        _at_most(
            "queued for each flow", windows, 2, "windows",
            f"TCP kept {windows:.0f} times its window in the queues, where a change of class cannot reach it",
            "this kernel ignores the route's cwnd lock: use another, or report it",
        ),
        _at_most("drops", seen.drops, 0, "packets", f"{seen.drops} packets were dropped", _SLOWER),
        _at_most(
            "retransmissions", resent, 1, "%", f"{resent:.1f}% of the packets were sent again", _LONGER
        ),
        _at_most(
            "start skew, worst coflow", skew.max(), 10, "%",
            f"{culprit(skew)} started {1000 * delay[skew.argmax()]:.0f} ms late, "
            f"{skew.max():.0f}% of its time",
            f"{_QUIETER}; {_LONGER}",
        ),
        _at_most(
            "resolution, worst coflow", coarseness.max(), 10, "%",
            f"{culprit(coarseness)} took {1000 * cct[coarseness.argmax()]:.1f} ms, too short to measure",
            f"{_LONGER}, or leave out the smallest coflows with `cofair convert`",
        ),
        _at_most(
            "rule latency over median CCT", rule_share, 5, "%",
            f"new rules took {1000 * rule_seconds:.0f} ms on average", f"{_QUIETER}; {_LONGER}",
        ),
        _at_most(
            "controller errors", controller_errors, 0, "errors",
            "the switch refused a rule, or the scheduler failed",
            "run the jobs on `cofair testbed`, which shows the controller's log",
        ),
        _at_most(
            "altered queues", seen.queue_fault is not None, 0, "faults",
            f"the queues changed during the run: {seen.queue_fault}",
            "leave ovs-vsctl, tc and the links alone while jobs run",
        ),
    ]  # fmt: skip


def shared_the_switch(scaled: Scaled, seen: Observations) -> bool:
    """Whether more crossed the switch than this run sent."""
    spec = scaled.spec
    crossed = sum(seen.link_bytes[-1][spec.ports :]) - sum(seen.link_bytes[0][spec.ports :])
    handshakes = 4 * 60 * len(scaled.sent.size)
    own = spec.wire_rate(float(scaled.sent.size.sum())) + handshakes + seen.retransmissions * spec.frame_bytes
    return crossed > 1.01 * own


def most_on_a_link(scaled: Scaled, timings: Timings) -> int:
    """The largest number of coflows that were unfinished on one link at one time."""
    sent = scaled.sent
    ends = np.tile(sent.release, (2 * scaled.spec.ports, 1))
    for links in (sent.src, scaled.spec.ports + sent.dst):
        np.maximum.at(ends, (links, sent.owner), timings.ended)
    starts = np.sort(sent.release)
    begun = np.searchsorted(starts, starts, "right")
    return max(int((begun - np.searchsorted(np.sort(row), starts, "right")).max()) for row in ends)


def port_use(scaled: Scaled, timings: Timings, seen: Observations) -> PortUse:
    first, last = float(scaled.sent.release.min()), float(timings.ended.max())
    times = np.array(seen.times) - timings.origin
    steps = min(_PLOTTED_SAMPLES, max(int((last - first) / (2 * np.median(np.diff(times)))), 1))
    edges = np.linspace(first, last, steps + 1)
    shares = [
        (np.diff(np.interp(edges, times, total)) / np.diff(edges)).round(3).tolist()
        for total in _link_seconds(scaled, seen).T
    ]
    ports = scaled.spec.ports
    return PortUse(times=edges[1:].round(4).tolist(), ingress=shares[:ports], egress=shares[ports:])
