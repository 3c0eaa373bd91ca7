"""Measuring what this machine carries, and choosing the link rate, MTU and scaling from that."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import maximum_flow

from ...scheduler.model.workload import Workload
from ...scheduler.support.errors import InputError, RunError
from ...topologies.spec import MAX_RETRANSMIT_SECONDS, MIN_RATE, SwitchSpec
from ..testbed.agent_client import ask
from ..testbed.batches import LEAD_SECONDS, LEAD_SECONDS_PER_FLOW
from ..testbed.messages import Observations, Shuffle, Transfer, Watch
from ..testbed.outside import Testbed
from ..testbed.packets.ring import MOST_PACKETS_PER_SECOND
from .scaling import Scaled, busy_seconds, flows_together

PROBE_SECONDS = 0.8
_SLOW_MACHINE_STRETCH = 5  # of the probe and its lead, where its senders were not running in time
# Flat out, the switch works in large batches. It answers each packet promptly only well below that.
USABLE_SHARE = 0.15
# The probe needs no more ports than this. A wider switch spends longer on polling its ports, and finds less
# in the processor's caches, so its share falls with this power of its width: to a half at 150 ports.
# The kernel's datapath polls nothing.
FEW_PORTS = 8
WIDTH_EXPONENT = 0.25
# A live flow costs CPU even while it waits: its counters are read, and its receiver polls it. Beyond this
# many, the share falls in proportion, so that the switch leaves them a part of its core.
FEW_FLOWS = 1000
# Round rates, so that noise in the probe seldom changes the choice. Above the last, time rather than
# packets limits accuracy, and more packets only cost CPU.
RATES = [bits / 8 for bits in (2e5, 5e5, 1e6, 2e6, 3e6, 5e6, 7e6, 1e7)]
# In the kernel a packet costs less. Beyond these, the largest window would no longer outlast a pause.
KERNEL_RATES = [*RATES, 2e7 / 8, 3e7 / 8]
# The shortest coflow must dwarf the milliseconds lost at its start and the packets that wait in queues.
SHORTEST_SECONDS = 0.3
SHORTEST_PACKETS = 128
# A flow gains or loses packets each time that its rate or its class changes while it runs.
CHANGES_STRETCH = 2
SHORTEST_RUN_SECONDS = 4
# Each flow's end costs a report, two processes and a change of rules. More ends than this fill the cores.
MOST_FLOWS_PER_SECOND = 50
# A scheduler that learns moves most flows while they run, and each move leaves a window in the way.
MOST_FLOWS_PER_SECOND_IF_LEARNED = 10
LONGEST_RUN_SECONDS = 120
MOST_SENT_TWICE = 0.01  # the share of packets at which the verdict fails a run
_UNITS_PER_LINK = 10_000  # SciPy's maximum flow takes whole numbers


@dataclass(frozen=True)
class Calibration:
    scaled: Scaled
    carried_packets_per_second: float | None  # None where the user left nothing to choose


def carried_packets(ports: int, datapath: str = "userspace") -> float:
    """Data packets a second through a switch of this size, with every port sending as fast as it can."""
    with Testbed(SwitchSpec.uniform(ports, 1.25e9, classes=1, datapath=datapath)) as bed:
        carried = _probe(bed, 1, 5001) or _probe(bed, _SLOW_MACHINE_STRETCH, 6001)
    if not carried:
        raise RunError("the calibration traffic did not get through: is this machine overloaded?")
    return carried


def _probe(bed: Testbed, stretch: float, tcp_port: int) -> float:
    """Packets a second in the probe's last three quarters, or 0 if none had come through before those."""
    ports, seconds = bed.spec.ports, stretch * PROBE_SECONDS
    transfers = [Transfer(src=port, dst=port, tcp_port=tcp_port + port, size=10**11) for port in range(ports)]
    with ask(bed.api, Watch()) as watcher:
        watcher.hear()
        start = time.time() + stretch * (LEAD_SECONDS / 2 + ports * LEAD_SECONDS_PER_FLOW)
        with ask(bed.api, Shuffle(start=start, transfers=transfers)):
            time.sleep(max(start + seconds - time.time(), 0))
        watcher.say("")
        seen = Observations.model_validate_json(watcher.hear())
    delivered = np.array(seen.link_bytes)[:, ports:].sum(axis=1) / bed.spec.frame_bytes
    first, last = np.interp([start + seconds / 4, start + seconds], seen.times, delivered - delivered[0])
    if first < ports or last - first < 1:  # a sender's handshake is less than a packet
        return 0.0
    return float(last - first) / (seconds * 3 / 4)


