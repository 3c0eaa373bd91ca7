"""sincronia-jobs: Sincronia, with the stages that a job has present taken as one coflow."""

from __future__ import annotations

import numpy as np

from ...algorithms.primal_dual import primal_dual
from ...model.backlog import Backlog
from ...model.interface import Goal, Scheduler
from ...support.arrays import Ints


def sincronia_jobs(backlog: Backlog, goal: Goal) -> Ints:
    job = backlog.job_numbers
    seconds = np.zeros((job.max() + 1, len(backlog.capacity)))
    np.add.at(seconds, job, backlog.seconds)
    solution = primal_dual(seconds, np.bincount(job, backlog.weight) / np.bincount(job))
    assert solution is not None  # Without deadlines every order is feasible.
    # Within a job, the stage with the longest path after it goes first, since `by_job` counts that as age.
    return np.lexsort((backlog.release, np.argsort(solution.order)[job]))


SCHEDULER = Scheduler(
    "sincronia-jobs",
    "Sincronia, with a job's present stages as one coflow",
    order=sincronia_jobs,
    options=(),
    skips_idle_ports=True,
    by_job=True,
)
