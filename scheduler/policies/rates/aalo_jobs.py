"""aalo-jobs: Aalo, in which a job sinks through the queues by the bytes that all its stages have sent."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...fluid.engine import Plan
from ...model.backlog import Backlog
from ...model.options import Options
from ...model.workload import Fabric
from . import aalo

REMEMBERED = 100_000  # jobs that are between stages: a live one may be abandoned there


class AaloJobs(aalo.Aalo):
    def __init__(self, fabric: Fabric, options: Options) -> None:
        super().__init__(fabric, options)
        self._stages: dict[aalo.Key, tuple[int, int]] = {}  # those present: the job, and its count of stages
        self._ended: dict[int, tuple[int, float]] = {}  # by job: the stages that have ended, and their bytes

    def plan(self, ids: Sequence[str], backlog: Backlog) -> Plan:
        before = self._volume
        volume, sent = self.volume_and_sent(ids, backlog)
        for key in sorted(self._stages.keys() - self._volume.keys()):
            self._note_end(*self._stages.pop(key), before[key])
        if (jobs := backlog.jobs) is None:
            return self.by_queue(volume, sent)
        terms = zip(jobs.job.tolist(), jobs.stages.tolist(), strict=True)
        self._stages = dict(zip(self._volume, terms, strict=True))

        number = backlog.job_numbers
        ended = np.array([self._ended.get(job, (0, 0.0))[1] for job in jobs.job.tolist()])
        volume, sent = (ended + np.bincount(number, column)[number] for column in (volume, sent))
        rows = np.lexsort((jobs.job, jobs.arrival))
        plan = self.by_queue(volume[rows], sent[rows])
        order = rows[plan.order]
        _, first, of_rank = np.unique(number[order], return_index=True, return_inverse=True)
        return plan._replace(order=order, payer=first[of_rank])

    def ended(self, id: str, sent: float) -> None:
        """A stage may have sent more or less than it declared."""
        for key in self._volume:
            if key[0] == id:
                self._volume[key] = sent

    def _note_end(self, job: int, stages: int, volume: float) -> None:
        count, sent = self._ended.pop(job, (0, 0.0))
        if count + 1 < stages:
            self._ended[job] = count + 1, sent + volume
        if len(self._ended) > REMEMBERED:
            del self._ended[next(iter(self._ended))]


SCHEDULER = replace(
    aalo.SCHEDULER,
    name="aalo-jobs",
    description="Aalo, with queues by the bytes that the whole job has sent",
    session=AaloJobs,
    by_job=True,
)
