"""DRF: the same progress for every coflow."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...model.backlog import Backlog
from ...model.interface import Scheduler
from ...model.options import Options
from ...model.workload import Fabric
from ...support.arrays import Floats


class Drf:
    """A coflow's flows all end together, so there are few events, and the simulator can ask at each."""

    def __init__(self, fabric: Fabric, options: Options) -> None:
        pass

    def rates(self, ids: Sequence[str], backlog: Backlog) -> Floats:
        offsets, _, _, left = backlog.flow_arrays()
        # The share of its bytes left that each coflow would send in a second if it were alone.
        pace = np.divide(1.0, backlog.bottleneck, out=np.zeros(len(backlog)), where=backlog.bottleneck > 0)
        progress = 1 / max(float((backlog.seconds * pace[:, None]).sum(axis=0).max()), 1.0)
        return left * np.repeat(progress * pace, np.diff(offsets))


SCHEDULER = Scheduler("drf", "equal progress for all coflows", session=Drf, options=(), skips_idle_ports=True)
