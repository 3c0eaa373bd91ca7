"""Coflex: every coflow is guaranteed the progress P0, and the rest goes to the smallest first."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...fluid.allocation import FAIR, FLEXIBLE, IDLE
from ...fluid.engine import Plan
from ...fluid.planned import PlannedRates
from ...fluid.progress import guarantee
from ...model.backlog import Backlog
from ...model.interface import Scheduler
from ...model.options import Option, Options
from ...model.workload import Fabric
from ...support.tolerance import TOLERANCE

DEFAULT_SHARE = 0.5  # of the most that can be guaranteed, where no P0 is given
P0 = Option("p0", "number", "the progress guarantee", low=0, high=1)
BACKFILL = Option("backfill", "boolean", "hand out the capacity that is left over", default=True)


class Coflex(PlannedRates):
    is_swept = True

    def __init__(self, fabric: Fabric, options: Options) -> None:
        self._p0 = P0.read(options)
        self._guarantee = guarantee(share=DEFAULT_SHARE) if self._p0 is None else guarantee(cap=self._p0)
        self._backfill = FAIR if BACKFILL.read(options) else IDLE

    @property
    def notes(self) -> list[str]:
        [lowest] = self._guarantee.lowest
        if self._p0 is None or lowest >= self._p0 * (1 - TOLERANCE):
            return []
        return [f"P0 = {self._p0:g} did not always fit the links: the guarantee fell to {lowest:.4g}"]

    def plan(self, ids: Sequence[str], backlog: Backlog) -> Plan:
        return Plan(np.arange(len(backlog)), FLEXIBLE, backfill=self._backfill, guarantee=self._guarantee)


SCHEDULER = Scheduler(
    "coflex",
    "a progress guarantee P0, the rest smallest first",
    session=Coflex,
    options=(P0, BACKFILL),
    event_driven=True,
    skips_idle_ports=True,
)
