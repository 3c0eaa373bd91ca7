"""cofair-jobs: Algorithm 2, with deadlines and weights that come from each stage's job."""

from __future__ import annotations

from dataclasses import replace

from ...model.backlog import Backlog
from ...model.interface import Goal, Scheduler
from ...support.arrays import Ints
from .cofair import cofair


def cofair_jobs(backlog: Backlog, goal: Goal) -> Ints:
    if backlog.jobs is None:
        return cofair(backlog, goal)
    return cofair(replace(backlog, weight=backlog.weight / backlog.jobs.stages), goal)


SCHEDULER = Scheduler(
    "cofair-jobs",
    "CoFair for jobs: low JCT within a target on each job's slowdown",
    order=cofair_jobs,
    options=(),
    skips_idle_ports=True,
    by_job=True,
)
