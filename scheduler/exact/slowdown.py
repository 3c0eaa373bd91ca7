"""E*, the smallest slowdown that any schedule gives all coflows, by linear programming.

Between two consecutive releases or deadlines the same coflows may send, so constant rates lose nothing. The
LP has a variable for each flow and interval, and finds the speed-up that the links need to meet every
deadline. In a batch the intervals scale with E, so one LP gives E*; with release times it takes bisection.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator

import numpy as np

from ..algorithms.bound import min_slowdown
from ..model.workload import Phi, Workload
from ..run.simulator import simulate
from ..support.arrays import Floats, Ints
from ..support.errors import InputError, RunError
from .highs import Demands, Program, grouped, spans

MAX_VARIABLES = 1_000_000
PRECISION = 1e-7  # of E*, relative

_SOLVER_NOISE = 1e-8


def exact_min_slowdown(workload: Workload, *, phi: Phi = "plain", time_limit: float | None = None) -> float:
    """E*. It is never below `min_slowdown`, E^p, and is that very number wherever a schedule meets it.

    Raises InputError if the LP is too large, and RunError after `time_limit` seconds; both give bounds on E*.
    """
    workload.require_fixed_releases("the exact minimum slowdown")
    lower = min_slowdown(workload, phi=phi)
    search = _Search(workload, phi, time_limit)
    groups = [np.arange(len(workload))]
    for slowdown in _simulated_slowdowns(workload, phi):
        search.witnesses.append(slowdown)
        groups = search.unsettled_groups(lower)
        if not groups:
            return lower
    for group in groups:
        lower = search.smallest_target(group, lower)
    return lower


def _simulated_slowdowns(workload: Workload, phi: Phi) -> Iterator[Floats]:
    """Schedules that often meet E^p, which settles the matter without an LP."""
    for allocation in ("greedy", "fair"):
        for scheduler in ("cofair", "edd"):
            cct = simulate(workload, scheduler, phi=phi, allocation=allocation).cct
            yield workload.phi(phi) * cct / workload.isolation


def _fewer_deadlines(demands: Demands, batch: Ints, deadline: Floats) -> Floats:
    """Each deadline moved up to the one before it, wherever every link alone could still meet that."""
    starts = np.searchsorted(demands.coflow, np.arange(len(deadline) + 1))
    busy = np.zeros(demands.links.max() + 1)
    stricter, shared = deadline.copy(), 0.0
    for coflow in batch[np.argsort(deadline[batch], kind="stable")]:
        own = slice(starts[coflow], starts[coflow + 1])
        np.add.at(busy, demands.links[:, own], demands.seconds[:, own])
        if busy[demands.links[:, own]].max() > shared:
            shared = deadline[coflow]
        stricter[coflow] = shared
    return stricter


class _Search:
    def __init__(self, workload: Workload, phi: Phi, time_limit: float | None) -> None:
        self.workload = workload
        self.release = workload.release - workload.release.min()
        self.patience = workload.isolation / workload.phi(phi)  # a deadline is release + E * patience
        self.witnesses: list[Floats] = []  # the slowdowns of known schedules
        self.time_limit = math.inf if time_limit is None else time_limit
        self.started = time.monotonic()

    def upper_bound(self, group: Ints | slice = slice(None)) -> float:
        return min(float(slowdown[group].max()) for slowdown in self.witnesses)

    def unsettled_groups(self, target: float) -> list[Ints]:
        """The runs of coflows that overlap in time and for which no known schedule meets `target`."""
        by_release = np.argsort(self.release, kind="stable")
        busy_until = np.maximum.accumulate((self.release + self.upper_bound() * self.patience)[by_release])
        groups = np.split(by_release, 1 + np.flatnonzero(self.release[by_release][1:] > busy_until[:-1]))
        return [group for group in groups if self.upper_bound(group) > target * (1 + _SOLVER_NOISE)]

    def smallest_target(self, group: Ints, lower: float) -> float:
        """The smallest E, from `lower` up, that these coflows can meet."""
        upper = self.upper_bound(group)
        if upper <= lower:
            return lower
        demands = Demands.of(self.workload)
        known = f"E* is between {lower:.6g} and {self.upper_bound():.6g}"
        together = np.ptp(self.release[group]) == 0
        windows = lower * self.patience
        # A schedule for stricter deadlines is proof enough, and with fewer of them its LP is far smaller.
        stricter = [_fewer_deadlines(demands, group, windows)] if together else []
        for attempt in (*stricter, windows):
            speed_up = self._speed_up(demands, group, attempt, known)
            if speed_up <= 1 + _SOLVER_NOISE:
                return lower
        if together:
            return min(lower * speed_up, upper)
        while upper > lower * (1 + PRECISION):
            middle = math.sqrt(lower * upper)
            if self._speed_up(demands, group, middle * self.patience, known) <= 1 + _SOLVER_NOISE:
                upper = middle
            else:
                lower = middle
        return upper

    def _speed_up(self, demands: Demands, group: Ints, window: Floats, known: str) -> float:
        """How much faster every link must be for these coflows to end within `window` of their release."""
        release = self.workload.release - self.workload.release[group].min()
        edges = np.unique(np.concatenate((release[group], (release + window)[group])))
        first, stop = np.searchsorted(edges, release), np.searchsorted(edges, release + window)
        chosen = np.flatnonzero(np.isin(demands.coflow, group))
        coflow = demands.coflow[chosen]
        if (size := (stop - first)[coflow].sum()) > MAX_VARIABLES:
            raise InputError(
                f"too large for the exact solver: the LP would have {size:,} variables, and the limit is "
                f"{MAX_VARIABLES:,}. {known}; `cofair convert` cuts a workload down"
            )
        demand, interval = spans(first[coflow], stop[coflow])

        # Windows in one trace differ a millionfold. So that the solver's tolerance is small beside each of
        # them, an interval counts time in units of the shortest window that it lies in.
        unit = np.full(len(edges) - 1, np.inf)
        np.minimum.at(unit, interval, window[coflow][demand])
        seconds = demands.seconds[:, chosen]
        slower = seconds.max(axis=0)

        program = Program()
        speed_up = program.variables(1, low=1.0, cost=1.0)
        sending = program.variables(len(demand))  # time at the full rate of the demand's slower link
        delivered = program.constraints(len(chosen), limit=slower / window[coflow], equal=True)
        program.add(delivered[demand], sending, unit[interval] / window[coflow][demand])
        _, row_interval, row = grouped(demands.links[:, chosen[demand]], interval)
        capacity = program.constraints(len(row_interval))
        program.add(capacity[row], sending, (seconds / slower)[:, demand])
        program.add(capacity, speed_up, -(np.diff(edges) / unit)[row_interval])

        solution = program.solve(self.time_limit - (time.monotonic() - self.started))
        if solution.status == "time limit":
            raise RunError(f"the exact solver did not finish in {self.time_limit:g} s. {known}")
        if solution.values is None:
            raise RunError(f"the sizes and times are too far apart for the exact solver. {known}")
        return float(solution.values[speed_up[0]])
