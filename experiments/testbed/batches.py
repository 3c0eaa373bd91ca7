"""The coflows of a run that are released together: when to prepare each batch, and when it is due.

A batch of stages that wait for others has no known release. Its senders are connected a little ahead of the
earliest that is still possible, and held.
"""

from __future__ import annotations

import heapq
import math
import threading
from dataclasses import dataclass, field

import numpy as np

from ...scheduler.model.workload import Workload
from .messages import MAX_LIVE_FLOWS

# A job registers and connects ahead of its release, so that its clock starts with its first byte.
LEAD_SECONDS = 0.6
LEAD_SECONDS_PER_FLOW = 0.008  # to start one iperf
_PORTS_THAT_DOUBLE_IT = 100  # a wide switch leaves less of the machine to start them on
# Once traffic runs on a wide switch, an iperf takes up to five times as long to start, and delays the
# controller. A sender that then connects after its rule is in place can starve in its handshake.
_WIDE_PORTS = 50
_LONGEST_SLEEP_SECONDS = 600  # of a sender that waits for its start
# Stages crowd the first seconds of a run, and a sender that starts slowly may not be held in time. So they
# allow for those five times, but not by so much that a long run would fill the machine with waiting senders.
_SLOWER_UNDER_TRAFFIC, _MOST_EXTRA_LEAD_SECONDS = 5, 10
_WORTH_PUTTING_OFF_SECONDS = 0.05


@dataclass(eq=False)
class Batch:
    """The `coflows` that are released `delay` after the same `parents` end, or at one time if they have none.

    `release` is the earliest that is possible until the batch `is_due`, and from then on the real one.
    """

    number: int
    release: float
    parents: tuple[int, ...]
    delay: float
    coflows: list[int] = field(default_factory=list)
    lead: float = 0.0
    is_due: threading.Event = field(default_factory=threading.Event)


class Batches:
    """Times are on the workload's clock. One thread takes the batches, and any may report an arrival."""

    def __init__(self, workload: Workload) -> None:
        self._isolation = workload.isolation.tolist()
        self._unarrived = np.bincount(workload.owner, workload.size > 0).astype(np.int64).tolist()
        self._end = [-math.inf] * len(workload)
        self._lock = threading.Lock()
        self.all = _grouped(workload)
        self._of = {j: batch for batch in self.all for j in batch.coflows}
        self._children: dict[int, list[Batch]] = {}
        for batch in self.all:
            for parent in batch.parents:
                self._children.setdefault(parent, []).append(batch)
            if not batch.parents:
                batch.is_due.set()
        fits = len(workload.size) <= MAX_LIVE_FLOWS
        fits &= self.all[-1].release - self.all[0].release <= _LONGEST_SLEEP_SECONDS
        self._all_connect_first = fits and workload.fabric.ports > _WIDE_PORTS
        self._plan_leads(workload)
        self._unprepared = [(batch.release - batch.lead, batch.number) for batch in self.all]
        heapq.heapify(self._unprepared)

    def _plan_leads(self, workload: Workload) -> None:
        latest = self.all[0].release - LEAD_SECONDS if self._all_connect_first else math.inf
        each = LEAD_SECONDS_PER_FLOW * (1 + workload.fabric.ports / _PORTS_THAT_DOUBLE_IT)
        first, cautious = self.all[0].release, latest
        for batch in reversed(self.all):
            rows = np.concatenate([np.arange(*workload.offsets[j : j + 2]) for j in batch.coflows])
            programs = len(rows) + len(np.unique(workload.dst[rows]))  # senders and receivers
            latest = min(latest, batch.release - LEAD_SECONDS) - programs * each
            cautious = min(cautious, batch.release - LEAD_SECONDS)
            slowly = min(programs * each, max(cautious - first, 0) / _SLOWER_UNDER_TRAFFIC) * bool(
                self._children
            )
            cautious -= programs * each + (_SLOWER_UNDER_TRAFFIC - 1) * slowly
            batch.lead = batch.release - max(cautious, latest - _MOST_EXTRA_LEAD_SECONDS)

    @property
    def next_at(self) -> float | None:
        """When to `take` the next batch, or None if all are taken."""
        return self._unprepared[0][0] if self._unprepared else None

    def take(self, now: float) -> Batch | None:
        """The next batch to prepare, unless its parents have fallen behind and it is put off."""
        batch = self.all[heapq.heappop(self._unprepared)[1]]
        if batch.parents and not self._all_connect_first:
            self._update(batch, now)
            if batch.release - batch.lead > now + _WORTH_PUTTING_OFF_SECONDS:
                heapq.heappush(self._unprepared, (batch.release - batch.lead, batch.number))
                return None
        return batch

    def _update(self, last: Batch, now: float) -> None:
        """No stage that is unfinished ends before now, or sooner after its release than it would alone."""
        with self._lock:
            unsure, found = set(), [last]
            while found:
                if not (batch := found.pop()).is_due.is_set() and batch not in unsure:
                    unsure.add(batch)
                    found += [self._of[parent] for parent in batch.parents]
            for batch in sorted(unsure, key=lambda batch: batch.number):
                running = (j for j in batch.parents if self._unarrived[j])
                end = max((self._of[j].release + self._isolation[j] for j in running), default=now)
                batch.release = max(end, now) + batch.delay

    def is_awaited(self, batch: Batch) -> bool:
        return any(coflow in self._children for coflow in batch.coflows)

    def arrive(self, coflow: int, time: float) -> None:
        """One of the coflow's flows has arrived whole."""
        with self._lock:
            self._unarrived[coflow] -= 1
            self._end[coflow] = max(self._end[coflow], time)
            for batch in self._children.get(coflow, ()):
                if not any(self._unarrived[j] for j in batch.parents):
                    batch.release = max(self._end[j] for j in batch.parents) + batch.delay
                    batch.is_due.set()


def _grouped(workload: Workload) -> list[Batch]:
    """By their earliest releases, and so with parents first."""
    earliest, jobs = workload.as_run(workload.isolation).release, workload.jobs
    batches: dict[object, Batch] = {}
    for j in np.argsort(earliest, kind="stable").tolist():
        parents = tuple(sorted(jobs.after[j])) if jobs else ()
        release, delay = float(earliest[j]), float(jobs.compute[j]) if jobs and parents else 0.0
        key = release, parents, delay
        if key not in batches:
            batches[key] = Batch(len(batches), *key)
        batches[key].coflows.append(j)
    return list(batches.values())
