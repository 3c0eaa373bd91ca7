"""Watching the machine and the fabric during a run, for the verdict and the plot of port use."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..scheduler.model import Floats
from ..topologies import counters, queues
from ..topologies.bigswitch import BigSwitch
from .messages import Observations

SAMPLE_SECONDS = 0.05
MAX_SAMPLES = 8000  # past this, every other one is dropped and the period doubles


def _cpu_ticks() -> Floats:
    """user, nice, system, idle, iowait, irq, softirq and steal, over all cores."""
    with open("/proc/stat") as stat:
        return np.array(stat.readline().split()[1:9], dtype=np.float64)


def _thread_seconds(pid: int) -> Floats:
    """How long a main thread has run, and waited for a core."""
    with suppress(OSError):
        return np.array(Path(f"/proc/{pid}/schedstat").read_text().split()[:2], dtype=np.float64) / 1e9
    return np.zeros(2)


def watch(switch: BigSwitch, wait_for_stop: Callable[[float], bool]) -> Observations:
    """Sample until `wait_for_stop(timeout)` is true. CPU figures count only the time with traffic."""
    spec, pid, period = switch.spec, switch.vswitchd.pid, SAMPLE_SECONDS
    drops, retransmissions = counters.dropped_packets(spec), counters.retransmitted_segments(switch)
    times, totals = [time.time()], [counters.link_bytes(spec)]
    before = np.concatenate([_cpu_ticks(), _thread_seconds(pid), times])
    with_traffic = np.zeros_like(before)
    stopped = False
    while not stopped:
        stopped = wait_for_stop(period)
        totals.append(counters.link_bytes(spec))
        times.append(time.time())
        now = np.concatenate([_cpu_ticks(), _thread_seconds(pid), times[-1:]])
        if sum(totals[-1]) - sum(totals[-2]) > period * min(*spec.ingress, *spec.egress, 1e6):
            with_traffic += now - before
        before = now
        if len(times) > MAX_SAMPLES:
            times, totals, period = times[::2], totals[::2], period * 2
    ticks, (ran, waited, seconds) = with_traffic[:8], with_traffic[8:]
    share = ticks / max(ticks.sum(), 1)
    return Observations(
        times=times,
        link_bytes=totals,
        drops=counters.dropped_packets(spec) - drops,
        retransmissions=counters.retransmitted_segments(switch) - retransmissions,
        cpu_busy=share.sum() - share[3] - share[4],
        cpu_steal=share[7],
        switch_busy=ran / max(seconds, period),
        switch_waiting=waited / max(seconds, period),
        queue_fault=queues.find_fault(spec),
    )
