"""Philae: sizes are unknown, so a wide coflow first sends a few pilot flows, whose sizes set its queue."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...fluid.sharing.afresh import backfill
from ...model.backlog import Backlog
from ...model.interface import Scheduler
from ...model.options import Option, Options
from ...model.progress import Progress
from ...model.workload import Fabric
from ...support.arrays import Floats, Ints, Mask
from ...support.errors import InputError
from .aalo import QUEUES, STEP, THRESHOLD, Key

THIN = Option("thin", "integer", "the most flows of a coflow that goes first, unsampled", default=7, low=0)
PILOTS = Option(
    "pilots", "number", "the share of a wider coflow's flows that are pilots", default=0.05, above=0, high=1
)
_THIN_QUEUE, _PILOT_QUEUE, _MAIN_QUEUES = range(3)


class Philae:
    def __init__(self, fabric: Fabric, options: Options) -> None:
        self._thin, self._share = THIN.read(options), PILOTS.read(options)
        self._limits = THRESHOLD.read(options) * STEP ** np.arange(QUEUES - 1)
        self._pilots: dict[Key, Ints] = {}  # by their numbers within the coflow

    def rates(self, ids: Sequence[str], backlog: Backlog) -> Floats:
        if backlog.progress is None:
            raise InputError("philae needs the backlog's progress")
        progress, (_, src, dst, left) = backlog.progress(), backlog.flow_arrays()
        links = np.stack((progress.src, progress.dst + len(backlog.capacity) // 2))
        is_thin, is_live = np.diff(progress.offsets) <= self._thin, ~progress.has_ended
        is_pilot = self._choose(list(zip(ids, backlog.release.tolist(), strict=True)), progress, links)

        uses = backlog.load > 0
        rivals = (uses[is_thin] * 1.0 @ uses[is_thin].T > 0).sum(axis=1)
        place = np.zeros(len(backlog), np.int64)
        place[is_thin] = rivals
        is_sampling = progress.by_coflow(is_pilot & is_live) > 0
        main = _MAIN_QUEUES + np.searchsorted(self._limits, _impact(progress, links, is_pilot, uses), "right")
        queue = np.where(is_thin, _THIN_QUEUE, np.where(is_sampling, _PILOT_QUEUE, main))[progress.owner]
        queue[(queue == _PILOT_QUEUE) & ~is_pilot] = _MAIN_QUEUES + QUEUES  # These only fill idle links.

        listed = is_live if len(left) < len(is_live) else slice(None)
        ranked = np.lexsort((place[progress.owner][listed], queue[listed]))
        each_alone = np.column_stack((ranked, ranked + 1))
        return backfill(backlog.capacity, src, dst, left, np.zeros(len(left)), each_alone)

    def _choose(self, keys: list[Key], progress: Progress, links: Ints) -> Mask:
        """Which flows are pilots. A new coflow's go, one by one, where the fewest pilots are under way."""
        self._pilots = {key: self._pilots[key] for key in keys if key in self._pilots}
        is_pilot = np.zeros(len(progress.sent), bool)
        for key, first in zip(keys, progress.offsets.tolist(), strict=False):
            if key in self._pilots:
                is_pilot[first + self._pilots[key]] = True
        for j in (j for j, key in enumerate(keys) if key not in self._pilots):
            own = slice(*progress.offsets[j : j + 2])
            crowd = np.bincount(links[:, is_pilot & ~progress.has_ended].ravel(), minlength=links.max() + 1)
            if (width := own.stop - own.start) <= self._thin:
                is_pilot[own] = True
            else:
                for _ in range(max(int(width * self._share), 1)):
                    is_out = is_pilot[own] | progress.has_ended[own]
                    flow = own.start + np.where(is_out, np.inf, crowd[links[:, own]].sum(axis=0)).argmin()
                    is_pilot[flow] = True
                    crowd[links[:, flow]] += 1
            self._pilots[keys[j]] = np.flatnonzero(is_pilot[own])
        return is_pilot


def _impact(progress: Progress, links: Ints, is_pilot: Mask, uses: Mask) -> Floats:
    """Over a coflow's links: what its slowest flow there seems to have left, times the coflows there."""
    length = progress.by_coflow(progress.sent * is_pilot) / progress.by_coflow(is_pilot)
    least, live = np.full(uses.shape, np.inf), ~progress.has_ended
    for side in links:
        np.minimum.at(least, (progress.owner[live], side[live]), progress.sent[live])
    return np.maximum(length[:, None] - least, 0.0) @ uses.sum(axis=0)


SCHEDULER = Scheduler(
    "philae",
    "sizes unknown: thin coflows first, and queues by sampled size",
    session=Philae,
    options=(THRESHOLD, THIN, PILOTS),
    event_driven=True,
    skips_idle_ports=True,
    sizes="unused",
)
