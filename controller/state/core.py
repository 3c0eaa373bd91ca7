"""The controller's state, and the one way to change it: planned, stored, then sent."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..pacing.rates import RateControl
from ..plan import turns
from ..plan.changes import Changes
from ..plan.entries import FlowEntry, FlowId
from ..plan.lead import MIN_LEAD_S
from ..plan.planner import Planner
from ..runtime.loop import Lock, Loop, sleep, until
from ..runtime.metrics import Metrics
from ..runtime.request_priority import Precedence
from ..schema.errors import ApiError
from ..schema.fabric_file import Layout
from ..storage.journal import Journal
from ..storage.store import Store
from .switch import Receipt, Switch

log = logging.getLogger(__name__)

FLUSH_S = 0.2
_FAILURE_SHOWN_S = 2.0  # longer than a background step waits before it is tried again


@dataclass
class Change:
    """One event, from when it happened to the switch's answer. Add what each step returns to `made`."""

    planner: Planner
    now: float
    made: Changes = field(default_factory=Changes)
    receipt: Receipt | None = None
    pacing_error: str | None = None
    is_event: bool = True  # or else it only finishes the work of earlier changes

    async def confirm(self) -> None:
        if self.receipt:
            await self.receipt.wait()
        if self.pacing_error:
            raise ApiError(503, self.pacing_error)


