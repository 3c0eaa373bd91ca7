"""DRF: the same progress for every coflow."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..backlog import Backlog
from ..model import Fabric, Floats
from ..options import Options
from ..policy import Scheduler


def full_pace(backlog: Backlog) -> Floats:
    """The share of its bytes left that each coflow sends in a second at progress 1, as if it were alone."""
    return np.divide(1.0, backlog.bottleneck, out=np.zeros(len(backlog)), where=backlog.bottleneck > 0)


def equal_progress(backlog: Backlog) -> float:
    """The most progress that all coflows can have at once."""
    demand = (backlog.seconds * full_pace(backlog)[:, None]).sum(axis=0)
    return 1 / max(float(demand.max()), 1.0)


class Drf:
    def __init__(self, fabric: Fabric, options: Options) -> None:
        pass

    def rates(self, ids: Sequence[str], backlog: Backlog) -> Floats:
        offsets, _, _, left = backlog.flow_arrays()
        return left * np.repeat(equal_progress(backlog) * full_pace(backlog), np.diff(offsets))


SCHEDULER = Scheduler("drf", "equal progress for all coflows", session=Drf, options=(), skips_idle_ports=True)
