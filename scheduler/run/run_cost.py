"""Refusing, before it starts, a simulation that would take very long because so many coflows wait at once."""

from __future__ import annotations

import os
from typing import Literal

import numpy as np

from ..algorithms.bound import cct_on_links_alone, min_slowdown
from ..fluid.lines import depth
from ..model.workload import Phi, Workload
from ..support.errors import InputError

MAX_VISITS = 10**9  # each takes from a quarter of a microsecond to several
SHARE_WITHOUT_A_PLAN = 0.1  # of that time, at an event that only sets the rates again
MAX_FLOW_VISITS = 10**9
OVERRIDE = "COFAIR_LONG_RUNS"

AtAnEnd = Literal["plan", "visit all", "visit the awake", "visit the links"]


def check_flow_by_flow(workload: Workload, name: str) -> None:
    """For a scheduler that is asked at every flow's end, and then visits all the flows of those present."""
    visits = float(np.square(np.diff(workload.offsets), dtype=np.float64).sum())
    if visits > MAX_FLOW_VISITS and not os.environ.get(OVERRIDE):
        raise InputError(
            f"this run would be very long: with sizes that are not known exactly, {name} is asked again at "
            f"the end of each of {len(workload.size):,} flows, which costs at least {visits:.1e} visits to "
            f"flows. Use narrower coflows or an interval, or set {OVERRIDE}=1 to run it anyway"
        )


def check_effort(workload: Workload, minimum: float, *, phi: Phi, at_an_end: AtAnEnd) -> None:
    """Each arrival makes a plan, which visits every coflow that is present.

    Who is present is estimated from the schedule that gives `minimum`, the lower bound on the slowdown.
    """
    if 2 * len(workload) ** 2 <= MAX_VISITS or os.environ.get(OVERRIDE):
        return
    if workload.jobs:  # as if each stage came as early as it can
        workload = workload.as_run(workload.isolation)
        minimum = min_slowdown(workload, phi=phi)
    start = np.sort(workload.release)
    end = np.sort(workload.release + cct_on_links_alone(workload, minimum, phi=phi))
    events = np.unique(np.concatenate((start, end)))
    present = np.searchsorted(start, events, "right") - np.searchsorted(end, events, "right")
    awake = present
    if at_an_end == "visit the awake":
        lines = len(np.unique(workload.src * workload.fabric.ports + workload.dst))
        awake = np.minimum(present, lines * depth(lines))
    elif at_an_end == "visit the links":
        awake = np.minimum(present, len(np.unique(workload.src)) + len(np.unique(workload.dst)))
    plans = (at_an_end == "plan") | np.isin(events, start)
    visits = present[plans].sum() + SHARE_WITHOUT_A_PLAN * awake[~plans].sum()
    if visits > MAX_VISITS:
        most = present.max()
        raise InputError(
            f"this run would be very long: up to {most:,} coflows would wait at once, and its "
            f"{len(events):,} events would cost about {visits:.1e} visits to them, where the limit is "
            f"{MAX_VISITS:.0e}. Use fewer coflows or a lower load, or set {OVERRIDE}=1 to run it anyway"
        )
