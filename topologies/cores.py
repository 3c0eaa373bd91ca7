"""Keeping the testbed's cores awake.

An idle core sleeps, and in a virtual machine it can take milliseconds to wake. That is longer than a
flow's window lasts, so lower classes would take the link. A loop at the lowest priority prevents it.
"""

from __future__ import annotations

import os
import random
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

MAX_CORES = 4  # forwarding is one thread, so more would only be more to keep awake
_SPIN = """
import os, sys
os.sched_setaffinity(0, {int(sys.argv[1])})
os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
try:
    with open("/proc/self/autogroup", "w") as group:
        group.write("19")
except OSError:
    pass
while True:
    os.sched_yield()
"""


def has_cpu_quota() -> bool:
    """Whether a cgroup rations this process's CPU time, which the loops would use up."""
    with suppress(OSError):
        if int(Path("/sys/fs/cgroup/cpu/cpu.cfs_quota_us").read_text()) > 0:
            return True
    with suppress(OSError):
        group = Path(Path("/proc/self/cgroup").read_text().splitlines()[-1].split(":", 2)[2].lstrip("/"))
        limits = (Path("/sys/fs/cgroup", folder, "cpu.max") for folder in (group, *group.parents))
        return any(limit.exists() and not limit.read_text().startswith("max") for limit in limits)
    return False


def confine_to_few_cores() -> None:
    """For this thread and all that it starts. At random, so that two testbeds seldom share cores."""
    allowed = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, random.sample(allowed, min(MAX_CORES, len(allowed))))


class Wakefulness:
    """One loop a core, for as long as any caller is inside `held`."""

    def __init__(self, *, enabled: bool) -> None:
        self._cores = os.sched_getaffinity(0) if enabled else set()
        self._loops: list[subprocess.Popen[bytes]] = []
        self._holders = 0
        self._lock = threading.Lock()

    @contextmanager
    def held(self) -> Iterator[list[int]]:
        """Yields the loops' process ids."""
        with self._lock:
            if not self._holders:
                argv = [sys.executable, "-I", "-S", "-c", _SPIN]
                self._loops = [
                    subprocess.Popen([*argv, str(core)], start_new_session=True) for core in self._cores
                ]
            self._holders += 1
        try:
            yield [loop.pid for loop in self._loops]
        finally:
            with self._lock:
                self._holders -= 1
                for loop in [] if self._holders else self._loops:
                    loop.kill()
                    loop.wait()
