"""What the controller knows of a job: only what each of its stages says. The graph stays with the job."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable

from . import limits
from .bodies import NewCoflow
from .errors import invalid
from .replies import Job
from .text import quoted

_SHARED = ("isolation", "size", "stages")


def job_number(job: Job) -> int:
    """The same for all its stages, even after a restart. It is negative, so that no serial is one."""
    digest = hashlib.sha256(repr((job.id, job.arrival)).encode()).digest()
    return -1 - (int.from_bytes(digest[:8], "big") >> 1)


class JobCheck:
    """Refuses a stage whose terms cannot be true, or differ from those of a live or an earlier one."""

    def __init__(self, live: Iterable[Job | None], now: float) -> None:
        self._known, self._now = {(job.id, job.arrival): job for job in live if job}, now

    def check(self, job: Job, body: NewCoflow, prefix: str) -> None:
        if not -limits.MAX_JOB_AGE_S <= job.arrival - self._now <= limits.MAX_START_OFFSET_S:
            reason = f"must be a Unix time from 30 days before now ({self._now:.0f}) to a day after"
            raise invalid(prefix + "job.arrival", reason)
        if isinstance(body.start, float):
            check_start(job, body.start, prefix)
        if job.tail >= job.isolation:
            raise invalid(
                prefix + "job.tail", "must be less than the job's isolation time, which includes it"
            )
        known = self._known.setdefault((job.id, job.arrival), job)
        for name in _SHARED:
            if getattr(job, name) != getattr(known, name):
                reason = f"another stage of job {quoted(job.id)} has given {getattr(known, name)}"
                raise invalid(f"{prefix}job.{name}", reason, 409)


def check_start(job: Job | None, start: float, prefix: str = "") -> None:
    if job and start < job.arrival:
        raise invalid(prefix + "start", f"is before the arrival of job {quoted(job.id)} ({job.arrival})")
