"""What the kernel has counted in a running Big Switch."""

from __future__ import annotations

import json
import re
from pathlib import Path

from .bigswitch import BigSwitch
from .hosts import call_on
from .programs import run
from .queues import links
from .spec import SwitchSpec, bridge_device, egress_device, sender


def _devices() -> dict[str, list[str]]:
    rows = (line.replace(":", " ").split() for line in Path("/proc/net/dev").read_text().splitlines()[2:])
    return {row[0]: row[1:] for row in rows}


def link_bytes(spec: SwitchSpec) -> list[int]:
    """The bytes, headers included, that have left the queues of each of the 2M links."""
    devices = _devices()
    return [int(devices[link.device][8]) for link in links(spec)]


def queued_bytes(spec: SwitchSpec) -> int:
    """What has come in from the senders and not gone out to the receivers. Only its changes mean much."""
    devices, ports = _devices(), range(spec.ports)
    entered = sum(int(devices[bridge_device(sender(port))][0]) for port in ports)
    return entered - sum(int(devices[egress_device(port)][8]) for port in ports)


def dropped_packets(spec: SwitchSpec) -> int:
    """Packets lost in a queue, on a link, or while waiting for ovs-vswitchd."""
    qdiscs = json.loads(run(["tc", "-json", "-statistics", "qdisc", "show"]))
    in_queues = sum(qdisc["drops"] for qdisc in qdiscs if qdisc.get("root"))
    devices = _devices()
    on_links = sum(int(devices[link.device][11]) for link in links(spec))
    at_sockets = sum(map(int, re.findall(r",d(\d+)\)", run(["ss", "--packet", "--memory"]))))
    return in_queues + on_links + at_sockets


def retransmitted_segments(switch: BigSwitch) -> int:
    total = 0
    for port in range(switch.spec.ports):
        text = call_on(sender(port), Path("/proc/thread-self/net/snmp").read_text)
        names, values = (line.split() for line in text.splitlines() if line.startswith("Tcp:"))
        total += int(values[names.index("RetransSegs")])
    return total
