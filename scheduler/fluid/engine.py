"""Moving the fluid model on: rates are constant until a flow ends, and are then set again."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..support.arrays import Floats, Ints
from ..support.jit import Kernel
from .allocation import FAIR, GREEDY, MADD, SHARED, SWEPT, Rates, no_rates
from .greedy import follow_greedy
from .lines import NO_GUARDS, Lines
from .madd import follow_madd, no_paces
from .progress import Guarantee, guarantee
from .replay import Script, no_script
from .sharing.filling import Filling, no_filling
from .sharing.levels import Levels
from .sharing.loop import Shares, no_shares, share_links
from .sharing.watching import Watch
from .strips import Strips, lay_out
from .sweep import sweep
from .traffic import Traffic, end_flow, has_ended, note_progress

# It pays to put the flows of a plan in `Lines` if it has more coflows than this, and lasts for more ends.
CROWD, MANY_ENDS = 2000, 100


class Plan(NamedTuple):
    """Coflows in priority order, and the rule of `allocation` that turns the order into rates."""

    order: Ints
    rule: int
    quota: Floats | None = (
        None  # beside `order`, for GREEDY and FAIR: bytes, which run down until one lapses it
    )
    backfill: int = FAIR  # for the SWEPT rules
    guarantee: Guarantee | None = None  # for EQUAL and FLEXIBLE; by default all that fits
    hold: float = 0.0  # for the SWEPT rules: as `shortest` in `hold_rates`
    payer: Ints | None = None  # beside `order`: the rank whose quota each coflow spends, by default its own

    def payers(self) -> Ints:
        """Beside `quota`, and empty without one."""
        return np.arange(0 if self.quota is None else len(self.quota)) if self.payer is None else self.payer


class Engine:
    """Moves one `Traffic` on, plan by plan. All its plans must have the same rule."""

    def __init__(self, traffic: Traffic) -> None:
        self.traffic = traffic
        self._shares: tuple[Shares, Levels, Watch] | None = None

    @cached_property
    def _rates(self) -> Rates:
        return no_rates(self.traffic)

    @cached_property
    def _script(self) -> Script:
        return no_script(self._rates)

    @cached_property
    def _filling(self) -> tuple[Filling, Floats]:
        return no_filling(self.traffic), np.zeros(len(self.traffic.capacity))

    @cached_property
    def _ends_per_second(self) -> float:
        """Of flows, roughly, if every link is full."""
        return float(self.traffic.capacity.sum() / 2 / self.traffic.size.mean())

    def follow(self, plan: Plan, age: Floats, horizon: float) -> float:
        """Follow a plan for `horizon` seconds, or until it lapses or all is sent. Returns the seconds taken.

        `age` is the time since the release of each coflow in the plan. MADD and SWEPT lapse as a coflow ends,
        and every plan does when the traffic's `halt` is set.
        """
        horizon = float(horizon)
        is_strict = plan.rule in (GREEDY, FAIR) and plan.quota is None
        if is_strict and len(plan.order) > CROWD and horizon * self._ends_per_second > MANY_ENDS:
            return self._follow_awake(plan, age, horizon)
        return self._follow(plan, NO_GUARDS, age, horizon)

    def _follow_awake(self, plan: Plan, age: Floats, horizon: float) -> float:
        lines, now = Lines(self.traffic, plan.order), 0.0
        ranks, guards = lines.awake()
        if 2 * len(ranks) > len(plan.order):
            return self._follow(plan, NO_GUARDS, age, horizon)
        before = np.arange(len(plan.order))
        while len(ranks) and not self.traffic.halt[0]:
            stalled = plan.order[np.setdiff1d(before, ranks, assume_unique=True)]
            self.traffic.progress[stalled[self.traffic.live[stalled] > 0]] = 0.0
            seconds = self._follow(
                Plan(plan.order[ranks], plan.rule), guards, age[ranks] + now, horizon - now
            )
            if seconds >= horizon - now:
                return horizon
            now, before, (ranks, guards) = now + seconds, ranks, lines.awake()
        return now

    def _follow(self, plan: Plan, guards: Ints, age: Floats, horizon: float) -> float:
        traffic = self.traffic
        flows = int(traffic.live[plan.order].sum())
        work = 3 * flows * (flows if horizon == np.inf else flows**0.5) + 20
        quota, course = np.zeros(0) if plan.quota is None else plan.quota, (plan.order, guards, age, horizon)
        if plan.rule == GREEDY:
            return float(follow_greedy.sized(work)(traffic, self._rates, quota, *course))
        if plan.rule == MADD:
            state = self._rates, self._script, no_paces(traffic, plan.order)
            return float(follow_madd.sized(work)(traffic, *state, plan.order, age, horizon))
        if plan.rule in SWEPT:
            return self._sweep(plan, lay_out(traffic, plan.order), age, horizon, 10 * work)
        self._shares = self._shares or no_shares(traffic, together=plan.rule == SHARED)
        shares, levels, watch = self._shares
        return float(share_links.sized(work)(traffic, shares, levels, watch, quota, plan.payers(), *course))

    def swept_rates(self, plan: Plan) -> Floats:
        """The rate of every flow now, under a SWEPT rule. Nothing is sent."""
        rate, order = np.zeros(len(self.traffic.size)), plan.order[self.traffic.live[plan.order] > 0]
        if len(order):
            strips = lay_out(self.traffic, order)
            self._sweep(plan._replace(order=order), strips, np.zeros(len(order)), 0.0, 30 * len(strips.left))
            rate[strips.flow[strips.left > 0]] = strips.rate[strips.left > 0]
        return rate

    def _sweep(self, plan: Plan, strips: Strips, age: Floats, horizon: float, work: float) -> float:
        state = self.traffic, self._rates, *self._filling, strips
        rule = plan.rule, plan.backfill, plan.guarantee or guarantee(), float(plan.hold)
        return float(sweep.sized(work)(*state, *rule, plan.order, age, horizon))


def seconds_at_worst(work: float, rule: int) -> float:
    """A generous guess at how long `follow` takes, where `work` is flows times (flows + links)."""
    return work * (2e-8 if (follow_greedy if rule == GREEDY else share_links).ready else 5e-6)


@Kernel
def hold_rates(
    traffic: Traffic, coflows: Ints, flows: Ints, rate: Floats, age: Floats, shortest: float, horizon: float
) -> tuple[float, bool]:
    """Send `flows`, the live ones of `coflows`, at given rates until one ends or for `horizon` seconds.

    Rates are held for at least `shortest` seconds, unless a coflow ends. Returns the seconds taken, and
    whether the rates were valid: none negative, and no link above its capacity.
    """
    used = np.zeros(len(traffic.capacity))
    first_flow, first_coflow, k = np.inf, np.inf, 0
    for j in coflows:
        slowest = 0.0
        for _ in range(traffic.live[j]):
            flow = flows[k]
            if not rate[k] >= 0:
                return 0.0, False
            used[traffic.ingress[flow]] += rate[k]
            used[traffic.egress[flow]] += rate[k]
            traffic.slot_rate[traffic.in_slot[flow]] += rate[k]
            traffic.slot_rate[traffic.out_slot[flow]] += rate[k]
            seconds = traffic.left[flow] / rate[k] if rate[k] > 0 else np.inf
            first_flow, slowest = min(first_flow, seconds), max(slowest, seconds)
            k += 1
        first_coflow = min(first_coflow, slowest)
        note_progress(traffic, j, 0.0)
    for link in range(len(used)):
        if used[link] > traffic.capacity[link] * (1 + 1e-6):
            return 0.0, False
    step = min(max(first_flow, shortest), first_coflow, horizon)
    if step == np.inf:
        return step, True
    k = 0
    for row in range(len(coflows)):
        for _ in range(traffic.live[coflows[row]]):
            flow, before = flows[k], traffic.left[flows[k]]
            traffic.left[flow] = before - rate[k] * step
            if has_ended(traffic, flow, traffic.left[flow]):
                end_flow(traffic, flow, age[row] + min(step, before / rate[k]))
            k += 1
    return step, True
