"""What the kernel has counted in a running Big Switch."""

from __future__ import annotations

import json
import re
from contextlib import suppress
from pathlib import Path

from .bigswitch import BigSwitch
from .hosts import call_on
from .ovs import lost_upcalls
from .programs import run
from .queues import links
from .spec import BRIDGE, SwitchSpec


def _devices() -> dict[str, list[str]]:
    rows = (line.replace(":", " ").split() for line in Path("/proc/net/dev").read_text().splitlines()[2:])
    return {row[0]: row[1:] for row in rows}


def link_bytes(spec: SwitchSpec) -> list[int]:
    """The bytes, headers included, that have left the queues of each of the 2M links."""
    devices = _devices()
    return [int(devices[link.device][8]) for link in links(spec)]


def losses(switch: BigSwitch) -> dict[str, int]:
    """Running totals: packets that a queue refused, those lost anywhere else, and what the senders did."""
    qdiscs = json.loads(run(["tc", "-json", "-statistics", "qdisc", "show"]))
    on_devices = sum(_dropped(name, row) for name, row in _devices().items())
    hosts = [*switch.hosts.values(), *switch.pods.copy().values()]
    senders = []
    for host in hosts:
        with suppress(FileNotFoundError):  # a job may end at any time
            senders += [call_on(host.name, _tcp_counters)] if host.is_sender else []
    return {
        "queue_drops": sum(qdisc["drops"] for qdisc in qdiscs if qdisc.get("root")),
        "other_drops": on_devices + _lost_on_the_way_to_the_daemon(switch.spec),
        "retransmissions": sum(counted["RetransSegs"] for counted in senders),
        "timeouts": sum(counted["TCPTimeouts"] for counted in senders),
    }


def _dropped(device: str, row: list[str]) -> int:
    """An IFB counts as lost on receipt only what was not redirected to it: the pacer's wake-up frames."""
    if re.fullmatch(r"in\d+", device):
        return int(row[11])
    return int(row[3]) + int(row[11]) if re.fullmatch(rf"{BRIDGE}-([tr]x|h)\d+", device) else 0


def _lost_on_the_way_to_the_daemon(spec: SwitchSpec) -> int:
    at_sockets = sum(map(int, re.findall(r",d(\d+)\)", run(["ss", "--packet", "--memory"]))))
    return at_sockets + (lost_upcalls() if spec.datapath == "kernel" else 0)


def _tcp_counters() -> dict[str, int]:
    """Those of the host that this is called on. Each group is a line of names and a line of values."""
    text = "".join(Path("/proc/thread-self/net", name).read_text() for name in ("snmp", "netstat"))
    lines = [line.split()[1:] for line in text.splitlines() if line.startswith("Tcp")]
    pairs = zip(lines[::2], lines[1::2], strict=True)
    return {name: int(value) for names, values in pairs for name, value in zip(names, values, strict=True)}
