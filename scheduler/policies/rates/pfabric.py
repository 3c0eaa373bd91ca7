"""pFabric: the flow with the fewest bytes left goes first, whatever its coflow."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...fluid.sharing.afresh import backfill
from ...model.backlog import Backlog
from ...model.interface import Scheduler
from ...model.options import Options
from ...model.workload import Fabric
from ...support.arrays import Floats
from ...support.tolerance import smallest_first


class Pfabric:
    def __init__(self, fabric: Fabric, options: Options) -> None:
        pass

    def rates(self, ids: Sequence[str], backlog: Backlog) -> Floats:
        _, src, dst, left = backlog.flow_arrays()
        ranked = smallest_first(left)
        each_alone = np.column_stack((ranked, ranked + 1))
        return backfill(backlog.capacity, src, dst, left, np.zeros(len(left)), each_alone)


SCHEDULER = Scheduler(
    "pfabric",
    "shortest remaining flow first",
    session=Pfabric,
    options=(),
    event_driven=True,
    skips_idle_ports=True,
)
