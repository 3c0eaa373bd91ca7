"""Where a coflow's time went, from the schedule that its run kept.

A coflow ends with its last flow, so that flow's life is its CCT. At each moment one of the flow's two links
holds it back, and the moment is divided as that link's capacity then was: between the coflow's own data,
each other coflow's, and nobody's. A job's time is that of the chain of stages that set its end.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..scheduler.run.schedule import Schedule
from ..scheduler.support.arrays import Floats, Ints
from ..scheduler.support.errors import InputError
from .results import CoflowResult, JobTime, Result, Run

# Two shares of a link that are this near count as equal: by rounding, or by the grain of packets.
_NEAR = {"simulator": 1e-9, "testbed": 0.15}
_QUEUED_BYTES = 100  # less than any packet of data


class LinkTime(NamedTuple):
    """The seconds of a coflow's life in which this link held it back, by what the link carried meanwhile.

    `own` is the coflow's own data, `behind` each other coflow's, longest first, and `unused` nothing.
    """

    link: str
    own: float
    behind: dict[str, float]
    unused: float


class Account(NamedTuple):
    """Where one coflow's time went in one `run`: on its last flow's `links`. A rejected one has none."""

    run: Run
    coflow: CoflowResult
    links: list[LinkTime]

    @property
    def seconds(self) -> float:
        """All the times together. They are the CCT."""
        return sum(one.own + sum(one.behind.values()) + one.unused for one in self.links)


class JobAccount(NamedTuple):
    """Where one job's time went in one `run`.

    `stages` is the chain that set its end, first to last: each is the parent that the next waited for
    longest. Their CCTs and their coflows' `compute` add up to the JCT.
    """

    run: Run
    job: JobTime
    stages: list[Account]


def why(result: Result, coflow: str, scheduler: str | None = None) -> list[Account]:
    """Where the time of the coflow with this id went, in each run that kept its schedule or in `scheduler`'s.

    Raises:
        InputError: There is no such coflow or scheduler, or no such run. The message says what to run again.
    """
    runs = _runs(result, scheduler)
    j = _row([one.id for one in runs[0].coflows], coflow, "coflow")
    return [_account(run, schedule, j, _NEAR[result.backend]) for run, schedule in _kept(result, runs)]


def why_job(result: Result, job: str, scheduler: str | None = None) -> list[JobAccount]:
    """The same as `why`, for the job of stages with this id."""
    runs, near = _runs(result, scheduler), _NEAR[result.backend]
    if not result.has_jobs:
        raise InputError("the coflows of this result are not stages of jobs")
    k = _row([one.id for one in runs[0].job_times], job, "job")
    return [
        JobAccount(run, run.job_times[k], [_account(run, schedule, j, near) for j in _last_chain(run, job)])
        for run, schedule in _kept(result, runs)
    ]


def _runs(result: Result, scheduler: str | None) -> list[Run]:
    runs = [run for run in result.runs if scheduler in (None, run.scheduler)]
    if not runs:
        known = ", ".join(dict.fromkeys(run.scheduler for run in result.runs))
        raise InputError(
            f"the result has no run of {scheduler!r}, only of {known}" if known else "it has no runs"
        )
    if result.is_mix:
        raise InputError("a mix keeps no schedule: its packets tell its jobs apart, but not their coflows")
    return runs


def _row(ids: list[str], wanted: str, kind: str) -> int:
    if wanted not in ids:
        some = ", ".join(map(repr, ids[:5])) + ", ..." * (len(ids) > 5)
        raise InputError(f"the result has no {kind} {wanted!r}: its {kind}s are {some}")
    return ids.index(wanted)


def _kept(result: Result, runs: list[Run]) -> list[tuple[Run, Schedule]]:
    if not any(run.schedule for run in runs):
        raise InputError(lack_of_schedule(result, runs[0]))
    return [(run, run.schedule.opened()) for run in runs if run.schedule]


def _last_chain(run: Run, job: str) -> list[int]:
    rows = {stage.id: j for j, stage in enumerate(run.coflows) if stage.job == job}
    chain, candidates = [], list(rows)
    while candidates:
        chain.append(rows.pop(max(candidates, key=lambda id: run.coflows[rows[id]].end)))
        candidates = [id for id in run.coflows[chain[-1]].after or () if id in rows]
    return chain[::-1]


def lack_of_schedule(result: Result, run: Run) -> str:
    """Why a run has none, or what to run again to get it."""
    if run.why_no_schedule:
        return f"the run of {run.scheduler} could not keep its schedule: {run.why_no_schedule}"
    usual = f"cofair {'compare' if result.backend == 'testbed' else 'simulate'} WORKLOAD --out FILE"
    command = str(result.settings.get("command", usual)).replace(" --no-keep-schedule", "")
    return f"the result does not hold its schedule. Run this again: {command} --keep-schedule"


def _account(run: Run, schedule: Schedule, j: int, near: float) -> Account:
    coflow = run.coflows[j]
    if coflow.cct is None:
        return Account(run, coflow, [])
    last = _last_flow(schedule, j)
    links = schedule.links[:, last]
    flows = np.flatnonzero((schedule.links == links[:, None]).any(axis=0))
    owner, me = schedule.coflow[flows], int(np.searchsorted(flows, last))
    share_of_a_byte = (schedule.links[:, flows] == links[:, None]) / schedule.fabric.capacity[links, None]
    ends_sooner = np.array([one.end <= coflow.end for one in run.coflows])[owner]
    release, is_own = coflow.release - schedule.origin, owner == j

    held, carried, queued = np.zeros(2), np.zeros((2, len(flows))), 0.0
    for start, end, rates, rank in schedule.stretches(flows):
        if (seconds := min(end, schedule.end[last]) - max(start, release)) <= 0:
            continue
        shares = rates * share_of_a_byte
        own = (shares * is_own).sum(axis=1)
        if (
            schedule.ingress_rate is not None
        ):  # Unless its coflow has most of a link, it waits where its packets do.
            growth = (rates[0, me] - rates[1, me]) * seconds
            is_at_egress, queued = queued + growth / 2 > _QUEUED_BYTES, queued + growth
            clues = [own > 0.5, np.array([not is_at_egress, is_at_egress])]
        elif schedule.rank is None:
            clues = [(shares * ends_sooner).sum(axis=1), own]
        else:  # An equal would yield what it has above this flow's rate, and one of lower priority all.
            of_equals = (rank == rank[me]) * np.minimum(rates, rates[0, me]) * share_of_a_byte
            clues = [np.where(is_own | (rank < rank[me]), shares, of_equals).sum(axis=1), own]
        side = _fuller([shares.sum(axis=1), *clues], near)
        held[side] += seconds
        carried[side] += seconds * shares[side]

    def on(side: int) -> LinkTime:
        by_coflow = np.bincount(owner, carried[side], len(run.coflows))
        if by_coflow.sum() > held[side]:  # a measured link may run ahead of its rate for a moment
            by_coflow *= held[side] / by_coflow.sum()
        unused = float(held[side] - by_coflow.sum())
        least = 1e-10 * held.sum()
        others = [k for k in np.argsort(-by_coflow, kind="stable") if k != j and by_coflow[k] > least]
        behind = {run.coflows[k].id: float(by_coflow[k]) for k in others}
        return LinkTime(
            schedule.fabric.link_name(links[side]), float(by_coflow[j]), behind, unused * (unused > least)
        )

    return Account(run, coflow, [on(0), on(1)])


def _fuller(measures: list[Floats], near: float) -> int:
    """The side that leads in the first of these shares in which the two differ."""
    for ingress, egress in np.minimum(measures, 1.0).tolist():
        if abs(egress - ingress) > near:
            return int(egress > ingress)
    return 0


def _last_flow(schedule: Schedule, j: int) -> int:
    """Of several that end together, the one that crosses the coflow's busiest link."""
    flows: Ints = np.flatnonzero(schedule.coflow == j)
    sent = np.zeros((2, len(flows)))
    for start, end, rates, _ in schedule.stretches(flows):
        sent += rates * (end - start)
    links, capacity = schedule.links[:, flows], schedule.fabric.capacity
    load = np.bincount(links.ravel(), sent.ravel(), len(capacity)) / capacity
    is_last = schedule.end[flows] >= schedule.end[flows].max() * (1 - 1e-12)
    return int(flows[np.argmax(np.where(is_last, load[links].max(axis=0), -1.0))])
