"""Aalo: sizes are unknown, so a coflow sinks through priority queues as it sends."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...fluid.allocation import FAIR
from ...fluid.engine import Plan
from ...fluid.planned import PlannedRates
from ...model.backlog import Backlog
from ...model.interface import Scheduler
from ...model.options import Option, Options
from ...model.workload import Fabric
from ...support.arrays import Floats

Key = tuple[str, float]  # a coflow's id and release

QUEUES = 10
STEP = 10.0
THRESHOLD = Option("threshold", "size", "the first queue's limit", default="10MiB", low=1e-30, scaled=True)


class Aalo(PlannedRates):
    def __init__(self, fabric: Fabric, options: Options) -> None:
        self._limits = np.append(THRESHOLD.read(options) * STEP ** np.arange(QUEUES - 1), np.inf)
        self._volume: dict[Key, float] = {}

    def plan(self, ids: Sequence[str], backlog: Backlog) -> Plan:
        return self.by_queue(*self.volume_and_sent(ids, backlog))

    def volume_and_sent(self, ids: Sequence[str], backlog: Backlog) -> tuple[Floats, Floats]:
        """The volume only sets the rounding error, and tells the bytes sent where a backlog has none."""
        left = backlog.load.sum(axis=1) / 2
        keys = zip(ids, backlog.release.tolist(), strict=True)
        self._volume = {key: self._volume.get(key, now) for key, now in zip(keys, left.tolist(), strict=True)}
        volume = np.array(list(self._volume.values()))
        return volume, volume - left if backlog.sent is None else backlog.sent

    def by_queue(self, volume: Floats, sent: Floats) -> Plan:
        # A coflow that is within rounding error of a threshold has crossed it.
        queue = np.searchsorted(self._limits * (1 - 1e-8), sent + volume * 1e-12, side="right")
        order = np.argsort(queue, kind="stable")
        return Plan(order, FAIR, (self._limits[queue] - sent)[order])


SCHEDULER = Scheduler(
    "aalo",
    "sizes unknown: queues by bytes sent, FIFO in each",
    session=Aalo,
    options=(THRESHOLD,),
    event_driven=True,
    skips_idle_ports=True,
    sizes="unused",
)
