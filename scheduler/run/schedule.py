"""A run's schedule: which flow sent at what rate, and when."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..model.workload import Fabric, Workload
from ..support.arrays import Floats, Ints
from ..support.errors import InputError

MAX_FLOWS = 100_000  # every event of a run that keeps its schedule visits every live flow
MAX_CHANGES = 2_000_000
_ROUNDING = 1e-12


class Stretch(NamedTuple):
    """A time in which nothing changes. `rates` has a row for the ingress and one for the egress."""

    start: float
    end: float
    rates: Floats
    rank: Ints


@dataclass(frozen=True, eq=False)
class Schedule:
    """Who sent at what rate, and when.

    Flow f belongs to the workload's coflow `coflow[f]`, goes from port `src[f]` to `dst[f]`, and ends at
    `end[f]`. Change k says that from `times[step[k]]` on, flow `flow[k]` sends `rate[k]` bytes a second.
    Times are seconds after `origin`, the first release.

    In a simulated run `rank[k]` is the coflow's place in the order, unless the scheduler sets rates. In a
    measured one packets wait between their links, so `rate` is that of the egress, beside an `ingress_rate`.
    """

    fabric: Fabric
    origin: float
    coflow: Ints
    src: Ints
    dst: Ints
    end: Floats
    times: Floats
    step: Ints
    flow: Ints
    rate: Floats
    rank: Ints | None
    ingress_rate: Floats | None

    @property
    def links(self) -> Ints:
        """The ingress link of each flow, and in a second row its egress link."""
        return np.stack((self.src, self.fabric.ports + self.dst))

    def stretches(self, flows: Ints | None = None) -> Iterator[Stretch]:
        """The rates of these flows, or of all, from one change to the next. The arrays are used again."""
        flows = np.arange(len(self.coflow)) if flows is None else flows
        place = np.full(len(self.coflow), -1)
        place[flows] = np.arange(len(flows))
        changes = np.flatnonzero(place[self.flow] >= 0)
        steps, firsts = np.unique(self.step[changes], return_index=True)
        times = self.times[steps].tolist()
        both = np.stack((self.rate if self.ingress_rate is None else self.ingress_rate, self.rate))
        rates, rank = np.zeros((2, len(flows))), np.zeros(len(flows), np.int64)
        for start, end, together in zip(times, times[1:], np.split(changes, firsts[1:]), strict=False):
            rates[:, place[self.flow[together]]] = both[:, together]
            if self.rank is not None:
                rank[place[self.flow[together]]] = self.rank[together]
            yield Stretch(start, end, rates, rank)


def require_keepable(workload: Workload) -> None:
    if len(workload.size) > MAX_FLOWS:
        raise InputError(
            f"a schedule can be kept for up to {MAX_FLOWS:,} flows, and this workload has "
            f"{len(workload.size):,}: cut it down with `cofair convert`"
        )


class Recorder:
    """Takes the rates of a workload's flows as time goes on, and keeps their changes."""

    def __init__(self, workload: Workload, *, is_ranked: bool) -> None:
        self._workload, self._is_ranked = workload, is_ranked
        self.origin, flows = float(workload.release.min()), len(workload.size)
        self._rates, self._rank, self._end = np.zeros((2, flows)), np.full(flows, -1), np.zeros(flows)
        self._changes: list[tuple[Floats, Ints, Floats, Ints]] = []
        self._count = 0

    def send(self, time: float | Floats, flows: Ints, rates: Floats, rank: Ints | int = 0) -> None:
        """From `time` on, these flows have these rates: in one row for both links, or in two."""
        rates, rank = np.broadcast_to(rates, (2, len(flows))), np.broadcast_to(rank, len(flows))
        has_moved = np.abs(rates - self._rates[:, flows]) > _ROUNDING * rates
        is_new = has_moved.any(axis=0) | (rank != self._rank[flows])
        time, flows = np.broadcast_to(time, len(flows))[is_new], flows[is_new]
        self._rates[:, flows], self._rank[flows] = rates[:, is_new], rank[is_new]
        self._count += len(flows)
        if self._count <= MAX_CHANGES:
            self._changes.append((time, flows, rates[:, is_new], rank[is_new]))

    def end(self, times: Floats, flows: Ints) -> None:
        self._end[flows], self._rates[:, flows] = times, np.inf  # so that a flow's end is always a change
        self.send(times, flows, np.zeros(len(flows)), self._rank[flows])

    def finish(self) -> Schedule | None:
        """None if there were no changes, or more than `MAX_CHANGES`."""
        if not 0 < self._count <= MAX_CHANGES:
            return None
        time, flow, rates, rank = (np.concatenate(part, axis=-1) for part in zip(*self._changes, strict=True))
        times, step = np.unique(time, return_inverse=True)
        order, workload = np.argsort(step, kind="stable"), self._workload
        flows = workload.owner, workload.src, workload.dst, self._end
        ingress, egress = rates[:, order]
        changes = step[order], flow[order], egress, rank[order] if self._is_ranked else None
        return Schedule(
            workload.fabric,
            self.origin,
            *flows,
            times,
            *changes,
            None if (ingress == egress).all() else ingress,
        )
