"""HUG: DRF's equal progress, and then max-min among all flows in the capacity that it leaves."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..backlog import Backlog
from ..fluid.maxmin import backfill
from ..model import Floats
from ..policy import Scheduler
from .drf import Drf


class Hug(Drf):
    def rates(self, ids: Sequence[str], backlog: Backlog) -> Floats:
        _, src, dst, left = backlog.flow_arrays()
        everyone = np.array([[0, len(left)]])
        return backfill(backlog.capacity, src, dst, left, super().rates(ids, backlog), everyone)


SCHEDULER = Scheduler(
    "hug",
    "equal progress, then spare capacity shared out",
    session=Hug,
    options=(),
    event_driven=True,
    skips_idle_ports=True,
)
