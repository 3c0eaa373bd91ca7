"""Utopia: coflows in the order in which DRF would finish them, at the rates of their super-coflows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..backlog import Backlog
from ..fluid.allocation import SUPER
from ..fluid.engine import Plan
from ..fluid.maxmin import backfill, by_coflow
from ..fluid.planned import PlannedRates
from ..jit import Kernel
from ..model import Fabric, Floats, Ints
from ..options import Options
from ..policy import Scheduler
from ..ties import TOLERANCE, smallest_first


class VirtualDrf:
    """The same arrivals under DRF, on a clock that runs at DRF's progress.

    Every coflow then needs its isolation time on that clock, so later arrivals cannot change the order.
    """

    def __init__(self) -> None:
        self._time = -np.inf
        self._clock = 0.0
        self._running: list[tuple[float, Ints, Floats]] = []  # virtual finish time, links, and demand on each

    def admit(self, release: float, seconds: Floats, links: Ints | None = None) -> float:
        """The virtual finish time of a coflow that arrives now."""
        self._advance(release)
        isolation = float(seconds.max())
        if isolation > 0:
            used = np.flatnonzero(seconds)
            demand = seconds[used] / isolation
            self._running.append((self._clock + isolation, used if links is None else links[used], demand))
        return self._clock + isolation

    def _advance(self, time: float) -> None:
        if time <= self._time:
            return
        elapsed, self._time = time - self._time, time
        self._running.sort(key=lambda coflow: -coflow[0])
        if not self._running:
            return
        _, links, shares = zip(*self._running, strict=True)
        used, column = np.unique(np.concatenate(links), return_inverse=True)
        demand = np.zeros((len(links), len(used)))
        demand[np.repeat(np.arange(len(links)), list(map(len, links))), column] = np.concatenate(shares)
        np.cumsum(demand, axis=0, out=demand)  # Row k is now that of the k + 1 coflows that finish last.
        while self._running:
            progress = 1 / demand[len(self._running) - 1].max()
            needed = (self._running[-1][0] - self._clock) / progress
            if needed > elapsed:
                self._clock += elapsed * progress
                return
            elapsed -= needed
            self._clock = self._running.pop()[0]


class Utopia(PlannedRates):
    def __init__(self, fabric: Fabric, options: Options) -> None:
        self._drf = VirtualDrf()
        self._finish: dict[tuple[str, float], float] = {}
        self._order = np.zeros(0, np.int64)

    def plan(self, ids: Sequence[str], backlog: Backlog) -> Plan:
        present = list(zip(ids, backlog.release.tolist(), strict=True))
        if present != list(self._finish):
            self._finish = {
                key: self._finish[key]
                if key in self._finish
                else self._drf.admit(key[1], backlog.seconds[j], backlog.links)
                for j, key in enumerate(present)
            }
            self._order = smallest_first(np.array(list(self._finish.values())))
        return Plan(self._order, SUPER)

    def rates(self, ids: Sequence[str], backlog: Backlog) -> Floats:
        self.plan(ids, backlog)
        offsets, src, dst, left = backlog.flow_arrays()
        ports = len(backlog.capacity) // 2
        pair, pairs = src * ports + dst, ports * ports
        if pairs > 50 * len(left):
            pair, pairs = np.unique(pair, return_inverse=True)[1], len(left)
        rate = _super_coflow_rates.sized(6 * len(left))(
            backlog.capacity, self._order, offsets, src, dst + ports, left, pair, pairs
        )
        return backfill(backlog.capacity, src, dst, left, rate, by_coflow(offsets, self._order))


@Kernel
def _super_coflow_rates(
    capacity: Floats,
    order: Ints,
    offsets: Ints,
    ingress: Ints,
    egress: Ints,
    left: Floats,
    pair: Ints,
    pairs: int,
) -> Floats:
    """Super-coflow k is the sum of the first k coflows.

    On each pair of ports, coflow k gets the super-coflow's MADD rate less what earlier coflows got there,
    within the capacity that is free.
    """
    rate, load, used = np.zeros(len(left)), np.zeros(len(capacity)), np.zeros(len(capacity))
    total, own, given = np.zeros(pairs), np.zeros(pairs), np.zeros(pairs)
    bottleneck = 0.0
    for j in order:
        flows = range(offsets[j], offsets[j + 1])
        for flow in flows:
            total[pair[flow]] += left[flow]
            own[pair[flow]] += left[flow]
            for link in (ingress[flow], egress[flow]):
                load[link] += left[flow]
                if load[link] > bottleneck * capacity[link]:
                    bottleneck = load[link] / capacity[link]
        for flow in flows:
            source, sink = ingress[flow], egress[flow]
            free = min(capacity[source] - used[source], capacity[sink] - used[sink])
            if left[flow] > 0 and free > TOLERANCE * min(capacity[source], capacity[sink]):
                # Flows of one coflow on the same pair split its rate by their bytes.
                due = (total[pair[flow]] / bottleneck - given[pair[flow]]) * left[flow] / own[pair[flow]]
                rate[flow] = min(max(due, 0.0), free)
                used[source] += rate[flow]
                used[sink] += rate[flow]
        for flow in flows:
            given[pair[flow]] += rate[flow]
            own[pair[flow]] = 0.0
    return rate


SCHEDULER = Scheduler(
    "utopia",
    "DRF's finishing order, with super-coflow rates",
    session=Utopia,
    options=(),
    event_driven=True,
    skips_idle_ports=True,
)
