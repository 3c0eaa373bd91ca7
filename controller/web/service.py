"""The API's operations. Each makes one change to the plan, and answers once the switch has confirmed it."""

from __future__ import annotations

import logging
import time
from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from .. import framework
from ..plan import admission, turns, views
from ..plan.entries import CoflowEntry
from ..plan.policy import changed_policy
from ..schema.bodies import NewCoflow, PolicyChange
from ..schema.errors import ApiError, invalid
from ..schema.limits import MAX_WAITING, TURN_WAIT_S
from ..schema.replies import CoflowStatus, FlowDone, Health, Match, Policy, Schedule, Turns
from ..startup.compiling import Compiler
from ..state.core import Change, Core
from ..state.counters import REFRESH_S, Counters
from ..workers.zeroing import zero

log = logging.getLogger(__name__)


class Service:
    def __init__(self, core: Core) -> None:
        self.core, self.metrics = core, core.metrics
        self.counters = Counters(core)
        self._compiler = Compiler()
        self._judging = framework.threading.Lock()  # taken before the core's lock
        self._waiting = 0  # for a turn; under the core's lock

    def start(self) -> None:
        core, policy = self.core, self.core.wanted_policy
        self._compiler.prepare(policy.scheduler)
        with core.change() as change:
            if policy != core.planner.policy:
                core.planner.set_policy(policy, change.now)
            else:
                core.resume_search()
        log.info("%s, with %d live coflows", policy, len(core.planner.ledger.live))

    def register(self, bodies: Sequence[NewCoflow], *, batch: bool) -> tuple[list[CoflowStatus], bool]:
        """The status of each coflow, and whether any is new."""
        with self.core.precedence.urgent():
            return self._register(bodies, batch=batch)

    def _register(self, bodies: Sequence[NewCoflow], *, batch: bool) -> tuple[list[CoflowStatus], bool]:
        core, since = self.core, time.perf_counter()
        soon = time.time() + 2 * REFRESH_S
        is_judged_now = (b.start is None or b.start < soon or b.deadline is not None for b in bodies)
        if has_rivals := any(is_judged_now) and self._has_rivals(bodies):
            self.counters.refresh()
        with self._hearing(bodies, batch=batch) as heard, core.change(since) as change:
            entries, fresh = core.planner.ledger.register(bodies, change.now, batch=batch)
            for entry in admission.rejects(core.planner, fresh, change.now, heard):
                core.planner.remove(entry, "rejected", change.now)
        try:
            change.confirm()
            # The rules may be in another bundle: that of an equal request, or of a switch that has just come.
            if table := core.table:
                table.wait_for([flow.cookie for entry in entries if entry.ranked for flow in entry.flows])
                if any(flow.match for body in bodies for flow in body.flows):  # it may be open already
                    now = time.monotonic()
                    ready_at = now + table.switch.cache.left_s(now, surely=has_rivals)
                    zero(core, table, [flow.cookie for entry in entries for flow in entry.flows])
                    time.sleep(max(ready_at - time.monotonic(), 0.0))
            if any(entry.outcome == "failed" for entry in entries):
                raise ApiError(502, "the switch refused the rules")
        except ApiError as error:
            if error.status == 502 and fresh:
                self._take_back(fresh)
                raise ApiError(502, f"{error}: nothing was registered") from None
            if error.status == 502:
                raise
            raise ApiError(
                error.status, f"{error}: the coflows are stored, and sending them again is safe"
            ) from None
        with core.lock:
            return self._statuses(entries), bool(fresh)

    @contextmanager
    def _hearing(self, bodies: Sequence[NewCoflow], *, batch: bool) -> Iterator[admission.Hearing | None]:
        """Judge outside the core's lock, as that can take seconds. Other deadlines wait for the block."""
        core, hearing = self.core, None
        if not admission.is_needed(self.policy(), bodies):
            yield None
            return
        with self._judging:
            with core.lock:
                planner, now = core.planner, time.time()
                drafts = planner.ledger.drafts(bodies, now, batch=batch)
                if admission.is_needed(planner.policy, drafts):
                    hearing = admission.Hearing(planner, drafts, now)
            yield hearing and framework.run_aside(hearing.judge)

    def _has_rivals(self, bodies: Sequence[NewCoflow]) -> bool:
        """Whether any live flow is more than an earlier user of these coflows' own connections."""
        brought = {Match(**flow.match.model_dump()) for body in bodies for flow in body.flows if flow.match}
        with self.core.lock:
            live = self.core.planner.ledger.by_port.values()
            return any(flow.match not in brought for flow in live if not flow.done)

    def _take_back(self, entries: list[CoflowEntry]) -> None:
        with self.core.change(asked=False) as change:
            planner = self.core.planner
            for serial in (entry.serial for entry in entries):
                if serial in planner.ledger.live:
                    planner.remove(planner.ledger.live[serial], "withdrawn", change.now)
                if serial in planner.ledger.ended:
                    planner.ledger.forget(planner.ledger.ended[serial])

    def flow_done(self, id: str, n: int, serial: int | None = None) -> FlowDone:
        core = self.core
        with core.change() as change:
            entry = core.planner.ledger.find(id, serial)
            if not 0 <= n < len(entry.flows):
                raise invalid("n", f"the coflow has flows 0 to {len(entry.flows) - 1}", 404)
            if not entry.outcome and not entry.flows[n].done:
                core.planner.end_flow(entry.flows[n], change.now)
                self.metrics.flows_ended.labels("done").inc()
        self._confirm(change)
        return FlowDone(id, n, entry.state(change.now))

    def withdraw(self, id: str, serial: int | None = None) -> CoflowStatus:
        core = self.core
        with core.change() as change:
            entry = core.planner.ledger.find(id, serial)
            if not entry.outcome:
                core.planner.remove(entry, "withdrawn", change.now)
            core.planner.ledger.unlist(entry)
            [status] = self._statuses([entry])
        self._confirm(change)
        return status

    def _confirm(self, change: Change) -> None:
        """A flow that ends may leave its rule to the next with the same match."""
        change.confirm()
        if change.unzeroed and (table := self.core.table):
            zero(self.core, table, change.unzeroed)

    def turns(self, tcp_ports: Sequence[int]) -> Turns:
        """A port that no live flow has is not held, so that nobody waits for a coflow that is gone."""
        core = self.core

        def free_to_send() -> list[int]:
            planner, flows = core.planner, core.planner.ledger.by_port
            return [
                port for port in tcp_ports if port not in flows or not turns.is_held(planner, flows[port])
            ]

        with core.lock:
            self._waiting += 1
            try:
                ports = core.turn.wait_for(free_to_send, TURN_WAIT_S * (self._waiting <= MAX_WAITING))
            finally:
                self._waiting -= 1
            flows = core.planner.ledger.by_port
            cookies = [flows[port].cookie for port in ports if port in flows and flows[port].cleared]
        if table := core.table:
            table.wait_for(cookies)
        return Turns(ports)

    def policy(self) -> Policy:
        return self.core.planner.policy

    def set_policy(self, wanted: PolicyChange) -> Policy:
        core, fields = self.core, {name: value for name, value in wanted if value is not None}
        self._compiler.prepare(changed_policy(self.policy(), fields, core.layout).scheduler)
        since = time.perf_counter()
        self.counters.refresh()
        with core.change(since) as change:
            policy = changed_policy(self.policy(), fields, core.layout)
            if wanted.slowdown or wanted.phi:  # a number that was set earlier falls back, as at an arrival
                core.planner.check_target(policy, change.now)
            core.planner.set_policy(policy, change.now)
        log.info("%s", policy)
        change.confirm()
        return policy

    def coflow(self, id: str, serial: int | None = None) -> CoflowStatus:
        with self.core.lock:
            return self._statuses([self.core.planner.ledger.find(id, serial)])[0]

    def coflows(self, *, ended: bool = False) -> list[CoflowStatus]:
        with self.core.lock:
            ledger = self.core.planner.ledger
            listed = [entry for entry in ledger.ended.values() if entry.listed] if ended else []
            return self._statuses([*listed, *ledger.live.values()])

    def _statuses(self, entries: Sequence[CoflowEntry]) -> list[CoflowStatus]:
        core, now = self.core, time.time()
        on_switch: Container[int] = core.table if core.table and core.connected else ()
        return [views.coflow_status(core.planner, entry, now, on_switch) for entry in entries]

    def schedule(self) -> Schedule:
        with self.core.lock:
            return replace(views.schedule(self.core.planner, time.time()), notes=self.core.rates.notes)

    def health(self) -> Health:
        core = self.core
        with core.lock:
            problems, connected, ledger = core.problems(), core.connected, core.planner.ledger
            return Health(
                status="ok" if connected and not problems else "degraded",
                switch_connected=connected,
                live_coflows=len(ledger.live),
                live_flows=len(ledger.by_port),
                problems=problems if connected or problems else ["no switch is connected"],
                framework=framework.NAME,
            )
