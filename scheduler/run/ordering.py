"""The calls through which the command, the simulator and the controller all reach a scheduler."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..algorithms.bound_at_arrival import min_slowdown_now
from ..model.backlog import Backlog
from ..model.belief import Believer
from ..model.interface import Aim, Allocation, Goal, RateSession, Scheduler, check_allocation
from ..model.options import Options
from ..model.progress import Progress
from ..model.target import Target
from ..model.workload import Coflow, Fabric, Flow, Phi, Workload
from ..support.arrays import Ints, Mask
from ..support.errors import InputError, RunError
from ..support.jit import eagerly, stop_compiling_on_demand
from .registry import get_scheduler


@dataclass(frozen=True, eq=False)
class Ordering:
    """A priority order, with the smallest feasible slowdown and the target that it was made for.

    `order` holds coflow indices, highest priority first, and `ids` their names. A backlog has no ids.

    `by_deadlines` says that the scheduler admits by the coflows' own deadlines. `rejected` names those that
    it turned away, which are not in the order. With `by_job`, the slowdowns are those of jobs.

    `believed` is the workload as the scheduler took it to be, if its sizes are not the true ones.
    """

    order: Ints
    min_slowdown: float
    target: float
    ids: tuple[str, ...] = ()
    phi: Phi = "plain"
    notes: tuple[str, ...] = ()
    rejected: tuple[str, ...] = ()
    by_deadlines: bool = False
    by_job: bool = False
    believed: Workload | None = None


def order(
    workload: Workload,
    scheduler: str | Scheduler = "cofair",
    *,
    phi: Phi = "plain",
    slowdown: str | float | Target = "min",
    allocation: Allocation = "greedy",
    options: Options | None = None,
) -> Ordering:
    """The priority order of a batch. Coflows that arrive over time are ordered as if released together."""
    policy = get_scheduler(scheduler)
    if policy.order is None:
        raise InputError(f"{policy.name} has no fixed order of coflows: simulate it instead")
    if workload.jobs and (any(workload.jobs.after) or workload.jobs.compute.any()):
        raise InputError(
            "the stages of these jobs wait for others or compute first, so they are never one batch and have "
            "no one order: simulate them instead"
        )
    check_takes_jobs(policy, workload)
    check_takes_sizes(policy, workload, options)
    is_believed = workload.declared is not None or bool(policy.doubt(options))
    if is_believed:
        workload = _as_first_believed(workload, policy.doubt(options))
    batch = Backlog.from_workload(workload, phi=phi)
    batch = batch.by_job() if policy.by_job else batch
    minimum = min_slowdown_now(batch)
    target = Target.parse(slowdown).resolve(minimum)
    goal = Goal(target, minimum, check_allocation(allocation), policy.settings(options))
    admitted = admit(batch, policy, np.ones(len(batch), bool), options=options)
    ranked = np.flatnonzero(admitted)
    if len(ranked):
        served = batch if admitted.all() else Backlog.from_workload(workload.select(admitted), phi=phi)
        ranked = ranked[_ask(policy, served, goal)]
    together = "release times are left out: this order and its slowdowns are those of one batch"
    notes = (*(() if workload.is_batch else (together,)), *goal.notes, *admission_notes(policy, workload))
    if is_believed and policy.sizes != "unused":
        notes += ("this is the first order, and its slowdowns are those of the sizes believed at first",)
    ids, rejected = (tuple(workload.ids[j] for j in rows) for rows in (ranked, np.flatnonzero(~admitted)))
    kind = policy.admit is not None, policy.by_job, workload if is_believed else None
    return Ordering(ranked, minimum, goal.target, ids, phi, notes, rejected, *kind)


def admit(
    backlog: Backlog, scheduler: str | Scheduler, is_new: Mask, *, options: Options | None = None
) -> Mask:
    """For each coflow of the backlog, whether it is admitted, now that those in `is_new` have arrived.

    Only a new coflow with a deadline can be rejected: an admission is never taken back.
    """
    policy, is_in_doubt = get_scheduler(scheduler), is_new & np.isfinite(backlog.time_left)
    if policy.admit is None or not is_in_doubt.any():
        return np.ones(len(backlog), bool)
    answer = np.asarray(policy.admit(backlog, is_new, policy.settings(options)))
    if answer.shape != is_new.shape or answer.dtype != bool:
        raise RunError(
            f"the scheduler {policy.name!r} did not say True or False of each of the {len(backlog)} coflows"
        )
    return answer | ~is_in_doubt


def check_takes_jobs(policy: Scheduler, workload: Workload) -> None:
    if policy.solve:
        workload.require_fixed_releases(policy.name)
    if policy.admit and workload.jobs and workload.deadline is not None:
        raise InputError(
            f"{policy.name} may reject a stage, and its job would then never end: "
            "run these jobs without their deadlines, or under a scheduler that admits all"
        )


def check_takes_sizes(policy: Scheduler, workload: Workload, options: Options | None = None) -> None:
    if workload.declared is None:
        return
    if policy.solve:
        raise InputError(f"{policy.name} needs the true sizes in advance, and this workload declares others")
    if policy.needs_sizes(options) and (unknown := np.isnan(workload.declared)).any():
        remedy = (
            "give it a doubt above 0"
            if policy.sizes == "learned"
            else "take cofair-learn, aalo, philae or fair"
        )
        name = workload.ids[workload.owner[unknown.argmax()]]
        raise InputError(
            f"{policy.name} needs sizes, and coflow {name!r} has a flow that declares none: {remedy}"
        )


def _as_first_believed(workload: Workload, doubt: float) -> Workload:
    start = Progress.at_start(workload, workload.size if workload.declared is None else workload.declared)
    return replace(workload, size=Believer(doubt).believe(start).size, declared=None)


def admission_notes(policy: Scheduler, workload: Workload) -> list[str]:
    is_idle = policy.admit and workload.deadline is None
    return ["no coflow has a deadline, so all are admitted"] if is_idle else []


def order_backlog(
    backlog: Backlog,
    scheduler: str | Scheduler,
    target: str | float | Target,
    *,
    allocation: Allocation = "fair",
    options: Options | None = None,
    quick: bool = False,
) -> Ordering:
    """Order what remains now. The smallest feasible target stands in for one that can no longer be met.

    Schedulers that have no order give the arrival order. With `quick`, a scheduler that searches gives
    its `first_order` and does not search.
    """
    policy = get_scheduler(scheduler)
    if policy.kind == "exact":
        raise InputError(
            f"{policy.name} needs the whole workload in advance, so it runs only in the simulator"
        )
    backlog = backlog.by_job() if policy.by_job else backlog
    minimum = min_slowdown_now(backlog) or 1.0
    feasible = Target.parse(target).at_least(minimum)
    goal = Goal(feasible, minimum, check_allocation(allocation), policy.settings(options))
    return Ordering(_ask(policy, backlog, goal, quick=quick), minimum, goal.target)


def _ask(policy: Scheduler, backlog: Backlog, goal: Goal, *, quick: bool = False) -> Ints:
    everyone = np.arange(len(backlog))
    if policy.order is None or not len(backlog):
        return everyone
    rank = policy.first_order if quick and policy.first_order else policy.order
    ranked = np.asarray(rank(backlog, goal))
    if ranked.shape != everyone.shape or not np.array_equal(np.sort(ranked), everyone):
        raise RunError(
            f"the scheduler {policy.name!r} did not return each of the {len(backlog)} coflows once"
        )
    return ranked.astype(np.int64)


def rate_session(
    scheduler: str | Scheduler,
    fabric: Fabric,
    *,
    options: Options | None = None,
    slowdown: str | float | Target = "min",
    allocation: Allocation = "greedy",
    live: bool = False,
) -> RateSession:
    """Start a scheduler that sets rates. Call its `rates` at each arrival and each flow's end.

    The last three arguments are the `Aim`, for the schedulers that take one.
    """
    policy = get_scheduler(scheduler)
    if policy.session is None:
        raise InputError(f"{policy.name} does not set rates")
    session = policy.session(fabric, policy.settings(options))
    if callable(aim := getattr(session, "aim", None)):
        aim(Aim(Target.parse(slowdown), check_allocation(allocation), live))
    return session


def warm_up(schedulers: Iterable[str | Scheduler] = ("cofair",)) -> None:
    """Compile, or load from the cache, what `order_backlog` and `rate_session` run for these schedulers.

    This is for servers, and may run in a thread. From its first call on, nothing else in the process waits
    for the compiler: a kernel that is not ready is interpreted, with the same results.
    """
    stop_compiling_on_demand()
    coflows = [Coflow(str(size), [Flow(0, 0, size), Flow(0, 1, 1), Flow(1, 1, 2)]) for size in (1, 2, 3)]
    workload = Workload.from_coflows(coflows, Fabric.uniform(2, 1.0))
    backlog = Backlog.from_workload(workload)
    with eagerly():
        Believer(1.0).believe(Progress.at_start(workload, workload.size)).load(len(backlog.capacity))
        for policy in map(get_scheduler, schedulers):
            order_backlog(backlog, policy, Target())
            order_backlog(replace(backlog, now=1.0), policy, Target())
            if policy.kind == "rates":
                rate_session(policy, workload.fabric).rates(workload.ids, backlog)
