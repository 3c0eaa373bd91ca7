"""The controller's operations. Each changes the plan under one lock, stores it, and tells the switch."""

from __future__ import annotations

import contextlib
import gc
import logging
import sqlite3
import time
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..scheduler import warm_up
from ..scheduler.errors import InputError
from . import framework
from .framework import threading
from .journal import Journal
from .metrics import Metrics
from .openflow.switch import Receipt, Switch
from .openflow.table import Table
from .pacing.rates import RateControl
from .plan import views
from .plan.entries import CoflowEntry
from .plan.planner import DEFAULT_POLICY, LEAD_S, check_policy
from .plan.store import Store
from .schema.bodies import NewCoflow, PolicyChange
from .schema.errors import ApiError, invalid
from .schema.layout import Layout
from .schema.replies import CoflowStatus, FlowDone, Health, Policy, Schedule

log = logging.getLogger(__name__)

# After a nudge, Open vSwitch's revalidators start within 5 ms, and take little over a small table.
REFRESH_S = 0.007
# Up to this many rules are read at each arrival. With more, an arrival uses the latest poll.
RULES_PER_READING = 512


@dataclass
class Change:
    """One event, from when it happened to the switch's answer."""

    since: float  # on the perf_counter clock
    now: float = 0.0
    receipt: Receipt | None = None
    pacing_error: str | None = None

    def confirm(self) -> None:
        if self.receipt:
            self.receipt.wait()
        if self.pacing_error:
            raise ApiError(503, self.pacing_error)


