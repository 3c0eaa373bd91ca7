"""Coflex: every coflow is guaranteed the progress P0, and the rest goes to the smallest first."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..backlog import Backlog
from ..fluid.maxmin import backfill, by_coflow
from ..jit import Kernel
from ..model import Fabric, Floats, Ints
from ..options import Option, Options
from ..policy import Scheduler
from ..ties import TOLERANCE, smallest_first
from .drf import equal_progress, full_pace

DEFAULT_SHARE = 0.5  # of the most that can be guaranteed, where no P0 is given
P0 = Option("p0", "number", "the progress guarantee", low=0, high=1)
BACKFILL = Option("backfill", "boolean", "hand out the capacity that is left over", default=True)


class Coflex:
    def __init__(self, fabric: Fabric, options: Options) -> None:
        self._p0 = P0.read(options)
        self._backfill = BACKFILL.read(options)
        self._lowest = np.inf

    @property
    def notes(self) -> list[str]:
        if self._p0 is None or self._lowest >= self._p0 * (1 - TOLERANCE):
            return []
        return [f"P0 = {self._p0:g} did not always fit the links: the guarantee fell to {self._lowest:.4g}"]

    def rates(self, ids: Sequence[str], backlog: Backlog) -> Floats:
        offsets, src, dst, left = backlog.flow_arrays()
        most = equal_progress(backlog)
        guarantee = DEFAULT_SHARE * most if self._p0 is None else min(self._p0, most)
        self._lowest = min(self._lowest, guarantee)
        order = smallest_first(backlog.bottleneck)
        pace = guarantee * full_pace(backlog)
        _speed_up.sized(2 * backlog.load.size)(backlog.seconds, order, pace)
        rate = left * np.repeat(pace, np.diff(offsets))
        if self._backfill:
            return backfill(backlog.capacity, src, dst, left, rate, by_coflow(offsets, order))
        return rate


@Kernel
def _speed_up(seconds: Floats, order: Ints, pace: Floats) -> None:
    """Raise each coflow's pace in turn, until one of its links is full."""
    links = seconds.shape[1]
    used = np.zeros(links)
    for j in order:
        for link in range(links):
            used[link] += pace[j] * seconds[j, link]
    for j in order:
        extra = np.inf
        for link in range(links):
            if seconds[j, link] > 0:
                extra = min(extra, (1 - used[link]) / seconds[j, link] if used[link] < 1 - TOLERANCE else 0.0)
        if 0 < extra < np.inf:
            pace[j] += extra
            for link in range(links):
                used[link] += extra * seconds[j, link]


SCHEDULER = Scheduler(
    "coflex",
    "a progress guarantee P0, the rest smallest first",
    session=Coflex,
    options=(P0, BACKFILL),
    event_driven=True,
    skips_idle_ports=True,
)
