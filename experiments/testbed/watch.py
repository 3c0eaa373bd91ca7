"""Watching the machine and the fabric during a run, for the verdict and the plot of port use."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from ...scheduler.model import Floats
from ...topologies import counters, queues
from ...topologies.bigswitch import BigSwitch
from ...topologies.delay import DelayProbe
from .messages import Observations

SAMPLE_SECONDS = 0.05
PROBE_SECONDS = 0.0125
MAX_SAMPLES = 8000  # past this, every other one is dropped and the period doubles


def _thread_seconds(pid: int) -> Floats:
    """How long a main thread has run, and waited for a core."""
    with suppress(OSError):
        return np.array(Path(f"/proc/{pid}/schedstat").read_text().split()[:2], dtype=np.float64) / 1e9
    return np.zeros(2)


def _clocks(switch_pid: int) -> Floats:
    """Running totals in seconds: the wall, a core's spare and stolen time, the switch's run and wait."""
    cores = {f"cpu{core}" for core in os.sched_getaffinity(0)}
    rows = (line.split() for line in Path("/proc/stat").read_text().splitlines() if line.startswith("cpu"))
    ticks = np.array([row[1:9] for row in rows if row[0] in cores], dtype=np.float64)
    _, _, _, idle, iowait, _, _, stolen = ticks.mean(axis=0) / os.sysconf("SC_CLK_TCK")
    return np.array([time.time(), idle + iowait, stolen, *_thread_seconds(switch_pid)])


def watch(switch: BigSwitch, wait_for_stop: Callable[[float], bool]) -> Observations:
    """Sample until `wait_for_stop(timeout)` is true. CPU figures count only the time with traffic."""
    spec, pid, period = switch.spec, switch.vswitchd.pid, SAMPLE_SECONDS
    drops, retransmissions = counters.dropped_packets(spec), counters.retransmitted_segments(switch)
    times, totals = [time.time()], [counters.link_bytes(spec)]
    before = _clocks(pid)
    with_traffic = np.zeros_like(before)
    late = [0.0]
    queued_at_first, most_queued = counters.queued_bytes(spec), 0
    stopped = False
    with DelayProbe() as probe:
        while not stopped:
            delays = []
            while not stopped and time.time() < times[-1] + period:
                probe.send()
                stopped = wait_for_stop(PROBE_SECONDS)
                delays += probe.collect()
            times.append(time.time())
            totals.append(counters.link_bytes(spec))
            slow = sum(delay > spec.window_seconds for delay in delays) / max(len(delays), 1)
            late.append(late[-1] + slow * (times[-1] - times[-2]))
            now = _clocks(pid)
            if sum(totals[-1]) - sum(totals[-2]) > period * min(*spec.ingress, *spec.egress, 1e6):
                with_traffic += now - before
                most_queued = max(most_queued, counters.queued_bytes(spec) - queued_at_first)
            before = now
            if len(times) > MAX_SAMPLES:
                times, totals, late, period = times[::2], totals[::2], late[::2], period * 2
    seconds = with_traffic[0]
    _, spare, stolen, ran, waited = with_traffic / max(seconds, SAMPLE_SECONDS)
    return Observations(
        times=times,
        link_bytes=totals,
        drops=counters.dropped_packets(spec) - drops,
        retransmissions=counters.retransmitted_segments(switch) - retransmissions,
        cpu_busy=min(max(1 - spare, 0), 1) if seconds else 0,
        cpu_steal=stolen,
        switch_busy=ran,
        switch_waiting=waited,
        switch_late_seconds=late,
        most_queued_bytes=most_queued,
        queue_fault=queues.find_fault(spec),
    )
