"""Watching the machine and the fabric during a run, for the verdict and the plot of port use."""

from __future__ import annotations

import operator
import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from ...scheduler.support.arrays import Floats
from ...scheduler.support.errors import RunError
from ...topologies import counters
from ...topologies.bigswitch import BigSwitch
from ...topologies.change_watch import Meddling
from ...topologies.delay import DelayProbe
from ...topologies.spec import SwitchSpec
from .audit import Auditor
from .decisions import Decisions
from .messages import Observations

SAMPLE_SECONDS = 0.05
PROBE_SECONDS = 0.0125
MAX_SAMPLES = 8000  # past this, every other one is dropped and the period doubles
_READ_SECONDS, _READ_TRIES = 0.01, 4


def _thread_seconds(pid: int) -> Floats:
    """How long a main thread has run, and waited for a core. NaN where the kernel does not say."""
    with suppress(OSError):
        return np.array(Path(f"/proc/{pid}/schedstat").read_text().split()[:2], dtype=np.float64) / 1e9
    return np.full(2, np.nan)


def _clocks(switch_pid: int) -> Floats:
    """Running totals in seconds: the wall, a core's spare and stolen time, the switch's run and wait."""
    cores = {f"cpu{core}" for core in os.sched_getaffinity(0)}
    rows = (line.split() for line in Path("/proc/stat").read_text().splitlines() if line.startswith("cpu"))
    ticks = np.array([row[1:9] for row in rows if row[0] in cores], dtype=np.float64)
    _, _, _, idle, iowait, _, _, stolen = ticks.mean(axis=0) / os.sysconf("SC_CLK_TCK")
    return np.array([time.time(), idle + iowait, stolen, *_thread_seconds(switch_pid)])


def _sample(spec: SwitchSpec) -> tuple[float, list[int]]:
    """The time, and the links' totals at that time.

    This thread may lose its core between the two, to senders that wake. What the links sent meanwhile would
    pass for idle time in the next period, so it reads again.
    """
    tries = []
    for _ in range(_READ_TRIES):
        when, totals = time.time(), counters.link_bytes(spec)
        tries.append((time.time() - when, when, totals))
        if tries[-1][0] < _READ_SECONDS:
            break
    return min(tries)[1:]


def watch(
    switch: BigSwitch,
    decisions: Decisions | None,
    on_ready: Callable[[], None],
    wait_for_stop: Callable[[float], bool],
) -> Observations:
    """Sample until `wait_for_stop(timeout)` is true. With `decisions`, also audit every packet.

    CPU figures count only the time with traffic.
    """
    spec, pid, period = switch.spec, switch.vswitchd.pid, SAMPLE_SECONDS
    losses = counters.losses(switch)
    stopped, probes = False, 0
    late: list[float] = []  # when each probe was sent that took longer than a window
    with (
        Meddling(switch) as meddling,
        DelayProbe(spec) as probe,
        Auditor(spec, decisions) as auditor,
    ):
        times, totals = [time.time()], [counters.link_bytes(spec)]
        before = _clocks(pid)
        with_traffic = np.zeros_like(before)
        on_ready()
        while not stopped:
            while not stopped and time.time() < times[-1] + period:
                probe.send()
                stopped = wait_for_stop(PROBE_SECONDS)
                probes += 1
                late += (time.time() - delay for delay in probe.collect() if delay > spec.window_seconds)
            when, sent = _sample(spec)
            if any(map(operator.lt, sent, totals[-1])):
                raise RunError("one of the switch's devices was replaced during the run")
            times.append(when)
            totals.append(sent)
            now = _clocks(pid)
            if sum(totals[-1]) - sum(totals[-2]) > period * min(*spec.ingress, *spec.egress, 1e6):
                with_traffic += now - before
            before = now
            auditor.keep_up()
            meddling.keep_up()
            if len(times) > MAX_SAMPLES:
                times, totals, period = times[::2], totals[::2], period * 2
    counts = {name: tally.since(losses[name]) for name, tally in counters.losses(switch).items()}
    audit, why_no_audit = auditor.audit, auditor.failure
    if meddling.has_new_queues:  # whose counters may have passed the old ones' by now
        counts["queue_drops"] = None
    if audit and (meddling.has_new_queues or np.min(audit.queue_bytes) < 0):
        audit, why_no_audit = None, "the queues' counters were reset during the run"
    seconds = with_traffic[0]
    _, spare, stolen, _, waited = with_traffic / max(seconds, SAMPLE_SECONDS)
    return Observations(
        times=times,
        link_bytes=totals,
        **counts,
        cpu_busy=min(max(1 - spare, 0), 1) if seconds else None,
        cpu_steal=stolen if seconds else None,
        switch_waiting=waited if seconds and before[3] > 0 and spec.datapath == "userspace" else None,
        switch_late_seconds=(np.searchsorted(sorted(late), times) * (times[-1] - times[0]) / probes).tolist(),
        queue_fault=", and now ".join(filter(None, (meddling.fault, switch.find_fault()))) or None,
        audit=audit,
        why_no_audit=why_no_audit,
    )