class Service:
    def __init__(
        self,
        layout: Layout,
        flags: Mapping[str, str],
        state: Path | None,
        budget_s: float = 1.0,
        journal: Path | None = None,
    ) -> None:
        self.layout = layout
        self.metrics = Metrics()
        self.lock = threading.Condition(threading.Lock())  # notified when a timer may have moved
        self.wake_poller = threading.Event()
        self.table: Table | None = None
        self.rates = RateControl(layout)
        self._pacing_error: str | None = None
        self._refreshed_at = 0.0
        self._checked(replace(DEFAULT_POLICY, **flags))  # type: ignore[arg-type]
        self._journal = Journal(journal)
        self._store = Store(state, layout, flags)
        self.planner, self._first_policy = self._store.load(budget_s)
        self._warm: set[str] = set()
        self.metrics.live_coflows.set_function(lambda: len(self.planner.ledger.live))
        self.metrics.rules.set_function(lambda: len(table.rules) if (table := self.table) else 0)
        self.metrics.switch_connected.set_function(lambda: self.connected)

    def _checked(self, policy: Policy) -> Policy:
        try:
            return check_policy(policy, PolicyChange(), self.layout)
        except ApiError as error:
            raise InputError(f"--{error}") from None

    def start(self) -> None:
        policy = self._checked(self._first_policy)
        self._warm_up(policy.scheduler)
        with self.change() as change:
            if policy != self.planner.policy:
                self.planner.set_policy(policy, change.now)
        log.info("%s, with %d live coflows", policy, len(self.planner.ledger.live))

    def _warm_up(self, scheduler: str) -> None:
        """Compile outside the lock and before the scheduler is used, so that no registration waits."""
        if scheduler not in self._warm:
            try:
                framework.run_aside(warm_up, [scheduler])
            except Exception:
                log.exception("scheduler %s failed to compile, so it will run interpreted", scheduler)
            self._warm.add(scheduler)
            # A full collection would walk all that Numba has loaded, in the middle of somebody's arrival.
            gc.collect()
            gc.freeze()

    def close(self) -> None:
        with self.lock:
            self.rates.close()
            self._store.close()
            self._journal.close()

    @contextlib.contextmanager
    def change(self, since: float | None = None) -> Iterator[Change]:
        """Change the plan in the block. A refusal must come before the first change."""
        change = Change(since or time.perf_counter())
        with self.lock:
            change.now = time.time()
            planner = self.planner
            try:
                yield change
                planner.advance(change.now)
                registered, ended = len(planner.ledger.added), list(planner.ledger.retired)
                failed = planner.reordered and planner.failure
                self._store.save(planner)
            except ApiError:
                raise
            except Exception as error:
                self._fall_back_to_store()
                if isinstance(error, sqlite3.Error):
                    log.error("cannot store the state: %s", error)
                    raise ApiError(503, f"cannot store the state, so nothing changed: {error}") from None
                raise
            self._journal.record(time.time(), planner.changed_classes())
            rules = planner.take_changes()
            if self.table and not self.table.switch.closed:
                change.receipt = self.table.push(rules)
            paced = self._pace(change)
            head = next(iter(planner.order.values()), None)
            if planner.next_start() is not None or self.rates.next_step(planner) is not None:
                self.lock.notify_all()

        def observe() -> None:
            in_good_time = head and head.start > time.time() + LEAD_S  # so no packet had to wait
            if not in_good_time and not (change.receipt and change.receipt.error):
                self.metrics.rule_latency.observe(time.perf_counter() - change.since)

        if change.receipt:
            change.receipt.then(observe)
        elif paced:
            observe()
        self.metrics.registered.inc(registered)
        self.metrics.internal_errors.inc(bool(failed))
        for entry in ended:
            self.metrics.ended.labels(entry.outcome).inc()

    def _fall_back_to_store(self) -> None:
        self.metrics.internal_errors.inc()
        self.planner, _ = self._store.load(self.planner.budget_s)
        if self.table:
            self.table.suspect = True

    def _pace(self, change: Change) -> bool:
        try:
            paced = self.rates.step(self.planner, change.now)
        except Exception as error:
            self.metrics.internal_errors.inc()
            change.pacing_error = f"cannot set the rates: {error}"
            if change.pacing_error != self._pacing_error:
                log.exception("%s", change.pacing_error)
            paced = False
        self._pacing_error = change.pacing_error
        return paced

    # The switch

    def attach(self, switch: Switch) -> None:
        self.table = Table(switch, self.metrics)
        self.wake_poller.set()

    @property
    def connected(self) -> bool:
        table = self.table
        return bool(table and table.confirmed_once and not table.switch.closed)

    def count(self, readings: Sequence[Any]) -> None:
        """Credit flow statistics to their flows. The caller holds the lock."""
        now, header = time.time(), self.layout.header_bytes
        live, by_port = self.planner.ledger.live, self.planner.ledger.by_port
        for reading in readings:
            packets = reading.packet_count
            flow = by_port.get(reading.cookie & 0xFFFF) if packets else None
            if flow and flow.cookie == reading.cookie and live[flow.serial].start <= now:
                live[flow.serial].count(flow, packets, reading.byte_count - header * packets, now)

    def refresh_counters(self, within: float = REFRESH_S) -> None:
        """Read the counters as they are now, for an ordering. A slow switch is not waited for."""
        with self.lock:
            table, head = self.table, next(iter(self.planner.order.values()), None)
            if not (table and table.rules and head and head.start < time.time()):
                return
            flow_rules = len(table.rules) - len(self.layout.hosts())
            if flow_rules > RULES_PER_READING or time.monotonic() - self._refreshed_at < REFRESH_S:
                return
            table.nudge()
        time.sleep(max(within, 0.0))
        receipt = table.switch.read_rules()
        if receipt.ready(2 * REFRESH_S):
            with self.lock:
                self.count(receipt.body)
                self._refreshed_at = time.monotonic()

    # The API

    def register(self, bodies: Sequence[NewCoflow], *, batch: bool) -> tuple[list[CoflowStatus], bool]:
        """The status of each coflow, and whether any is new."""
        since = time.perf_counter()
        soon = time.time() + 2 * REFRESH_S
        if any(body.start is None or body.start < soon for body in bodies):
            self.refresh_counters()
        with self.change(since) as change:
            entries, fresh = self.planner.ledger.register(bodies, change.now, batch=batch)
            # The first of two equal requests may still be waiting for its confirmation.
            earlier = self.table.last if self.table and self.connected and not fresh else None
        try:
            change.confirm()
            if earlier:
                earlier.wait()
        except ApiError as error:
            if error.status == 502 and fresh:
                # Bundles are atomic, so rules that the switch will not take would block all later ones.
                self._take_back(fresh)
                raise ApiError(502, f"{error}: nothing was registered") from None
            raise ApiError(
                error.status, f"{error}: the coflows are stored, and sending them again is safe"
            ) from None
        with self.lock:
            return self._statuses(entries), bool(fresh)

    def _take_back(self, entries: list[CoflowEntry]) -> None:
        with self.change() as change:
            for entry in entries:
                if self.planner.ledger.live.get(entry.serial) is entry:
                    self.planner.remove(entry, "withdrawn", change.now)
                    self.planner.ledger.forget(entry)
        self.wake_poller.set()

    def flow_done(self, id: str, n: int) -> FlowDone:
        with self.change() as change:
            entry = self.planner.ledger.find(id)
            if not 0 <= n < len(entry.flows):
                raise invalid("n", f"the coflow has flows 0 to {len(entry.flows) - 1}", 404)
            if not entry.outcome and not entry.flows[n].done:
                self.planner.end_flow(entry.flows[n], change.now)
                self.metrics.flows_ended.labels("done").inc()
        change.confirm()
        return FlowDone(id, n, entry.state(change.now))

    def withdraw(self, id: str) -> CoflowStatus:
        with self.change() as change:
            entry = self.planner.ledger.find(id)
            if not entry.outcome:
                self.planner.remove(entry, "withdrawn", change.now)
            self.planner.ledger.forget(entry)
            [status] = self._statuses([entry])
        change.confirm()
        return status

    def set_policy(self, wanted: PolicyChange) -> Policy:
        self._warm_up(check_policy(self.planner.policy, wanted, self.layout).scheduler)
        since = time.perf_counter()
        self.refresh_counters()
        with self.change(since) as change:
            policy = check_policy(self.planner.policy, wanted, self.layout)
            if wanted.slowdown or wanted.phi:  # a number that was set earlier falls back, as at an arrival
                self.planner.check_target(policy, change.now)
            self.planner.set_policy(policy, change.now)
        log.info("%s", policy)
        change.confirm()
        return policy

    def coflow(self, id: str) -> CoflowStatus:
        with self.lock:
            return self._statuses([self.planner.ledger.find(id)])[0]

    def coflows(self, *, ended: bool = False) -> list[CoflowStatus]:
        with self.lock:
            ledger = self.planner.ledger
            return self._statuses([*(ledger.ended.values() if ended else ()), *ledger.live.values()])

    def _statuses(self, entries: Sequence[CoflowEntry]) -> list[CoflowStatus]:
        table, now = self.table, time.time()
        on_switch: Container[int] = table if table and self.connected else ()
        return [views.coflow_status(self.planner, entry, now, on_switch) for entry in entries]

    def schedule(self) -> Schedule:
        with self.lock:
            return views.schedule(self.planner)

    def health(self) -> Health:
        with self.lock:
            table, ledger = self.table, self.planner.ledger
            found = [self.planner.failure, self._pacing_error]
            if table and not table.switch.closed:
                found += [table.error, *table.faults]
            problems = [problem for problem in found if problem]
            connected = self.connected
            return Health(
                status="ok" if connected and not problems else "degraded",
                switch_connected=connected,
                live_coflows=len(ledger.live),
                live_flows=len(ledger.by_port),
                problems=problems if connected or problems else ["no switch is connected"],
                framework=framework.NAME,
            )
