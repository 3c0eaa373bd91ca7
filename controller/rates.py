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
# A counter is this much older than its reading at most, and this many segments ahead of delivery.
_COUNTER_AGE_S = 0.5
_WINDOW_SEGMENTS = 64
_STARVED_BYTES_PER_S = 10_000


class RateControl:
    """Counters lag, so progress is the integral of the rates that were set, held near the counters."""

    def __init__(self, layout: Layout) -> None:
        self._pacer = Pacer([port.pacer or "" for port in layout.ports])
        self._session: scheduling.RateSession | None = None
        self._scheduler: str | None = None
        self._rates: dict[FlowEntry, float] = {}
        self._applied: dict[tuple[int, int], float] | None = {}  # None after a failure
        self._delivered: dict[FlowEntry, float] = {}
        self._granted: deque[tuple[float, dict[FlowEntry, float]]] = deque()  # bytes by step, lately
        self._stepped_at = self._origin = 0.0

    def close(self) -> None:
        self._pacer.__exit__()

    def holds(self, flow: FlowEntry) -> bool:
        """Whether the flow is paced too slowly to show in the counters."""
        return self._rates.get(flow, math.inf) < _STARVED_BYTES_PER_S

    def next_step(self, planner: Planner) -> float | None:
        if planner.kind != "rates" or not planner.order:
            return None
        first = next(iter(planner.order.values())).start - LEAD_S
        return first if self._stepped_at < first else self._stepped_at + PERIOD_S

    def step(self, planner: Planner, now: float) -> bool:
        """Set the rates for `now`, and say whether those of running flows changed."""
        live = list(planner.registry.live.values()) if planner.kind == "rates" else []
        running = [entry for entry in live if entry.ranked and entry.start <= now + LEAD_S]
        flows = [flow for entry in running for flow in entry.unfinished()]
        self._integrate(planner, flows, now)
        before = self._rates
        self._rates = dict(zip(flows, self._allocate(planner, running, now), strict=True))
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

    def _allocate(self, planner: Planner, running: list[CoflowEntry], now: float) -> list[float]:
        if not running:
            self._session = None  # each busy period starts afresh
            return []
        if not self._session or self._scheduler != planner.policy.scheduler:
            self._scheduler = planner.policy.scheduler
            self._session = scheduling.rate_session(self._scheduler, planner.registry.fabric)
            self._origin = min(entry.start for entry in running)  # a session needs one clock throughout

        def left(flow: FlowEntry) -> float:
            # A flow with nothing left would get no rate, and one that is late would never end.
            return max(flow.size - self._delivered[flow], min(flow.size, planner.layout.mss))

        backlog = planner.backlog(running, now, planner.policy.phi, left, self._origin)
        ids = [str(entry.serial) for entry in running]  # a user's id can come back as another coflow
        return [float(rate) for rate in self._session.rates(ids, backlog)]

    def _integrate(self, planner: Planner, flows: list[FlowEntry], now: float) -> None:
        live = planner.registry.live
        since, self._stepped_at = self._stepped_at, now
        granted = {
            flow: self._rates[flow] * max(0.0, now - max(since, live[flow.serial].start))
            for flow in flows
            if flow in self._rates
        }
        if granted:
            self._granted.append((now, granted))
        while self._granted and self._granted[0][0] < now - 2 * _COUNTER_AGE_S:
            self._granted.popleft()
        unseen = dict.fromkeys(granted, 0.0)
        for _, step in self._granted:
            for flow, amount in step.items():
                if flow in unseen:
                    unseen[flow] += amount
        window = _WINDOW_SEGMENTS * planner.layout.mss
        delivered = {}
        for flow in flows:
            if flow in granted:
                estimate = self._delivered[flow] + granted[flow]
                delivered[flow] = min(max(estimate, flow.sent - window), flow.sent + unseen[flow])
            else:
                delivered[flow] = flow.sent
        self._delivered = delivered
