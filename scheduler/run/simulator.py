"""The fluid simulator: it hands coflows to a scheduler as they arrive, and follows what it decides."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np

from ..algorithms.bound import min_job_slowdown, min_slowdown
from ..algorithms.bound_at_arrival import min_slowdown_now
from ..fluid.allocation import FAIR, GREEDY, SHARED
from ..fluid.engine import Engine, Plan, hold_rates
from ..fluid.planned import PlannedRates
from ..fluid.sharing.afresh import backfill
from ..fluid.sharing.queues import Queues
from ..fluid.traffic import build_traffic, link_loads, links_of, live_flows
from ..model.backlog import Backlog, Flows, JobTerms, check_table_size
from ..model.interface import Aim, Allocation, RateSession, Scheduler, check_allocation
from ..model.options import INTERVAL, Options
from ..model.target import RunningTarget, Target
from ..model.workload import Phi, Workload
from ..support.arrays import Floats, Ints, Mask
from ..support.errors import InputError, RunError
from .arrivals import Arrivals
from .ordering import admission_notes, admit, check_takes_jobs, order_backlog, rate_session
from .rate_faults import fault_in
from .registry import get_scheduler, is_built_in
from .run_cost import AtAnEnd, check_effort
from .schedule import Recorder, Schedule, require_keepable

FEW_PORTS = 200  # Leaving out no more idle ports than these does not pay.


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
    release: Floats = field(default_factory=lambda: np.zeros(0))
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
    The release of a job's stage is an arrival like any other.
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
    fluid = _Fluid(workload, phi, policy, interval, recorder)
    notes, running = admission_notes(policy, workload), RunningTarget(policy.held_to(wanted))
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
        if running.wanted.peak and hasattr(session, "aim"):
            seen = (lambda: fluid.backlog().by_job()) if policy.by_job else fluid.backlog
            fluid.at_arrival.append(lambda _: _aim_at_peak(session, running, seen(), allocation))
        if isinstance(session, PlannedRates) and not recorder and (session.is_swept or not fluid.interval):
            fluid.run(lambda: fluid.follow_or_ask(session))
        else:
            fluid.run(lambda: fluid.ask(session))
        notes += list(getattr(session, "notes", ()))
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


class _Fluid:
    """The coflows that are present, and the clock.

    The clock counts from the latest arrival, so that a short coflow late in a long trace loses no precision.
    """

    def __init__(
        self, workload: Workload, phi: Phi, policy: Scheduler, interval: float, recorder: Recorder | None
    ) -> None:
        self._recorder, self._rank = recorder, np.zeros(len(workload), np.int64)
        self.workload, self.phi, self.interval = workload, workload.phi(phi), interval
        self.name, self.skips_idle_ports = policy.name, policy.skips_idle_ports
        flows = (workload.offsets, workload.src, workload.dst, workload.size)
        self.traffic = build_traffic(workload.fabric.capacity, flows)
        self.engine = Engine(self.traffic)
        self._width = np.diff(workload.offsets)
        self._column, self._new_column = (np.arange(2 * workload.fabric.ports) for _ in range(2))
        self.present = np.zeros(0, np.int64)  # in arrival order
        self._names = np.array(workload.ids, object)
        self.arrivals, self._terms = Arrivals(workload), JobTerms.from_workload(workload, phi=phi)
        if workload.jobs:
            self.traffic.is_awaited[:] = list(map(bool, workload.jobs.children))
        self.elapsed = self.gap = 0.0
        self.at_arrival: list[Callable[[Mask], None]] = []  # each is told which of those present are new

    def run(self, step: Callable[[], None]) -> None:
        """Call `step`, which moves the clock but not past the next arrival, until everything is sent."""
        while self.arrivals:
            batch = self.arrivals.advance()
            self.elapsed, self.gap = 0.0, self.arrivals.gap()
            self._seat(np.concatenate((self.present, batch)))
            for call in self.at_arrival:
                if len(self.present):
                    call(self.arrivals.age(self.present) == 0)
            while len(self.present) and self.elapsed < self.gap:
                step()
                if not (staying := self.traffic.live[self.present] > 0).all():
                    self._seat(self.present[staying])

    def turn_away(self, is_rejected: Mask) -> None:
        for j in self.present[is_rejected].tolist():
            self.traffic.finish[self.workload.offsets[j] : self.workload.offsets[j + 1]] = np.inf
            self.traffic.progress[j] = 0.0
        self._seat(self.present[~is_rejected])

    def _seat(self, coflows: Ints) -> None:
        self.present, self._flows = coflows, int(self._width[coflows].sum())

    @property
    def ids(self) -> list[str]:
        return list(self._names[self.present].tolist())

    @property
    def now(self) -> float:
        return sum(self.arrivals.epoch) + self.elapsed

    def _age(self, coflows: Ints) -> Floats:
        return self.arrivals.age(coflows) + self.elapsed

    def _tick(self, seconds: float) -> None:
        self.elapsed = self.gap if seconds >= self.gap - self.elapsed else self.elapsed + seconds
        if (traffic := self.traffic).halt[0]:
            traffic.halt[0], present = 0, self.present
            for j in present[traffic.is_awaited[present] > traffic.live[present]].tolist():
                traffic.is_awaited[j] = 0
                self.arrivals.note_end(j, traffic.finish[traffic.offsets[j] : traffic.offsets[j + 1]].max())
            self.gap = self.arrivals.gap(self.elapsed)

    def backlog(self) -> Backlog:
        workload, present, traffic = self.workload, self.present, self.traffic
        links, column, capacity = None, self._column, traffic.capacity
        if self.skips_idle_ports and self._flows < workload.fabric.ports - FEW_PORTS:
            links = links_of(traffic, present)
            column, capacity = self._new_column, capacity[links]
            column[links] = np.arange(len(links))
        check_table_size(len(present), len(capacity))

        @cache
        def flows() -> Flows:
            _, offsets, src, dst, left = live_flows.sized(self._flows)(traffic, present)
            if links is None:
                return offsets, src, dst, left
            return offsets, column[src], column[dst + workload.fabric.ports] - len(links) // 2, left

        return Backlog(
            capacity,
            link_loads.sized(2 * self._flows + 10)(traffic, present, column, len(capacity)),
            self.arrivals.release[present],
            workload.isolation[present],
            self.phi[present],
            workload.weight[present],
            self.now,
            flows,
            links,
            None if workload.deadline is None else workload.deadline[present],
            self._terms and self._terms.rows(present),
        )

    def follow(self, plan: Plan) -> None:
        self._follow(plan._replace(order=self.present[plan.order], hold=self.interval))

    def _follow(self, plan: Plan) -> None:
        self._tick(self.engine.follow(plan, self._age(plan.order), self.gap - self.elapsed))

    def follow_order(self, order: Ints, rule: int) -> None:
        """`follow` one order, until the next arrival."""
        for coflows in self._until_arrival(self.present[order]):
            self._follow(Plan(coflows, rule))

    def _until_arrival(self, coflows: Ints) -> Iterator[Ints]:
        while self.elapsed < self.gap and len(coflows := coflows[self.traffic.live[coflows] > 0]):
            yield coflows

    def follow_or_ask(self, session: PlannedRates) -> None:
        if (plan := session.plan(self.ids, self.backlog())) is not None:
            self.follow(plan)
        else:
            self.ask(session)
            self.engine = Engine(self.traffic)  # The old one did not see these flows end.

    def ask(self, session: RateSession) -> None:
        rate = session.rates(self.ids, self.backlog())
        lapse = float(getattr(session, "rates_last_s", np.inf))
        if not lapse > 0:
            raise RunError(f"the scheduler {self.name!r} gave rates that last {lapse} s: it must be above 0")
        self.hold(self.present, lambda _: rate, lapse)

    def hold(self, coflows: Ints, rates_of: Callable[[Ints], Floats], lapse: float = np.inf) -> None:
        """Ask for the rates of these coflows' live flows, and send until the next event or they lapse."""
        flows = live_flows.sized(self._flows)(self.traffic, coflows)[0]
        rate = np.ascontiguousarray(rates_of(flows), np.float64)
        if rate.shape != flows.shape:
            raise RunError(f"the scheduler {self.name!r} gave {rate.size} rates for {len(flows)} flows")
        horizon = min(self.gap - self.elapsed, max(lapse, self.interval))
        left = self.traffic.left[flows] if self._recorder else None
        seconds, valid = hold_rates.sized(4 * len(flows))(
            self.traffic, coflows, flows, rate, self._age(coflows), self.interval, horizon
        )
        if not valid:
            fault = fault_in(self.workload, flows, rate)
            raise RunError(f"at {self.now:.15g} s the scheduler {self.name!r} gave {fault}")
        if seconds == np.inf:
            raise RunError(
                f"the scheduler {self.name!r} gave every flow the rate 0, so the run would never end"
            )
        began = self.elapsed
        self._tick(seconds)
        if self._recorder and left is not None:
            self._record(self._recorder, began, flows, rate, left)

    def _record(self, recorder: Recorder, began: float, flows: Ints, rate: Floats, left: Floats) -> None:
        arrival, delay = self.arrivals.epoch
        epoch, ended = (arrival - recorder.origin) + delay, self.traffic.left[flows] == 0
        recorder.send(epoch + began, flows, rate, self._rank[self.workload.owner[flows]])
        # Only rates that are held for an interval outlast a flow.
        ends = np.minimum(began + left[ended] / rate[ended], self.elapsed) if self.interval else self.elapsed
        recorder.end(np.broadcast_to(epoch + ends, ended.sum()), flows[ended])

    def keep(self, order: Ints, rates_of: Callable[[Ints], Floats]) -> None:
        """`hold` with one order, until the next arrival."""
        coflows = self.present[order]
        self._rank[coflows] = np.arange(len(coflows))
        for live in self._until_arrival(coflows):
            self.hold(live, rates_of)
