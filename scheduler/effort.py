"""Refusing, before it starts, a simulation that would take hours because so many coflows wait at once."""

from __future__ import annotations

import os

import numpy as np

from .bound import cct_on_links_alone
from .errors import InputError
from .model import Phi, Workload

MAX_VISITS = 10**9  # each takes from a quarter of a microsecond to several
OVERRIDE = "COFAIR_LONG_RUNS"


def check_effort(workload: Workload, minimum: float, *, phi: Phi, plans_at_ends: bool) -> None:
    """A scheduler visits every coflow that is present at each arrival, and some at each coflow's end too.

    Who is present is estimated from the schedule that gives `minimum`, the lower bound on the slowdown.
    """
    if 2 * len(workload) ** 2 <= MAX_VISITS or os.environ.get(OVERRIDE):
        return
    start = workload.release
    end = start + cct_on_links_alone(workload, minimum, phi=phi)
    plans = np.unique(np.concatenate((start, end)) if plans_at_ends else start)
    visits = int((np.searchsorted(plans, end) - np.searchsorted(plans, start)).sum())
    if visits > MAX_VISITS:
        most = (np.arange(1, len(start) + 1) - np.searchsorted(np.sort(end), np.sort(start))).max()
        raise InputError(
            f"this run could take hours: up to {most:,} coflows would wait at once, and {len(plans):,} plans "
            f"would visit them about {visits:.1e} times, where the limit is {MAX_VISITS:.0e}. "
            f"Use fewer coflows or a lower load, or set {OVERRIDE}=1 to run it anyway"
        )
