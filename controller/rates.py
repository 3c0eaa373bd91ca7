"""Rate schedulers: what each flow has left, the rates that follow from it, and the pacer that sets them."""

from __future__ import annotations

import contextlib
from collections import deque
from collections.abc import Callable
from typing import Any

from .. import scheduler as scheduling
from .entries import FlowEntry
from .planner import LEAD_S, Planner

PERIOD_S = 0.1
# A counter is this much older than its reading at most, and this many segments ahead of delivery.
_COUNTER_AGE_S = 0.5
_WINDOW_SEGMENTS = 64


class RateControl:
    """Counters lag, so progress is the integral of the rates that were set, held near the counters."""

    def __init__(self, send_frame: Callable[[int, bytes], None]) -> None:
        self._send_frame = send_frame
        self._exit = contextlib.ExitStack()
        self._pacer: Any = None
        self._session: Any = None
        self._scheduler: str | None = None
        self._rates: dict[FlowEntry, float] = {}
        self._applied: dict[tuple[int, int], float] | None = None
        self._delivered: dict[FlowEntry, float] = {}
        self._granted: deque[tuple[float, dict[FlowEntry, float]]] = deque()  # bytes by step, lately
        self._stepped_at = self._origin = 0.0

    def _open(self, planner: Planner) -> None:
        """Not before it is needed: the devices may not exist yet when the controller starts."""
        from .pacing import Pacer

        devices = [port.pacer or "" for port in planner.layout.ports]
        self._pacer = self._exit.enter_context(Pacer(devices, self._send_frame))

    def close(self) -> None:
        self._exit.close()

    def forget_applied(self) -> None:
        """Set every rate again at the next step."""
        self._applied = None

    def holds(self, flow: FlowEntry) -> bool:
        """Whether the flow is paced too slowly to show in the counters."""
        return self._rates.get(flow, float("inf")) < 10_000

    def next_step(self, planner: Planner) -> float | None:
        if planner.kind != "rates" or not planner.order:
            return None
        first = next(iter(planner.order.values())).start - LEAD_S
        return first if self._stepped_at < first else self._stepped_at + PERIOD_S

    def step(self, planner: Planner, now: float) -> bool:
        """Set the rates for `now`, and say whether they changed."""
        if not self._pacer:
            if planner.kind != "rates" or not planner.order:
                return False
            self._stepped_at = now
            self._open(planner)
        live = planner.registry.live.values() if planner.kind == "rates" else ()
        entries = [entry for entry in live if entry.ranked and entry.start <= now + LEAD_S]
        flows = [flow for entry in entries for flow in entry.unfinished()]
        self._integrate(planner, flows, now)
        rates = {}
        if not flows:
            self._scheduler = None  # a busy period starts afresh
        else:
            if self._scheduler != planner.policy.scheduler:
                self._scheduler = planner.policy.scheduler
                self._session = scheduling.rate_session(self._scheduler, planner.registry.fabric)
                self._origin = min(entry.start for entry in entries)  # a session needs one clock throughout

            def left(flow: FlowEntry) -> float:
                # A flow with nothing left would get no rate, and one that is late would never end.
                return max(flow.size - self._delivered[flow], min(flow.size, planner.layout.mss))

            backlog = planner.backlog(entries, now, planner.policy.phi, left, self._origin)
            ids = [str(entry.serial) for entry in entries]  # a user's id can come back as another coflow
            rates = dict(zip(flows, map(float, self._session.rates(ids, backlog)), strict=True))
        self._rates = rates
        wanted = {(flow.src, flow.tcp_port): rate for flow, rate in rates.items()}
        if wanted == self._applied:
            return False
        changed = bool(wanted or self._applied)
        self._applied = None
        self._pacer.apply(wanted)
        self._applied = wanted
        return changed

    def _integrate(self, planner: Planner, flows: list[FlowEntry], now: float) -> None:
        live = planner.registry.live
        since, self._stepped_at = self._stepped_at, now
        granted = {
            flow: self._rates[flow] * max(0.0, now - max(since, live[flow.serial].start))
            for flow in flows
            if flow in self._rates
        }
        self._granted.append((now, granted))
        while self._granted[0][0] < now - 2 * _COUNTER_AGE_S:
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
