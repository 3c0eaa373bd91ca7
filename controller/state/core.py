"""The controller's shared state, and the one way to change it: under the lock, stored, then sent."""

from __future__ import annotations

import contextlib
import logging
import math
import sqlite3
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..framework import run_aside, threading
from ..openflow.identity import Identity
from ..openflow.switch import Receipt, Switch
from ..openflow.table import ZERO_AHEAD_S, Table
from ..pacing.rates import RateControl
from ..plan import turns
from ..plan.lead import MIN_LEAD_S
from ..runtime.metrics import Metrics
from ..runtime.request_priority import Precedence
from ..schema.errors import ApiError
from ..schema.fabric_file import Layout
from ..storage.journal import Journal
from ..storage.store import Store

log = logging.getLogger(__name__)

_REQUEST_S = 0.05  # for a request to zero its own rules, before the background does
_FAILURE_SHOWN_S = 2.0  # longer than a background step waits before it is tried again


@dataclass
class Change:
    """One event, from when it happened to the switch's answer."""

    since: float  # on the perf_counter clock
    now: float = 0.0
    receipt: Receipt | None = None
    pacing_error: str | None = None
    unzeroed: Sequence[int] = ()  # the cookies of its new rules for flows with their own match
    is_event: bool = True  # or else it only finishes the work of earlier changes

    def confirm(self) -> None:
        if self.receipt:
            self.receipt.wait()
        if self.pacing_error:
            raise ApiError(503, self.pacing_error)


