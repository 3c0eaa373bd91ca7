"""Refusing, before it starts, a simulation that would take very long because so many coflows wait at once."""

from __future__ import annotations

import os

import numpy as np

from .bound import cct_on_links_alone
from .errors import InputError
from .model import Floats, Phi, Workload

MAX_VISITS = 10**9  # each takes from a quarter of a microsecond to several
SHARE_WITHOUT_A_PLAN = 0.1  # of that time, at an event that only sets the rates again
OVERRIDE = "COFAIR_LONG_RUNS"


def check_effort(workload: Workload, minimum: float, *, phi: Phi, plans_at_ends: bool) -> None:
    """Each event visits every coflow that is present. Each arrival makes a plan, and perhaps each end too.

    Who is present is estimated from the schedule that gives `minimum`, the lower bound on the slowdown.
    """
    if 2 * len(workload) ** 2 <= MAX_VISITS or os.environ.get(OVERRIDE):
        return
    start = workload.release
    end = start + cct_on_links_alone(workload, minimum, phi=phi)

    def visits_at(times: Floats) -> int:
        return int((np.searchsorted(times, end) - np.searchsorted(times, start)).sum())

    events = np.unique(np.concatenate((start, end)))
    planning = visits_at(events if plans_at_ends else np.unique(start))
    visits = planning + SHARE_WITHOUT_A_PLAN * (visits_at(events) - planning)
    if visits > MAX_VISITS:
        most = (np.arange(1, len(start) + 1) - np.searchsorted(np.sort(end), np.sort(start))).max()
        raise InputError(
            f"this run would be very long: up to {most:,} coflows would wait at once, and its "
            f"{len(events):,} events would cost about {visits:.1e} visits to them, where the limit is "
            f"{MAX_VISITS:.0e}. Use fewer coflows or a lower load, or set {OVERRIDE}=1 to run it anyway"
        )
