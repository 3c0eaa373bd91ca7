"""One simulation under way: following what a scheduler has decided, until it must be asked again."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ..fluid.allocation import FAIR, GREEDY
from ..fluid.engine import Engine, Plan, hold_rates
from ..fluid.planned import PlannedRates
from ..fluid.traffic import build_traffic, live_flows, spend, within
from ..model.backlog import Backlog
from ..model.belief import ends_to_learn_from
from ..model.interface import RateSession, Scheduler
from ..model.workload import Phi, Workload
from ..support.arrays import Floats, Ints, Mask
from ..support.errors import RunError
from .arrivals import Arrivals
from .observer import Observer
from .rate_faults import fault_in
from .schedule import Recorder


class Playback:
    """The coflows that are present, and the clock.

    The clock counts from the latest arrival, so that a short coflow late in a long trace loses no precision.
    """

    def __init__(
        self,
        workload: Workload,
        phi: Phi,
        policy: Scheduler,
        doubt: float,
        interval: float,
        recorder: Recorder | None,
    ) -> None:
        self.recorder, self._rank = recorder, np.zeros(len(workload), np.int64)
        self.workload, self.interval, self.name = workload, interval, policy.name
        flows = (workload.offsets, workload.src, workload.dst, workload.size)
        self.traffic = build_traffic(workload.fabric.capacity, flows)
        self.engine = Engine(self.traffic)
        self._width = np.diff(workload.offsets)
        self.observer = Observer(workload, self.traffic, phi, doubt, policy.skips_idle_ports)
        self.beliefs_lapse = (
            bool(self.observer.believer) and policy.kind != "none" and policy.sizes != "unused"
        )
        self._learns = bool(doubt)
        # By coflow: an order lapses when one has sent its quota, or has no more than this many flows live.
        self._quota, self._live_until = np.zeros(len(workload)), np.full(len(workload), -1)
        self.present = np.zeros(0, np.int64)  # in arrival order
        self._names = np.array(workload.ids, object)
        self.arrivals, self._is_awaited = Arrivals(workload), np.zeros(len(workload), bool)
        if workload.jobs:
            self._is_awaited[:] = list(map(bool, workload.jobs.children))
            self.traffic.halt_at[self._is_awaited] = 0
        self.elapsed = self.gap = 0.0
        self.at_arrival: list[Callable[[Mask], None]] = []  # each is told which of those present are new
        self.at_end: Callable[[str, float], None] | None = None  # is told a coflow's id and its bytes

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
                    self._see_off(self.present[~staying])
                    self._seat(self.present[staying])

    def _see_off(self, coflows: Ints) -> None:
        if self._learns and self.observer.believer:
            self.observer.believer.note_ended(self.observer.progress(coflows))
        if self.at_end:
            for j in coflows.tolist():
                self.at_end(self.workload.ids[j], float(self.workload.volume[j]))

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
            for j in present[self._is_awaited[present] & (traffic.live[present] == 0)].tolist():
                self._is_awaited[j] = False
                self.arrivals.note_end(j, traffic.finish[traffic.offsets[j] : traffic.offsets[j + 1]].max())
            self.gap = self.arrivals.gap(self.elapsed)

    def backlog(self) -> Backlog:
        return self.observer.backlog(self.present, self.arrivals.release, self.now)

    def follow(self, plan: Plan) -> None:
        self._follow(plan._replace(order=self.present[plan.order], hold=self.interval))

    def _follow(self, plan: Plan) -> None:
        self._tick(self.engine.follow(plan, self._age(plan.order), self.gap - self.elapsed))

    def follow_order(self, order: Ints, rule: int) -> None:
        """`follow` one order, until it lapses."""
        for coflows, quota in self._until_news(self.present[order]):
            self._follow(Plan(coflows, rule, quota))

    def _until_news(self, coflows: Ints) -> Iterator[tuple[Ints, Floats | None]]:
        """The live ones and their quotas, again and again, until an arrival or a change of belief."""
        present, live = self.present, self.traffic.live
        if self.beliefs_lapse and self.observer.belief:
            self._quota[present] = self.observer.belief.quota()
        if self._learns:
            width = self._width[present]
            self._live_until[present] = np.maximum(width - ends_to_learn_from(width - live[present]), 0)
            self.traffic.halt_at[present] = self._live_until[present]
        while self.elapsed < self.gap and len(coflows := coflows[live[coflows] > 0]):
            quota = self._quota[coflows] if self.beliefs_lapse else None
            yield coflows, quota
            if quota is not None:
                self._quota[coflows], flows = quota, live[coflows]
                if (((quota == 0) & (flows > 0)) | (flows <= self._live_until[coflows])).any():
                    return

    def follow_or_ask(self, session: PlannedRates) -> None:
        plan = session.plan(self.ids, self.backlog())
        # The engine's other rules read the true bytes left.
        if plan is not None and (plan.rule in (GREEDY, FAIR) or not self.observer.believer):
            self.follow(plan)
        else:
            self.ask(session)
            self.engine = Engine(self.traffic)  # The old one did not see these flows end.

    def ask(self, session: RateSession) -> None:
        rate = session.rates(self.ids, self.backlog())
        lapse = float(getattr(session, "rates_last_s", np.inf))
        if not lapse > 0:
            raise RunError(f"the scheduler {self.name!r} gave rates that last {lapse} s: it must be above 0")
        if self.beliefs_lapse and (belief := self.observer.belief):
            left = belief.left[~belief.progress.has_ended]
            if np.shape(rate) == left.shape and (sends := np.asarray(rate) > 0).any():
                lapse = min(lapse, float((left[sends] / np.asarray(rate)[sends]).min()))
        self.hold(self.present, lambda _: rate, lapse)

    def hold(
        self,
        coflows: Ints,
        rates_of: Callable[[Ints], Floats],
        lapse: float = np.inf,
        quota: Floats | None = None,
    ) -> None:
        """Ask for the rates of these coflows' live flows, and send until the next event or they lapse."""
        flows = live_flows.sized(self._flows)(self.traffic, coflows)[0]
        rate = np.ascontiguousarray(rates_of(flows), np.float64)
        if rate.shape != flows.shape:
            raise RunError(f"the scheduler {self.name!r} gave {rate.size} rates for {len(flows)} flows")
        horizon = min(self.gap - self.elapsed, max(lapse, self.interval))
        if quota is not None:
            live = self.traffic.live[coflows]
            speed = np.add.reduceat(rate, np.cumsum(live) - live)
            horizon = within(quota, speed, horizon)
        left = self.traffic.left[flows] if self.recorder else None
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
        if quota is not None:
            spend(quota, speed, seconds)
        began = self.elapsed
        self._tick(seconds)
        if self.recorder and left is not None:
            self._record(self.recorder, began, flows, rate, left)

    def _record(self, recorder: Recorder, began: float, flows: Ints, rate: Floats, left: Floats) -> None:
        arrival, delay = self.arrivals.epoch
        epoch, ended = (arrival - recorder.origin) + delay, self.traffic.left[flows] == 0
        recorder.send(epoch + began, flows, rate, self._rank[self.workload.owner[flows]])
        # Only rates that are held for an interval outlast a flow.
        ends = np.minimum(began + left[ended] / rate[ended], self.elapsed) if self.interval else self.elapsed
        recorder.end(np.broadcast_to(epoch + ends, ended.sum()), flows[ended])

    def keep(self, order: Ints, rates_of: Callable[[Ints], Floats]) -> None:
        """`hold` with one order, until it lapses."""
        coflows = self.present[order]
        self._rank[coflows] = np.arange(len(coflows))
        for live, quota in self._until_news(coflows):
            self.hold(live, rates_of, quota=quota)
