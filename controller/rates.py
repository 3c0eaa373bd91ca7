"""Rate schedulers: what each flow has left, the rates that follow from it, and the pacer that sets them."""

from __future__ import annotations

import math
from collections import deque

from .. import scheduler as scheduling
from .entries import CoflowEntry, FlowEntry
from .layout import Layout
from .pacing import Pacer
from .planner import LEAD_S, Planner

PERIOD_S = 0.1
AHEAD_S = 0.004  # about the time that new rates take to reach the queues
# A counter is this much older than its reading at most, and this many segments ahead of delivery.
_COUNTER_AGE_S = 0.5
_WINDOW_SEGMENTS = 64
_STARVED_BYTES_PER_S = 10_000
_MOST_ENDS_A_STEP = 8
# Their rates change only when a flow comes or goes. Those of the others may change at any time.
_EVENT_DRIVEN = ("varys", "utopia")


class RateControl:
    """Progress is the integral of the rates that were set, held near the switch's counters, which lag.

    These schedulers end many flows at once, and their links would stand idle while the reports came in.
    So a flow's share passes on when its bytes are due to have arrived. Until it is known to have ended
    it is overdue, and sends the few packets that it has left unpaced.
    """

    def __init__(self, layout: Layout) -> None:
        self._pacer = Pacer([port.pacer or "" for port in layout.ports])
        self._session: scheduling.RateSession | None = None
        self._scheduler: str | None = None
        self._rates: dict[FlowEntry, float] = {}  # of the running flows that are not overdue
        self._left: dict[FlowEntry, float] = {}  # bytes at `_clock`, of all running flows
        self._applied: dict[tuple[int, int], float] | None = {}  # None after a failure
        self._granted: deque[tuple[float, dict[FlowEntry, float]]] = deque()  # bytes by step, lately
        self._clock = self._stepped_at = self._allocated_at = self._corrected_at = self._origin = 0.0

    def close(self) -> None:
        self._pacer.close()

    def holds(self, flow: FlowEntry) -> bool:
        """Whether the flow is paced too slowly to show in the counters."""
        return self._rates.get(flow, math.inf) < _STARVED_BYTES_PER_S

    def next_step(self, planner: Planner) -> float | None:
        if planner.kind != "rates" or not planner.order:
            return None
        first = next(iter(planner.order.values())).start - LEAD_S
        if self._stepped_at < first:
            return first
        return min(self._stepped_at + PERIOD_S, self._clock + self._until_an_end() - AHEAD_S)

    def step(self, planner: Planner, now: float) -> bool:
        """Set the rates for `now`, and say whether those of running flows changed."""
        self._stepped_at, before = now, self._rates
        live = list(planner.registry.live.values()) if planner.kind == "rates" else []
        running = [entry for entry in live if entry.ranked and entry.start <= now + LEAD_S]
        known = self._left
        self._left = {
            flow: known.get(flow, flow.left(planner.layout.mss))
            for entry in running
            for flow in entry.unfinished()
        }
        newcomers = {flow: self._left.pop(flow) for flow in list(self._left) if flow not in known}
        self._follow(planner, running, now + AHEAD_S)
        if newcomers:
            self._left |= newcomers
            self._clock = max(self._clock, *(entry.start for entry in running))
        if now >= self._corrected_at + PERIOD_S:
            self._correct(planner.layout.mss, now)
        scheduler = planner.policy.scheduler
        is_stale = scheduler not in _EVENT_DRIVEN and now >= self._allocated_at + PERIOD_S
        sending = {flow for flow, left in self._left.items() if left}
        if sending != self._rates.keys() or scheduler != self._scheduler or is_stale:
            self._allocate(planner, running)
            self._allocated_at = now
        # A pending flow's queue is made ready now, as that takes longer than setting its rate.
        wanted = {
            (flow.src, flow.tcp_port): self._rates.get(flow, math.inf)
            for entry in live
            for flow in entry.unfinished()
        }
        if wanted != self._applied:
            self._applied = None
            self._pacer.apply(wanted)
            self._applied = wanted
        return self._rates != before

    def _until_an_end(self) -> float:
        sending = ((self._left.get(flow), rate) for flow, rate in self._rates.items() if rate > 0)
        return min((left / rate for left, rate in sending if left), default=math.inf)

    def _follow(self, planner: Planner, running: list[CoflowEntry], time: float) -> None:
        """Move the clock to `time`, with new rates after each flow that is due to end on the way."""
        for _ in range(_MOST_ENDS_A_STEP):
            end = self._until_an_end()
            if self._clock + end > time:
                break
            self._advance(end)
            self._allocate(planner, running)
        self._advance(max(time - self._clock, 0.0))

    def _advance(self, seconds: float) -> None:
        granted = {
            flow: rate * seconds for flow, rate in self._rates.items() if rate > 0 and flow in self._left
        }
        for flow, amount in granted.items():
            left = self._left[flow] - amount
            self._left[flow] = left if left >= 0.5 else 0.0
        self._clock += seconds
        if granted:
            self._granted.append((self._clock, granted))

    def _correct(self, mss: int, now: float) -> None:
        """Believe the counters where a flow is further from its rates than their age can explain."""
        self._corrected_at = now
        while self._granted and self._granted[0][0] < now - 2 * _COUNTER_AGE_S:
            self._granted.popleft()
        unseen = dict.fromkeys(self._left, 0.0)
        for _, step in self._granted:
            for flow, amount in step.items():
                if flow in unseen:
                    unseen[flow] += amount
        for flow, left in self._left.items():
            counted = flow.size - flow.sent
            self._left[flow] = max(min(left, counted + _WINDOW_SEGMENTS * mss), counted - unseen[flow], 0.0)

    def _allocate(self, planner: Planner, running: list[CoflowEntry]) -> None:
        if not running or self._scheduler != planner.policy.scheduler:
            self._scheduler, self._session = planner.policy.scheduler, None  # a busy period starts afresh
        sending = [entry for entry in running if any(self._left.get(flow) for flow in entry.flows)]
        self._rates = {}
        if not sending:
            return
        if not self._session:
            self._session = scheduling.rate_session(planner.policy.scheduler, planner.registry.fabric)
            self._origin = min(entry.start for entry in running)  # a session needs one clock throughout
        phi = planner.policy.phi
        backlog = planner.backlog(
            sending, self._clock, phi, lambda flow: self._left.get(flow, 0.0), self._origin
        )
        ids = [str(entry.serial) for entry in sending]  # a user's id can come back as another coflow
        flows = (flow for entry in sending for flow in entry.unfinished())
        rates = zip(flows, self._session.rates(ids, backlog).tolist(), strict=True)
        self._rates = {flow: rate for flow, rate in rates if self._left.get(flow)}
