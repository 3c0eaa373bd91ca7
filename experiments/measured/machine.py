"""The machine and the programs that a measurement ran on."""

from __future__ import annotations

import os
import platform
import re
from contextlib import suppress
from datetime import datetime, timezone
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ...topologies.linux.requirements import program_version

# What the testbed's hosts inherit from the machine, or share with it.
_INHERITED = ("ipv4/tcp_rmem", "ipv4/tcp_wmem", "core/rmem_max", "core/wmem_max", "core/netdev_max_backlog")


def _network_settings() -> dict[str, str]:
    settings = {}
    for path in (Path("/proc/sys/net", name) for name in _INHERITED):
        with suppress(OSError):  # a container may hide it
            settings[path.name] = " ".join(path.read_text().split())
    return settings


def describe_machine() -> dict[str, Any]:
    processor = None
    with suppress(OSError):
        processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return {
        "date": datetime.now(timezone.utc).isoformat(timespec="seconds"),
        "processor": processor[1] if processor else platform.machine(),
        "cpus": len(os.sched_getaffinity(0)),
        "system": f"{platform.system()} {platform.release()} {platform.machine()}",
        "root": os.geteuid() == 0,  # without it, the switch and the senders are not real-time
        "network_settings": _network_settings(),
        "python": platform.python_version(),
        **{package: version(package) for package in ("cofair", "mininet", "os-ken")},
        "openvswitch": program_version("ovs-vswitchd"),
        "iperf": program_version("iperf"),
    }