def calibrate(
    workload: Workload,
    like: SwitchSpec,
    *,
    rate: float | None = None,
    scale: float | None = None,
    mtu: int | None = None,
    duration: float | None = None,
    decides_again: bool = False,
    learns: bool = False,
) -> Calibration:
    """Choose what was not given, for a switch that is `like` that one in all but its links and MTU.

    With `rate`, the workload's links must already have that rate. `decides_again` says that a scheduler
    will change its mind about flows that are running, and `learns` that it will do so often.
    """
    if scale is not None and duration is not None:
        raise InputError("--scale and --duration both set the length of a run: give one of them")
    capacity = workload.fabric.capacity
    relative = capacity / capacity.max()
    if relative.min() * RATES[-1] < MIN_RATE and rate is None:
        raise InputError(
            f"the fastest link is {1 / relative.min():.3g} times the slowest; "
            f"the testbed spans a factor of {RATES[-1] / MIN_RATE:g}"
        )

    def switch(fastest: float, frame: int) -> SwitchSpec:
        links, ports = (relative * fastest).tolist(), workload.fabric.ports
        return replace(like, ingress=tuple(links[:ports]), egress=tuple(links[ports:]), mtu=frame)

    spec = switch(rate or RATES[-1], mtu or 1500)  # refuses what cannot run, before the probe
    carried = None
    if rate is None or mtu is None:
        carried = carried_packets(min(spec.ports, FEW_PORTS), spec.datapath)
        usable = _usable_packets(spec, carried) * spec.mss / _busy_links(workload)
        usable *= FEW_FLOWS / max(flows_together(workload), FEW_FLOWS)
        if rate is not None:
            spec = switch(rate, 1500 if rate <= usable else 9000)
        else:
            choices = KERNEL_RATES if spec.datapath == "kernel" else RATES
            allowed = [choice for choice in choices if choice * relative.min() >= MIN_RATE]
            spec = switch(
                max((choice for choice in allowed if choice <= usable), default=allowed[0]), spec.mtu
            )
    if scale is None:
        scale = (
            1.0
            if rate is not None and duration is None
            else _size_scale(workload, spec, duration, decides_again, learns)
        )
    return Calibration(_with_patience(Scaled(workload, spec, scale)), carried)


def _with_patience(scaled: Scaled) -> Scaled:
    """Put the ideal transport's timeout beyond the run's end, where starved flows would resend too much.

    A flow that waits sends a packet again at each timeout, and then doubles it. That tells on short flows.
    """
    sent, spec, seconds = scaled.sent, scaled.spec, busy_seconds(scaled.sent)
    timeouts = np.count_nonzero(sent.size) * math.floor(math.log2(1 + seconds / spec.retransmit_seconds))
    if not spec.is_ideal or timeouts <= MOST_SENT_TWICE * sent.size.sum() / spec.mss:
        return scaled
    patient = replace(spec, retransmit_seconds=min(math.ceil(seconds), MAX_RETRANSMIT_SECONDS))
    return replace(scaled, spec=patient)


def _usable_packets(spec: SwitchSpec, carried: float) -> float:
    """The data packets a second that a run may send, of those that the probe carried."""
    narrowing = 1 if spec.datapath == "kernel" else min(FEW_PORTS / spec.ports, 1) ** WIDTH_EXPONENT
    return min(USABLE_SHARE * narrowing * carried, MOST_PACKETS_PER_SECOND)


def _busy_links(workload: Workload) -> float:
    """The most that any schedule can push through the switch at once, in units of its fastest link.

    That is the maximum flow from the ingress links to the egress links, along the workload's flows.
    """
    ports, capacity = workload.fabric.ports, workload.fabric.capacity
    units = np.ceil(_UNITS_PER_LINK * capacity / capacity.max())
    source, sink = 2 * ports, 2 * ports + 1
    edges = np.zeros((sink + 1, sink + 1), dtype=np.int32)
    edges[source, :ports], edges[ports:source, sink] = units[:ports], units[ports:]
    edges[workload.src, ports + workload.dst] = _UNITS_PER_LINK
    return float(maximum_flow(csr_matrix(edges), source, sink).flow_value / _UNITS_PER_LINK)


def _size_scale(
    workload: Workload, spec: SwitchSpec, duration: float | None, decides_again: bool, learns: bool = False
) -> float:
    """The least that keeps the shortest coflow measurable, unless the run would then be too long."""
    rate_scale = spec.ingress[0] / workload.fabric.ingress[0]
    for_a_second = rate_scale / busy_seconds(workload)
    if duration is not None:
        scale = duration * for_a_second
    else:
        by_time = rate_scale * SHORTEST_SECONDS / workload.isolation.min()
        by_packets = SHORTEST_PACKETS * spec.mss / workload.volume.min()
        least = max(by_time, by_packets, SHORTEST_RUN_SECONDS * for_a_second)
        least *= CHANGES_STRETCH if decides_again else 1
        flows_per_second = MOST_FLOWS_PER_SECOND_IF_LEARNED if learns else MOST_FLOWS_PER_SECOND
        least = max(least, len(workload.size) / flows_per_second * for_a_second)
        scale = min(least, LONGEST_RUN_SECONDS * for_a_second)
    # With two digits, round sizes stay whole, and coflows that tie in the file still tie on the wire.
    return round(scale, 1 - math.floor(math.log10(scale)))
