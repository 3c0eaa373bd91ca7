"""What the kernel has counted in a running Big Switch."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ..scheduler.support.errors import RunError
from .bigswitch import BigSwitch
from .hosts import HostSettings, call_on
from .linux.programs import run
from .ovs import lost_upcalls
from .queues import links, port_devices
from .spec import BRIDGE, SwitchSpec


def _devices() -> dict[str, list[str]]:
    rows = (line.replace(":", " ").split() for line in Path("/proc/net/dev").read_text().splitlines()[2:])
    return {row[0]: row[1:] for row in rows}


def link_bytes(spec: SwitchSpec) -> list[int]:
    """The bytes, headers included, that have left the queues of each of the 2M links."""
    devices = _devices()
    try:
        return [int(devices[link.device][8]) for link in links(spec)]
    except KeyError as gone:
        raise RunError(f"the switch's device {gone.args[0]} was removed during the run") from None


class Tally(NamedTuple):
    """The running totals that make up one count, by the name of what keeps each."""

    lasting: dict[str, int]  # of the fabric's own parts
    passing: dict[str, int]  # of what may come and go, as pods do

    def since(self, before: Tally) -> int | None:
        """How much they have grown, or None if that is unknown because one was reset or taken away."""
        then = before.lasting | before.passing
        growth = [count - then.get(name, 0) for name, count in (self.lasting | self.passing).items()]
        is_whole = self.lasting.keys() == before.lasting.keys() and min(growth, default=0) >= 0
        return sum(growth) if is_whole else None


def losses(switch: BigSwitch) -> dict[str, Tally]:
    """Packets that a queue refused, those lost anywhere else, and what the senders did."""
    qdiscs = json.loads(run(["tc", "-json", "-statistics", "qdisc", "show"]))
    ours = port_devices(switch.spec)
    roots = {f"{q['dev']} {q['handle']}": q["drops"] for q in qdiscs if q.get("root") and q["dev"] in ours}
    elsewhere = {name: _dropped(name, row) for name, row in _devices().items() if name in ours}
    if switch.spec.datapath == "kernel":
        elsewhere["upcalls"] = lost_upcalls()
    senders = _of_senders(switch.hosts), _of_senders(switch.pods.copy())

    def tcp(counter: str) -> Tally:
        return Tally(*({name: counted[counter] for name, counted in some.items()} for some in senders))

    return {
        "queue_drops": Tally(roots, {}),
        "other_drops": Tally(elsewhere, _lost_at_sockets()),
        "retransmissions": tcp("RetransSegs"),
        "timeouts": tcp("TCPTimeouts"),
    }


def _dropped(device: str, row: list[str]) -> int:
    """An IFB counts as lost on receipt only what was not redirected to it: the pacer's wake-up frames."""
    return int(row[11]) + (int(row[3]) if device.startswith(BRIDGE) else 0)


def _lost_at_sockets() -> dict[str, int]:
    """By inode. Those of ovs-vswitchd are among them."""
    shown = run(["ss", "--packet", "--memory", "--extended"])
    return {inode: int(lost) for inode, lost in re.findall(r"(?s)(ino[:=]\d+).*?,d(\d+)\)", shown)}


def _of_senders(hosts: Mapping[str, HostSettings]) -> dict[str, dict[str, int]]:
    counted = {}
    for name, host in hosts.items():
        if host.is_sender:
            with suppress(OSError):  # a job may end at any time
                counted[name] = call_on(name, _tcp_counters)
    return counted


def _tcp_counters() -> dict[str, int]:
    """Those of the host that this is called on. Each group is a line of names and a line of values."""
    text = "".join(Path("/proc/thread-self/net", name).read_text() for name in ("snmp", "netstat"))
    lines = [line.split()[1:] for line in text.splitlines() if line.startswith("Tcp")]
    pairs = zip(lines[::2], lines[1::2], strict=True)
    return {name: int(value) for names, values in pairs for name, value in zip(names, values, strict=True)}
