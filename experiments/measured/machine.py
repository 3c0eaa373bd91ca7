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

from ...topologies.requirements import program_version


def describe_machine() -> dict[str, Any]:
    processor = None
    with suppress(OSError):
        processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return {
        "date": datetime.now(timezone.utc).isoformat(timespec="seconds"),
        "processor": processor[1] if processor else platform.machine(),
        "cpus": len(os.sched_getaffinity(0)),
        "system": f"{platform.system()} {platform.release()} {platform.machine()}",
        "python": platform.python_version(),
        **{package: version(package) for package in ("cofair", "mininet", "os-ken")},
        "openvswitch": program_version("ovs-vswitchd"),
        "iperf": program_version("iperf"),
    }
