"""Utopia: coflows in the order in which DRF would finish them, at the rates of their super-coflows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...fluid.allocation import FAIR, IDLE, SUPER
from ...fluid.engine import Plan
from ...fluid.planned import PlannedRates
from ...fluid.sharing.afresh import backfill
from ...model.backlog import Backlog
from ...model.interface import RateSession, Scheduler
from ...model.options import Option, Options
from ...model.workload import Fabric
from ...support.arrays import Floats, Ints
from ...support.tolerance import TOLERANCE, smallest_first

SPARE = Option("spare", "text", "who gets spare capacity", default="ordered", choices=("ordered", "even"))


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
    is_swept = True

    def __init__(self, fabric: Fabric, options: Options, backfill: int = FAIR) -> None:
        self._drf, self._backfill = VirtualDrf(), backfill
        self._finish: dict[tuple[str, float, float], float] = {}
        self._order = np.zeros(0, np.int64)

    def plan(self, ids: Sequence[str], backlog: Backlog) -> Plan:
        volume = np.zeros(len(backlog)) if backlog.volume is None else backlog.volume
        present = list(zip(ids, backlog.release.tolist(), volume.tolist(), strict=True))
        if present != list(self._finish):
            known = {key[:2] for key in self._finish}  # One that has outrun its size arrives again, now.
            self._finish = {
                key: self._finish[key]
                if key in self._finish
                else self._drf.admit(
                    backlog.now if key[:2] in known else key[1], backlog.seconds[j], backlog.links
                )
                for j, key in enumerate(present)
            }
            self._order = smallest_first(np.array(list(self._finish.values())))
        return Plan(self._order, SUPER, backfill=self._backfill)


class EvenUtopia:
    """Spare capacity is split evenly among the flows that have room, and they take the rest as listed."""

    def __init__(self, fabric: Fabric, options: Options) -> None:
        self._first = Utopia(fabric, options, IDLE)

    def rates(self, ids: Sequence[str], backlog: Backlog) -> Floats:
        (_, src, dst, left), capacity = backlog.flow_arrays(), backlog.capacity
        rate, links = self._first.rates(ids, backlog), np.stack((src, dst + len(capacity) // 2))
        free = capacity - np.bincount(links.ravel(), np.tile(rate, 2), len(capacity))
        has_room = (left > 0) & (free > TOLERANCE * capacity)[links].all(axis=0)
        links = links[:, has_room]
        rate[has_room] += (free[links] / np.bincount(links.ravel(), minlength=len(free))[links]).min(axis=0)
        as_listed = np.flatnonzero(has_room)
        return backfill(capacity, src, dst, left, rate, np.column_stack((as_listed, as_listed + 1)))


def utopia(fabric: Fabric, options: Options) -> RateSession:
    return (EvenUtopia if SPARE.read(options) == "even" else Utopia)(fabric, options)


SCHEDULER = Scheduler(
    "utopia",
    "DRF's finishing order, with super-coflow rates",
    session=utopia,
    options=(SPARE,),
    event_driven=True,
    skips_idle_ports=True,
)
