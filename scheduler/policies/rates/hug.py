"""HUG: DRF's equal progress, and then max-min among all flows in the capacity that it leaves."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...fluid.allocation import EQUAL, SHARED
from ...fluid.engine import Plan
from ...fluid.planned import PlannedRates
from ...model.backlog import Backlog
from ...model.interface import Scheduler
from ...model.options import Options
from ...model.workload import Fabric


class Hug(PlannedRates):
    is_swept = True

    def __init__(self, fabric: Fabric, options: Options) -> None:
        pass

    def plan(self, ids: Sequence[str], backlog: Backlog) -> Plan:
        return Plan(np.arange(len(backlog)), EQUAL, backfill=SHARED)


SCHEDULER = Scheduler(
    "hug",
    "equal progress, then spare capacity shared out",
    session=Hug,
    options=(),
    event_driven=True,
    skips_idle_ports=True,
)
