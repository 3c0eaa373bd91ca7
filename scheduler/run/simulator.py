"""The fluid simulator: it hands coflows to a scheduler as they arrive, and follows what it decides."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ..algorithms.bound import min_job_slowdown, min_slowdown
from ..algorithms.bound_at_arrival import min_slowdown_now
from ..fluid.allocation import FAIR, GREEDY, SHARED
from ..fluid.engine import Plan
from ..fluid.planned import PlannedRates
from ..fluid.sharing.afresh import backfill
from ..fluid.sharing.queues import Queues
from ..model.backlog import Backlog
from ..model.interface import Aim, Allocation, RateSession, Scheduler, check_allocation
from ..model.options import INTERVAL, Options
from ..model.target import RunningTarget, Target
from ..model.workload import Phi, Workload
from ..support.arrays import Floats, Ints
from ..support.errors import InputError
from .ordering import admission_notes, admit, check_takes_jobs, check_takes_sizes, order_backlog, rate_session
from .playback import Playback
from .registry import get_scheduler, is_built_in
from .run_cost import AtAnEnd, check_effort, check_flow_by_flow
from .schedule import Recorder, Schedule, require_keepable


@dataclass(frozen=True, eq=False)
class Simulation:
    """The outcome of `simulate`, with the workload's lower bound `min_slowdown` and the `target` in force.

    `cct` is by coflow, from its release. `flow_finish` is by flow, on the clock of the release times. Both
    are `inf` for a coflow that the scheduler rejected, which sends nothing.

    `static_progress` is P_j: the least, over time and over the links where coflow j has bytes left, of its
    rate over the rate that it needs there in isolation. The exact solvers give none.

    `schedule` is there if it was asked for, unless the scheduler is an exact solver or it grew too long.

    `release` is when each coflow was released, which for a stage depends on the run. `min_job_slowdown` is
    there with jobs, and the target is then a target for jobs.
    """

    cct: Floats
    flow_finish: Floats
    min_slowdown: float
    target: float
    static_progress: Floats | None
    notes: list[str] = field(default_factory=list)
    schedule: Schedule | None = None
    release: Floats = field(default_factory=partial(np.zeros, 0))
    min_job_slowdown: float | None = None


def simulate(
    workload: Workload,
    scheduler: str | Scheduler = "cofair",
    *,
    phi: Phi = "plain",
    slowdown: str | float | Target = "min",
    allocation: Allocation = "greedy",
    classes: int | None = None,
    options: Options | None = None,
    keep_schedule: bool = False,
) -> Simulation:
    """Run a workload in the fluid model.

    An order is made again at each arrival, on the bytes that remain, and is kept when a coflow leaves.
    The release of a job's stage is an arrival like any other. A scheduler sees declared sizes and never true
    ones, and is asked again when what is believed of them changes.
    `allocation` and `classes` apply to orders alone. With `classes`, each link has that many priorities, and
    the coflows that rank below them there share the last. `options` are the scheduler's own settings.
    `keep_schedule` records every flow's rate, for which the rates are worked out afresh at each event.
    """
    policy, wanted = get_scheduler(scheduler), Target.parse(slowdown)
    options = policy.settings(options)
    rule = FAIR if check_allocation(allocation) == "fair" else GREEDY
    if classes is not None and (classes < 1 or classes != int(classes)):
        raise InputError(f"classes must be a whole number of at least 1, not {classes}")
    if classes is not None and policy.kind == "order" and rule == GREEDY:
        raise InputError("flows that share a class share it fairly, so classes need the allocation 'fair'")
    if keep_schedule:
        require_keepable(workload)
    check_takes_jobs(policy, workload)
    check_takes_sizes(policy, workload, options)
    minimum = min_slowdown(workload, phi=phi)
    for_jobs = min_job_slowdown(workload, phi=phi) if workload.jobs else None
    target = wanted.resolve(for_jobs or minimum)

    if policy.solve:
        near = _near_time_0(workload) if is_built_in(policy.name) else workload
        finish, notes = policy.solve(near, phi=phi, target=target, options=options)
        last = np.maximum.reduceat(np.where(workload.size > 0, finish, 0.0), workload.offsets[:-1])
        finish = finish + (workload.release - near.release)[workload.owner]
        return Simulation(
            last - near.release, finish, minimum, target, None, list(notes), None, workload.release
        )

    is_held = policy.known_options.get(INTERVAL.name) is INTERVAL
    interval = (is_held and options.get(INTERVAL.name)) or 0.0
    if not (policy.admit and workload.deadline is not None):  # admission keeps the queue short
        check_effort(workload, minimum, phi=phi, at_an_end=_at_an_end(policy, classes, interval))
    recorder = Recorder(workload, is_ranked=not policy.session) if keep_schedule else None
    fluid = Playback(workload, phi, policy, policy.doubt(options), interval, recorder)
    notes, running = admission_notes(policy, workload), RunningTarget(policy.held_to(wanted, options))
    if policy.admit and workload.deadline is not None:
        fluid.at_arrival.append(
            lambda is_new: fluid.turn_away(~admit(fluid.backlog(), policy, is_new, options=options))
        )

    def rank() -> Ints:
        backlog = fluid.backlog()
        ordering = order_backlog(
            backlog, policy, running.at(backlog.now), allocation=allocation, options=options
        )
        running.note(backlog.now, ordering.min_slowdown)
        return ordering.order

    if policy.session:
        session = rate_session(
            policy, workload.fabric, options=options, slowdown=wanted, allocation=allocation
        )
        notes += _run_session(fluid, policy, session, running, allocation)
    elif policy.order:
        if classes is not None and classes < len(workload):
            queues = Queues(fluid.traffic, int(classes))
            fluid.run(lambda: fluid.keep(rank(), queues.rates))
        elif recorder:
            fluid.run(lambda: fluid.keep(rank(), partial(_afresh, workload, rule)))
        else:
            fluid.run(lambda: fluid.follow_order(rank(), rule))
    elif fluid.interval or recorder:
        fluid.run(lambda: fluid.hold(fluid.present, partial(_afresh, workload, SHARED)))
    else:
        fluid.run(lambda: fluid.follow(Plan(np.arange(len(fluid.present)), SHARED)))

    finish = fluid.traffic.finish
    cct = np.maximum.reduceat(finish, workload.offsets[:-1])
    release = fluid.arrivals.release
    absolute, progress = finish + release[workload.owner], fluid.traffic.progress
    schedule = recorder.finish() if recorder else None
    return Simulation(cct, absolute, minimum, target, progress, notes, schedule, release, for_jobs)


def _run_session(
    fluid: Playback, policy: Scheduler, session: RateSession, running: RunningTarget, allocation: Allocation
) -> list[str]:
    """Returns its notes."""
    if running.wanted.peak and hasattr(session, "aim"):
        seen = (lambda: fluid.backlog().by_job()) if policy.by_job else fluid.backlog
        fluid.at_arrival.append(lambda _: _aim_at_peak(session, running, seen(), allocation))
    fluid.at_end = getattr(session, "ended", None)
    may_skip = not (fluid.recorder or fluid.beliefs_lapse)
    if may_skip and isinstance(session, PlannedRates) and (session.is_swept or not fluid.interval):
        fluid.run(lambda: fluid.follow_or_ask(session))
    else:
        if not fluid.interval and (fluid.beliefs_lapse or (policy.sizes == "unused" and may_skip)):
            check_flow_by_flow(fluid.workload, policy.name)
        fluid.run(lambda: fluid.ask(session))
    if fluid.workload.declared is not None and (broken := getattr(session, "BROKEN", None)):
        return [f"{broken}: the sizes were not as declared."]
    return list(getattr(session, "notes", ()))


def _near_time_0(workload: Workload) -> Workload:
    """With the first release at 0 and long silences cut, since at a Unix time a float loses microseconds."""
    times, of_coflow = np.unique(workload.release, return_inverse=True)
    silence = 100 * workload.isolation.sum()  # A best schedule has long ended by then.
    starts = np.append(True, np.diff(times) > silence)
    spell = np.cumsum(starts) - 1
    since = times - times[starts][spell]
    lengths = np.maximum.reduceat(since, np.flatnonzero(starts)) + silence
    return replace(workload, release=(np.append(0.0, np.cumsum(lengths))[spell] + since)[of_coflow])


def _at_an_end(policy: Scheduler, classes: int | None, interval: float) -> AtAnEnd:
    if policy.session or (policy.order and classes):
        return "plan"
    if policy.order:
        return "visit the awake"
    return "visit all" if interval else "visit the links"


def _aim_at_peak(session: Any, running: RunningTarget, backlog: Backlog, allocation: Allocation) -> None:
    running.note(backlog.now, min_slowdown_now(backlog))
    session.aim(Aim(running.at(backlog.now), allocation))


def _afresh(workload: Workload, rule: int, flows: Ints) -> Floats:
    """The rates of live flows, listed in priority order, under GREEDY, FAIR or SHARED."""
    src, dst, size = workload.src[flows], workload.dst[flows], workload.size[flows]
    tier = flows if rule == GREEDY else workload.owner[flows] * (rule == FAIR)
    edges = np.flatnonzero(np.r_[True, tier[1:] != tier[:-1], True])
    tiers = np.stack((edges[:-1], edges[1:]), axis=1)
    return backfill(workload.fabric.capacity, src, dst, size, np.zeros(len(flows)), tiers)
