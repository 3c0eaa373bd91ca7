"""cofair-jobs: Algorithm 2 as it is, with deadlines and weights that come from each stage's job.

`Backlog.by_job` has made a stage due at its job's arrival, plus E times the job's isolation time, less the
stage's tail. Only terms that never change are read, so a controller needs no memory of a job's past.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...algorithms.bound_at_arrival import min_slowdown_now
from ...model.backlog import Backlog, JobTerms
from ...model.interface import Goal, Scheduler
from ...model.options import DOUBT
from ...support.arrays import Floats, Ints
from .cofair import cofair

# The stages that follow will have to wait too. So this share of a tail is taken to be slowed by E.
SLOWED_TAIL = 0.1
# A stage to come counts for more than one. Its load is hidden, so at 1 a job gains by splitting into a chain.
STAGE_TO_COME = 1.25


def cofair_jobs(backlog: Backlog, goal: Goal) -> Ints:
    if (jobs := backlog.jobs) is None:
        return cofair(backlog, goal)
    slowed = SLOWED_TAIL * np.minimum(jobs.tail, jobs.isolation)
    stages = replace(
        backlog,
        release=backlog.release + slowed,
        isolation=backlog.isolation - slowed,
        weight=backlog.weight * _shares(backlog, jobs),
    )
    return cofair(stages, replace(goal, target=max(goal.target, min_slowdown_now(stages))))


def _shares(backlog: Backlog, jobs: JobTerms) -> Floats:
    """Each stage's share of its job's weight: one over the stages left, and less off the critical path.

    The stages left are those present, and of all the job's stages the share that its tail is of its time.
    """
    job, path = backlog.job_numbers, backlog.bottleneck + jobs.tail
    longest, to_come = np.zeros((2, len(backlog)))
    np.maximum.at(longest, job, path)
    np.maximum.at(to_come, job, jobs.stages * jobs.tail / jobs.isolation)
    criticality = np.divide(path, longest[job], out=np.ones(len(path)), where=path > 0)
    return criticality / (np.bincount(job)[job] + STAGE_TO_COME * to_come[job])


SCHEDULER = Scheduler(
    "cofair-jobs",
    "CoFair for jobs: low JCT within a target on each job's slowdown",
    order=cofair_jobs,
    options=(DOUBT,),
    skips_idle_ports=True,
    by_job=True,
    sizes="learned",
)