class Core:
    """The loop's tasks read the plan through `plan`, and change it in `change`."""

    def __init__(
        self,
        layout: Layout,
        flags: Mapping[str, Any],
        state: Path | None,
        budget_s: float,
        journal: Path | None,
    ) -> None:
        self.layout, self.metrics, self.precedence = layout, Metrics(), Precedence()
        self.switch: Switch | None = None
        self.ignored: list[str] = []  # a sentence on each other switch that is connected
        self.rates = RateControl(layout)
        self.store = Store(state, layout, flags)
        self.planner, self.wanted_policy = self.store.load(budget_s)
        self.version = 0  # counts the changes of the plan
        self.releases = 0  # counts the times that a flow may have ceased to be held
        self.event_at = 0.0  # when the last event changed the plan, on the monotonic clock
        self._changing = Lock()
        self._pacing_error: str | None = None
        self._failure, self._failed_at = "", -math.inf
        self._journal = Journal(journal, self.metrics.internal_errors.inc)
        # The last controller may have died between storing a decision and recording it.
        self._journal.record(time.time(), self.planner.all_classes(), joined=self.planner.order.values())
        self.metrics.live_coflows.set_function(lambda: len(self.planner.ledger.live))
        self.metrics.rules.set_function(lambda: len(self.switch.rules) if self.switch else 0)
        self.metrics.unsettled_links.set_function(lambda: len(self.planner.links.unsettled))
        self.metrics.switch_connected.set_function(lambda: self.connected)
        self.loop = Loop(self.step_failed)

    def close(self) -> None:
        """From another thread. A change that is under way is finished first."""
        self.loop.stop(when=lambda: not self._changing.is_held)
        self.rates.close()
        self.store.close()
        self._journal.close()

    def step_failed(self, error: BaseException) -> None:
        log.error("a background step failed", exc_info=error)
        self.metrics.internal_errors.inc()
        self._failure = f"a background step failed ({error!r}): the log has the cause"
        self._failed_at = time.monotonic()

    @property
    def connected(self) -> bool:
        return bool(self.switch and self.switch.confirmed_once and not self.switch.closed)

    def problems(self) -> list[str]:
        found = [self.store.problem, self.planner.failure, self._pacing_error, self._journal.error]
        if time.monotonic() < self._failed_at + _FAILURE_SHOWN_S:
            found.append(self._failure)
        if self.switch and not self.switch.closed:
            found += self.switch.problems()
        else:
            found += ["no switch is connected", *self.ignored]
        return [problem for problem in found if problem]

    async def plan(self) -> Planner:
        """The plan with no change under way, which the disk might yet refuse. Good until the next `await`."""
        await until(lambda: not self._changing.is_held)
        return self.planner

    @asynccontextmanager
    async def change(
        self, since: float | None = None, *, late_s: float = 0.0, asked: bool = True
    ) -> AsyncIterator[Change]:
        """Change the plan in the block. A refusal must come before the first change.

        `since` is when the event happened, and `late_s` how long ago a timer should have made this change.
        A change that is `asked` for is acknowledged, so it happens only if it is stored. Any other only keeps
        what has been promised, so it goes ahead, and is stored when that is possible again.
        """
        due = time.monotonic() - late_s
        async with self._changing:
            self.version += 1
            if asked and self.store.is_behind:
                await self._save(Changes(), {}, asked=True)  # first, so that falling back would lose nothing
            planner = self.planner
            change = Change(planner, time.time())
            try:
                yield change
                change.made += planner.advance(change.now)
                flows = planner.affected(change.made)
                classes = planner.classes_by_id(flows) if self._journal.is_kept else {}
                if change.made or self._journal.error:
                    await self._save(change.made, classes, asked=asked)
            except ApiError:
                raise
            except Exception:
                self.metrics.internal_errors.inc()
                await self._fall_back_to_store()
                raise
            decided = self._carry_out(change, flows, since or due, due, asked=asked)
            believed = planner.beliefs.take_changes()
            if self._journal.is_kept and ((rates := self.rates.take_changes()) or believed):
                await self.loop.aside(self._journal.record, decided, {}, rates, (), believed)

    def _carry_out(
        self, change: Change, flows: set[FlowEntry], since: float, due: float, *, asked: bool
    ) -> float:
        """Send the rules of these flows, and set the rates. Returns when the rates were decided."""
        planner, made, metrics = change.planner, change.made, self.metrics
        rules = planner.hand_out_rules(flows)
        if self.switch and not self.switch.closed:
            change.receipt = self.switch.apply(rules, planner.ledger.match_starts(rules), awaited=asked)
        decided, paced = time.time(), self._pace(change)
        if turns.clear_flows(planner, change.now) or made.retired or made.reordered:
            self.releases += 1
        metrics.registered.inc(len(made.added))
        metrics.internal_errors.inc(bool(made.reordered and planner.failure))
        for entry in made.retired:
            metrics.ended.labels(entry.outcome).inc()
        if not change.is_event:
            return decided
        sent_at = self.event_at = time.monotonic()
        receipt, first = change.receipt, planner.first_start(change.now)

        def observe() -> None:
            if receipt and receipt.error:
                return
            confirmed = max(sent_at, receipt.answered_at if receipt else 0.0)
            then = time.time() - (time.monotonic() - confirmed)
            if first <= then + MIN_LEAD_S:  # or else no packet had to wait
                metrics.rule_latency.observe(confirmed - since)
            if receipt and made.reordered:
                planner.lead.observe(confirmed - due, receipt.rules)
                # A job whose start had passed waits for its answer. The others send at their start.
                waiting = {entry for entry in (*made.added, *made.started) if entry.start <= change.now}
                metrics.late_starts.inc(sum(e.start < then for e in made.joined if e not in waiting))

        if receipt:
            receipt.then(observe)
        elif paced:
            observe()
        return decided

    def _pace(self, change: Change) -> bool:
        try:
            paced = self.rates.step(change.planner, change.now)
        except Exception as error:
            self.metrics.internal_errors.inc()
            change.pacing_error = f"cannot set the rates: {error}"
            if change.pacing_error != self._pacing_error:
                log.exception("%s", change.pacing_error)
            paced = False
        self._pacing_error = change.pacing_error
        return paced

    async def _save(self, made: Changes, classes: Mapping[FlowId, tuple[int, int]], *, asked: bool) -> None:
        """Store the changes, and record the classes if they will go to the switch."""
        store, was_behind = self.store, self.store.is_behind
        store.unsaved += made

        def write() -> str | None:
            error = store.save(self.planner) if asked or not was_behind else None  # or else `flush` will try
            if not (error and asked):
                self._journal.record(time.time(), classes, joined=made.joined)
            return error

        if error := await self.loop.aside(write):
            self.metrics.internal_errors.inc()
            if not was_behind:
                log.error("%s", store.problem)
                if asked:
                    await self._fall_back_to_store()
            if asked:
                raise ApiError(503, f"cannot store the state, so nothing changed: {error}")

    async def flush(self) -> None:
        """A chore: store what has had to wait, and put all that is stored on the disk."""
        if (was_behind := self.store.is_behind) or self.store.is_switch_unsaved:
            async with self._changing:
                if not await self.loop.aside(self.store.save, self.planner) and was_behind:
                    log.info("the state can be stored again")
        await self.loop.aside(self.store.flush)
        await sleep(FLUSH_S)

    async def _fall_back_to_store(self) -> None:
        planner, _ = await self.loop.aside(self.store.load, self.planner.budget_s)
        planner.lead, self.planner = self.planner.lead, planner
        planner.resume_search(time.time())
        if self.switch:
            self.switch.doubt()
        await self.loop.aside(self._journal.record, time.time(), planner.all_classes())