class Core:
    """`planner` and `table` are read under `lock`, and the plan is changed only in `change`."""

    def __init__(
        self,
        layout: Layout,
        flags: Mapping[str, Any],
        state: Path | None,
        budget_s: float,
        journal: Path | None,
    ) -> None:
        self.layout = layout
        self.metrics = Metrics()
        lock = threading.Lock()
        self.lock = threading.Condition(lock)  # notified when a timer or a search may be due
        self.turn = threading.Condition(lock)  # notified when a flow may have ceased to be held
        self.unsettled = threading.Condition(lock)  # notified when a link has been left unsettled
        self.unzeroed = threading.Condition(lock)  # notified when a rule's counters may need a reset
        self.event_at = 0.0  # when the last event changed the plan, on the perf_counter clock
        self.precedence = Precedence()
        self.wake_poller = threading.Event()
        self.stopping = False
        self.table: Table | None = None
        self.rates = RateControl(layout)
        self._pacing_error: str | None = None
        self._step_failure, self._step_failed_at = "", -math.inf
        self._store = Store(state, layout, flags)
        self.planner, self.wanted_policy = self._store.load(budget_s)
        # The rules of live coflows are on one switch. With none, a restart may be for another switch.
        stored = self._store.switch if self.planner.ledger.live else None
        self.driven = Identity(*stored) if stored else None
        self.ignored: list[str] = []  # a sentence on each other switch that is connected
        self._journal = Journal(journal)
        # The last controller may have died between storing a decision and recording it.
        self._record(self.planner.all_classes())
        self.metrics.live_coflows.set_function(lambda: len(self.planner.ledger.live))
        self.metrics.rules.set_function(lambda: len(table.rules) if (table := self.table) else 0)
        self.metrics.unsettled_links.set_function(lambda: len(self.planner.links.unsettled))
        self.metrics.switch_connected.set_function(lambda: self.connected)

    def close(self) -> None:
        with self.lock:
            self.rates.close()
            self._store.close()
            self._journal.close()

    def flush(self) -> None:
        """Put the stored changes on the disk. This waits for it, so the caller must not hold the lock."""
        if (was_behind := self._store.is_behind) or self._store.is_switch_unsaved:
            with self.lock, contextlib.suppress(sqlite3.Error):
                self._store.save(self.planner)
                if was_behind:
                    log.info("the state can be stored again")
        run_aside(self._store.flush)

    def step_failed(self, error: Exception) -> None:
        self.metrics.internal_errors.inc()
        self._step_failure = f"a background step failed ({error!r}): the log has the cause"
        self._step_failed_at = time.monotonic()

    def attach(self, switch: Switch) -> None:
        table = Table(switch, self.layout, self.metrics, self.wake_poller.set)
        with self.lock:
            self._store.switch = self.driven
            table.unzeroed.update(self.table.unzeroed if self.table else {})
            self.table = table
        self.wake_poller.set()

    def zero_later(self, table: Table, cookies: Iterable[int], not_before: float) -> list[int]:
        """Mark, and return, those of these new rules that have a flow's own match. The lock is held."""
        ledger, marked = self.planner.ledger, []
        for cookie in cookies if ledger.by_match else ():
            if (flow := ledger.by_port.get(cookie & 0xFFFF)) and flow.cookie == cookie and flow.match:
                start = ledger.live[flow.serial].start
                table.unzeroed[cookie] = start, max(start - ZERO_AHEAD_S, not_before)
                marked.append(cookie)
        if table.unzeroed:
            self.unzeroed.notify()
        return marked

    @property
    def connected(self) -> bool:
        table = self.table
        return bool(table and table.confirmed_once and not table.switch.closed)

    def problems(self) -> list[str]:
        """What is wrong now. The caller holds the lock."""
        found = [self._store.problem, self.planner.failure, self._pacing_error, self._journal.error]
        if time.monotonic() < self._step_failed_at + _FAILURE_SHOWN_S:
            found.append(self._step_failure)
        if (table := self.table) and not table.switch.closed:
            found += [table.error, *table.foreign.problems, *table.faults]
        else:
            found += ["no switch is connected", *self.ignored]
        return [problem for problem in found if problem]

    @contextlib.contextmanager
    def change(
        self, since: float | None = None, *, late_s: float = 0.0, asked: bool = True
    ) -> Iterator[Change]:
        """Change the plan in the block. A refusal must come before the first change.

        `since` is when the event happened, and `late_s` how long ago a timer should have made this change.
        A change that is `asked` for is acknowledged, so it happens only if it is stored. Any other only keeps
        what has been promised, so it goes ahead, and is stored when that is possible again.
        """
        due = time.perf_counter() - late_s
        change = Change(since or due)
        with self.lock:
            change.now = time.time()
            planner = self.planner
            if asked and self._store.is_behind:
                self._save(asked=True)  # first, so that falling back to the store would lose nothing
            try:
                yield change
                planner.advance(change.now)
                added, ended = set(planner.ledger.added), list(planner.ledger.retired)
                reordered = planner.reordered
                self._save(asked=asked)
            except ApiError:
                raise
            except Exception:
                self.metrics.internal_errors.inc()
                self._fall_back_to_store()
                raise
            if self._journal.is_kept:
                self._record(planner.changed_classes())
            # A job whose start has passed waits for its answer. The others send at their start regardless.
            starts = [e.start for e in planner.joined if e not in added or e.start > change.now]
            rules = planner.take_changes()
            if (table := self.table) and not table.switch.closed:
                new = (cookie for cookie, rule in rules.items() if rule and cookie not in table.rules)
                change.unzeroed = self.zero_later(table, new, change.now + _REQUEST_S * asked)
                change.receipt = table.push(rules)
            paced = self._pace(change)
            if turns.clear_flows(planner, change.now) or ended or reordered:
                self.turn.notify_all()
            failed = reordered and planner.failure
            first = planner.first_start(change.now) if rules or paced else 0.0
            if planner.searching or planner.next_start() or self.rates.next_step(planner):
                self.lock.notify_all()
            if change.is_event:
                self.event_at = time.perf_counter()
            if planner.links.unsettled:
                self.unsettled.notify()

        def observe() -> None:
            if not change.is_event or (change.receipt and change.receipt.error):
                return
            now, confirmed = time.time(), time.perf_counter()
            if first <= now + MIN_LEAD_S:  # or else no packet had to wait
                self.metrics.rule_latency.observe(confirmed - change.since)
            if change.receipt and reordered:
                planner.lead.observe(confirmed - due, change.receipt.rules)
                self.metrics.late_starts.inc(sum(start < now for start in starts))

        if change.receipt:
            change.receipt.then(observe)
        elif paced:
            observe()
        self.metrics.registered.inc(len(added))
        self.metrics.internal_errors.inc(bool(failed))
        for entry in ended:
            self.metrics.ended.labels(entry.outcome).inc()

    def resume_search(self) -> None:
        """The store does not say whether an order was searched. Before any start, searching again is free."""
        if not self.planner.has_started(time.time()):
            self.planner.ask_for_search()
            self.lock.notify_all()

    def _record(self, classes: Mapping[int, tuple[int, int]]) -> None:
        if not self._journal.record(time.time(), classes):
            self.metrics.internal_errors.inc()

    def _save(self, *, asked: bool) -> None:
        was_behind = self._store.is_behind
        if was_behind and not asked:
            self._store.take(self.planner)  # for `flush` to try
            return
        try:
            self._store.save(self.planner)
        except sqlite3.Error as error:
            self.metrics.internal_errors.inc()
            if not was_behind:
                log.error("%s", self._store.problem)
                if asked:
                    self._fall_back_to_store()
            if asked:
                raise ApiError(503, f"cannot store the state, so nothing changed: {error}") from None

    def _fall_back_to_store(self) -> None:
        lead = self.planner.lead
        self.planner, _ = self._store.load(self.planner.budget_s)
        self.planner.lead = lead
        self.resume_search()
        self._record(self.planner.all_classes())
        if self.table:
            self.table.doubt()

    def _pace(self, change: Change) -> bool:
        try:
            decided = time.time()
            paced = self.rates.step(self.planner, change.now)
            if (rates := self.rates.take_changes()) and not self._journal.record(decided, {}, rates):
                self.metrics.internal_errors.inc()
        except Exception as error:
            self.metrics.internal_errors.inc()
            change.pacing_error = f"cannot set the rates: {error}"
            if change.pacing_error != self._pacing_error:
                log.exception("%s", change.pacing_error)
            paced = False
        self._pacing_error = change.pacing_error
        return paced
