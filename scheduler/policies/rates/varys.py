"""Varys: smallest effective bottleneck first, with the rates that end a coflow's flows together (MADD)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...fluid.allocation import MADD
from ...fluid.engine import Plan
from ...fluid.planned import PlannedRates
from ...model.backlog import Backlog
from ...model.interface import Scheduler
from ...model.options import Options
from ...model.workload import Fabric
from ...support.tolerance import smallest_first
from ..orders.sebf import sebf


class Varys(PlannedRates):
    def __init__(self, fabric: Fabric, options: Options) -> None:
        self._present: tuple[list[str], bytes] = [], b""
        self._order = np.zeros(0, np.int64)

    def plan(self, ids: Sequence[str], backlog: Backlog) -> Plan:
        # Coflows are ranked again only when one comes, goes or grows, so near equals keep their places.
        present = list(ids), backlog.release.tobytes() + backlog.sizes_key()
        if present != self._present:
            self._present, self._order = present, smallest_first(backlog.bottleneck)
        return Plan(self._order, MADD)


SCHEDULER = Scheduler(
    "varys",
    "SEBF with MADD rates, then backfill",
    session=Varys,
    order=sebf,
    options=(),
    event_driven=True,
    skips_idle_ports=True,
)
