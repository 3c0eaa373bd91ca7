"""What a scheduler sees: the coflows that are present now, and what each has left to send."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ..support.arrays import Floats, Ints
from ..support.errors import InputError
from .progress import Progress
from .unplaced import Pending, pending
from .workload import Phi, Workload

Flows = tuple[Ints, Ints, Ints, Floats]

MAX_CELLS = 100_000_000  # of a table of coflows by links: 800 MB


class JobTerms(NamedTuple):
    """What each coflow of a backlog says of its job. None of it changes while the job runs.

    `job` is a number that a job's stages share. `arrival` is on the clock of the releases. `isolation` and
    `phi` are the whole job's, and `stages` is how many it has in all. `tail` is the longest path of isolation
    and computing times that follows this stage. A coflow with no job is the one stage of its own.
    """

    job: Ints
    arrival: Floats
    isolation: Floats
    phi: Floats
    stages: Ints
    tail: Floats

    @classmethod
    def from_workload(cls, workload: Workload, *, phi: Phi = "plain") -> JobTerms | None:
        """A row for each of its coflows, or None if it has no jobs."""
        if not (jobs := workload.jobs):
            return None
        job, tail = jobs.job, jobs.tails(workload.isolation)
        isolation, factor = workload.job_isolation[job], workload.job_phi(phi)[job]
        return cls(job, workload.release, isolation, factor, jobs.stages[job], tail)

    def rows(self, rows: Ints) -> JobTerms:
        """The terms of the coflows in these rows."""
        return JobTerms(*map(itemgetter(rows), self))


@dataclass(frozen=True, eq=False)
class Backlog:
    """What a scheduler sees at the time `now`: a row for each coflow that is present, in arrival order.

    `load[j, link]` is the bytes that coflow j has left on a link, and `isolation` its original isolation
    time. `flows()` gives `(offsets, src, dst, bytes left)` as in a `Workload`, for the schedulers that
    need them; flows that have ended may be left out, or listed with 0 bytes.

    For a scheduler that `skips_idle_ports`, it may be the backlog of a smaller switch. `links` then says
    which link of the whole switch each of its links is.

    `allowed` holds the coflows' own deadlines, as a workload's `deadline` does. The method `deadline` gives
    those that a slowdown target sets. `jobs` is None unless some coflow is a stage of a job.

    No size here is a true one: each is what was declared, or what has been learned since. `volume` is each
    coflow's bytes in all by that belief. `sent` is the bytes that it has really sent, and `progress()` gives
    them by flow. These three may be None in a backlog that was made by hand.
    """

    capacity: Floats
    load: Floats
    release: Floats
    isolation: Floats
    phi: Floats
    weight: Floats
    now: float
    flows: Callable[[], Flows] | None = None
    links: Ints | None = None
    allowed: Floats | None = None
    jobs: JobTerms | None = None
    volume: Floats | None = None
    sent: Floats | None = None
    progress: Callable[[], Progress] | None = None

    def __post_init__(self) -> None:
        # One array type throughout, or a kernel would be compiled again for each.
        for name in ("capacity", "load", "release", "isolation", "phi", "weight"):
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name), np.float64))

    @classmethod
    def from_workload(cls, workload: Workload, *, phi: Phi = "plain") -> Backlog:
        """The whole workload as one batch, released at time 0, with its true sizes."""
        ports, count = workload.fabric.ports, len(workload)
        check_table_size(count, 2 * ports)
        capacity, load = workload.fabric.capacity, np.zeros((count, 2 * ports))
        row = workload.owner * (2 * ports)
        np.add.at(load.reshape(-1), row + workload.src, workload.size)
        np.add.at(load.reshape(-1), row + workload.dst + ports, workload.size)
        terms = JobTerms.from_workload(workload, phi=phi)
        return cls(
            capacity,
            load,
            np.zeros(count),
            (load / capacity).max(axis=1),  # `workload.isolation`, without its sort of all the flows
            workload.phi(phi),
            workload.weight,
            0.0,
            lambda: (workload.offsets, workload.src, workload.dst, workload.size),
            allowed=workload.deadline,
            jobs=terms and terms._replace(arrival=np.zeros(count)),
            progress=lambda: Progress.at_start(workload, workload.size),
        )

    def __len__(self) -> int:
        return len(self.release)

    @cached_property
    def seconds(self) -> Floats:
        """`seconds[j, link]` is the time that the link needs for what coflow j has left: p_lj / B_l."""
        return self.load.reshape(len(self), len(self.capacity)) / self.capacity

    @cached_property
    def _pending(self) -> Pending:
        return pending(self.seconds)

    @cached_property
    def bottleneck(self) -> Floats:
        """The time that each coflow still needs if it is alone."""
        return self.seconds.max(axis=1)

    @cached_property
    def age(self) -> Floats:
        """Seconds since each release. A coflow whose clock has not started is 0 seconds old."""
        return np.maximum(self.now - self.release, 0.0)

    @cached_property
    def urgency(self) -> Floats:
        """The slowdown that each coflow gains in a second: φ_j / isolation."""
        return self.phi / self.isolation

    @cached_property
    def time_left(self) -> Floats:
        """Seconds from now until each coflow's own deadline, or `inf` if it has none."""
        return np.full(len(self), np.inf) if self.allowed is None else self.allowed - self.age

    def deadline(self, target: float) -> Floats:
        """Seconds from now until each coflow's slowdown reaches `target`."""
        return target / self.urgency - self.age

    def by_job(self) -> Backlog:
        """The same coflows, each with its job's `isolation` and `phi`, so that slowdowns are the jobs'.

        A stage's `release` becomes its job's arrival less its `tail`: the job ends at least that much later.
        """
        if (jobs := self.jobs) is None:
            return self
        allowed = None if self.allowed is None else self.time_left + (self.now - jobs.arrival) + jobs.tail
        # From now, since at a Unix time a float would lose a short tail.
        arrival = jobs.arrival - self.now
        clock = {"now": 0.0, "release": arrival - jobs.tail, "jobs": jobs._replace(arrival=arrival)}
        return replace(self, isolation=jobs.isolation, phi=jobs.phi, allowed=allowed, **clock)  # type: ignore[arg-type]

    @cached_property
    def job_numbers(self) -> Ints:
        """Each coflow's job, numbered from 0 in the order in which they are first met."""
        if self.jobs is None:
            return np.arange(len(self))
        number: dict[int, int] = {}
        return np.array([number.setdefault(job, len(number)) for job in self.jobs.job.tolist()], np.int64)

    def sizes_key(self) -> bytes:
        """Stays the same while the belief about these coflows' sizes does."""
        return b"" if self.volume is None else self.volume.tobytes()

    def flow_arrays(self) -> Flows:
        """`flows()`, checked to be there and in the types that kernels take."""
        if self.flows is None:
            raise InputError("this scheduler needs the backlog's flows")
        offsets, src, dst, left = self.flows()
        return (
            np.ascontiguousarray(offsets, np.int64),
            np.ascontiguousarray(src, np.int64),
            np.ascontiguousarray(dst, np.int64),
            np.ascontiguousarray(left, np.float64),
        )


def unplaced(backlog: Backlog) -> Pending:
    """All its coflows, for one algorithm to place. The bound and the order share the work of listing them."""
    return backlog._pending.fresh()


def check_table_size(coflows: int, links: int) -> None:
    if coflows * links > MAX_CELLS:
        raise InputError(
            f"{coflows:,} coflows at once on {links // 2:,} ports are too many to schedule: "
            f"coflows times ports may be at most {MAX_CELLS // 2:,}"
        )
