"""The API's operations. Each makes one change to the plan, and answers once the switch has confirmed it."""

from __future__ import annotations

import logging
import time
from collections.abc import AsyncIterator, Callable, Container, Sequence
from contextlib import asynccontextmanager
from dataclasses import replace
from typing import Concatenate, ParamSpec

from ...scheduler import warm_up
from .. import framework
from ..plan import admission, beliefs, turns
from ..plan.changes import Changes
from ..plan.entries import CoflowEntry, FlowId
from ..plan.lead import MAX_LEAD_S
from ..plan.planner import Planner
from ..runtime.loop import Lock, Result, Task, sleep, until
from ..runtime.request_priority import freeze_heap
from ..schema.bodies import NewCoflow, PolicyChange, StartOrder
from ..schema.errors import ApiError, invalid
from ..schema.limits import MAX_WAITING, TURN_WAIT_S
from ..schema.policy import changed_policy
from ..schema.replies import CoflowStatus, FlowDone, Health, Match, Policy, Schedule, Turns
from ..state import progress
from ..state.core import Change, Core
from ..state.switch import REFRESH_S
from . import views

log = logging.getLogger(__name__)

Arguments = ParamSpec("Arguments")


def _in_loop(
    operation: Callable[Concatenate[Service, Arguments], Task[Result]],
) -> Callable[Concatenate[Service, Arguments], Result]:
    """The caller's thread posts the operation to the loop, and waits."""
    return lambda service, *given, **named: service.core.loop.call(operation(service, *given, **named))


class Service:
    def __init__(self, core: Core) -> None:
        self.core, self.metrics = core, core.metrics
        self._compiled: set[str] = set()
        self._judging = Lock()
        self._waiting = 0  # for a turn

    @_in_loop
    async def start(self) -> None:
        policy = self.core.wanted_policy
        await self._compile(policy.scheduler)
        async with self.core.change() as change:
            if policy != change.planner.policy:
                change.made = change.planner.set_policy(policy, change.now)
            else:
                change.made = Changes(reordered=True)
                change.planner.resume_search(change.now)
        log.info("%s, with %d live coflows", policy, len(change.planner.ledger.live))

    async def _compile(self, scheduler: str) -> None:
        """Before a scheduler is used, so that no registration waits for the compiler."""
        if scheduler in self._compiled:
            return
        try:
            await self.core.loop.aside(warm_up, [scheduler])
            await self.core.loop.aside(beliefs.warm_up, scheduler)
        except Exception:
            log.exception("scheduler %s failed to compile, so it will run interpreted", scheduler)
        self._compiled.add(scheduler)
        freeze_heap()

    def register(self, bodies: Sequence[NewCoflow], *, batch: bool) -> tuple[list[CoflowStatus], bool]:
        """The status of each coflow, and whether any is new."""
        with self.core.precedence.urgent():
            return self.core.loop.call(self._register(bodies, time.monotonic(), batch=batch))

    async def _register(
        self, bodies: Sequence[NewCoflow], since: float, *, batch: bool
    ) -> tuple[list[CoflowStatus], bool]:
        core, soon = self.core, time.time() + 2 * REFRESH_S
        is_judged_now = any(
            b.start is None or b.start < soon or b.deadline is not None for b in bodies if b.start != "later"
        )
        brought = {Match(**flow.match.model_dump()) for body in bodies for flow in body.flows if flow.match}
        # An earlier user of these coflows' own connections is no rival.
        live = (await core.plan()).ledger.flows.values() if is_judged_now else ()
        if has_rivals := any(flow.match not in brought for flow in live if not flow.done):
            await progress.refresh(core)
        async with self._hearing(bodies, batch=batch) as heard, core.change(since) as change:
            planner = change.planner
            admission.check_starts(planner.policy, bodies, batch=batch)
            change.made = planner.ledger.register(bodies, change.now, batch=batch)
            entries, fresh = [planner.ledger.by_id[body.id] for body in bodies], change.made.added
            for entry in admission.rejects(planner, fresh, change.now, heard):
                change.made += planner.remove(entry, "rejected", change.now)
        try:
            await self._await_rules(change, entries, are_open=bool(brought), surely=has_rivals)
        except ApiError as error:
            if error.status == 502 and fresh:
                await self._take_back(fresh)
                raise ApiError(502, f"{error}: nothing was registered") from None
            if error.status == 502:
                raise
            raise ApiError(
                error.status, f"{error}: the coflows are stored, and sending them again is safe"
            ) from None
        return self._statuses(await core.plan(), entries), bool(fresh)

    async def _await_rules(
        self, change: Change, entries: Sequence[CoflowEntry], *, are_open: bool, surely: bool
    ) -> None:
        """`are_open` says that the connections of these coflows may be open already."""
        await change.confirm()
        # The rules may be in another bundle: that of an equal request, or of a switch that has just come.
        if switch := self.core.switch:
            await switch.wait_for([flow.cookie for entry in entries if entry.ranked for flow in entry.flows])
            if are_open:
                ready_at = time.monotonic() + switch.lag_s(surely=surely)
                if any(entry.matches for entry in entries):
                    await switch.start_counting([flow.cookie for entry in entries for flow in entry.flows])
                await sleep(ready_at - time.monotonic())
        if any(entry.outcome == "failed" for entry in entries):
            raise ApiError(502, "the switch refused the rules")

    def start_coflows(self, order: StartOrder) -> list[CoflowStatus]:
        with self.core.precedence.urgent():
            return self.core.loop.call(self._start_coflows(order, time.monotonic()))

    async def _start_coflows(self, order: StartOrder, since: float) -> list[CoflowStatus]:
        core, ended = self.core, set(order.ended)
        if not ended.isdisjoint(order.serials):
            raise invalid("ended", "a coflow cannot start and have ended in one request")
        may_join = order.start is None or order.start < time.time() + MAX_LEAD_S + REFRESH_S
        planner = await core.plan()
        if (may_join and not planner.order.keys() <= ended) or (ended and planner.beliefs.are_in_use):
            await progress.refresh(core)
        async with core.change(since) as change:
            planner, now = change.planner, change.now
            entries = planner.ledger.to_start(order.serials, order.start, now)
            for parent in filter(None, map(planner.ledger.live.get, order.ended)):
                self.metrics.flows_ended.labels("done").inc(len(parent.unfinished()))
                change.made += planner.end_coflow(parent, now)
            change.made += planner.ledger.start(entries, now if order.start is None else order.start, now)
        await self._await_rules(change, entries, are_open=any(e.ranked for e in entries), surely=True)
        await self._confirm(change)
        return self._statuses(await core.plan(), entries)

    @asynccontextmanager
    async def _hearing(
        self, bodies: Sequence[NewCoflow], *, batch: bool
    ) -> AsyncIterator[admission.Hearing | None]:
        """Judge outside the loop, as that can take seconds. Other deadlines wait for the block."""
        if not admission.is_needed((await self.core.plan()).policy, bodies):
            yield None
            return
        async with self._judging:
            planner, now = await self.core.plan(), time.time()
            admission.check_starts(planner.policy, bodies, batch=batch)
            drafts = planner.ledger.drafts(bodies, now, batch=batch)
            is_needed = admission.is_needed(planner.policy, drafts)
            hearing = admission.Hearing(planner, drafts, now) if is_needed else None
            yield hearing and await self.core.loop.aside(hearing.judge)

    async def _take_back(self, entries: list[CoflowEntry]) -> None:
        async with self.core.change(asked=False) as change:
            ledger = change.planner.ledger
            for serial in (entry.serial for entry in entries):
                if serial in ledger.live:
                    change.made += change.planner.remove(ledger.live[serial], "withdrawn", change.now)
                if serial in ledger.ended:
                    change.made += ledger.forget(ledger.ended[serial])

    @_in_loop
    async def flow_done(
        self, id: str, n: int, serial: int | None = None, sent: float | None = None
    ) -> FlowDone:
        planner = await self.core.plan()
        if sent is None and (
            planner.beliefs.doubt or planner.ledger.find(id, serial) in planner.ledger.roster.inexact
        ):
            await progress.refresh(self.core)  # its count goes with its rule
        async with self.core.change() as change:
            entry = change.planner.ledger.find(id, serial)
            if not 0 <= n < len(entry.flows):
                raise invalid("n", f"the coflow has flows 0 to {len(entry.flows) - 1}", 404)
            if not entry.outcome and not entry.flows[n].done:
                change.made = change.planner.end_flow(entry.flows[n], change.now, sent)
                self.metrics.flows_ended.labels("done").inc()
        state = entry.state(change.now)
        await self._confirm(change)
        return FlowDone(id, n, state)

    @_in_loop
    async def withdraw(self, id: str, serial: int | None = None) -> CoflowStatus:
        async with self.core.change() as change:
            entry = change.planner.ledger.find(id, serial)
            if not entry.outcome:
                change.made = change.planner.remove(entry, "withdrawn", change.now)
            change.made += change.planner.ledger.unlist(entry)
            [status] = self._statuses(change.planner, [entry])
        await self._confirm(change)
        return status

    async def _confirm(self, change: Change) -> None:
        """A flow that ends may leave its rule to the next with the same match."""
        await change.confirm()
        if change.receipt and change.receipt.new and self.core.switch:
            await self.core.switch.start_counting(change.receipt.new)

    @_in_loop
    async def turns(self, ids: Sequence[FlowId]) -> Turns:
        """An id that no live flow has is not held, so that nobody waits for a coflow that is gone."""
        core, deadline = self.core, time.monotonic() + TURN_WAIT_S * (self._waiting < MAX_WAITING)
        self._waiting += 1
        try:
            while True:
                planner, releases = await core.plan(), core.releases
                flows = planner.ledger.flows
                free = [id for id in ids if id not in flows or not turns.is_held(planner, flows[id])]
                if free or (left_s := deadline - time.monotonic()) <= 0:
                    break
                await until(lambda: core.releases != releases, left_s)  # noqa: B023
        finally:
            self._waiting -= 1
        if core.switch:
            await core.switch.wait_for([flows[id].cookie for id in free if id in flows and flows[id].cleared])
        return Turns(free)

    @_in_loop
    async def policy(self) -> Policy:
        return (await self.core.plan()).policy

    @_in_loop
    async def set_policy(self, wanted: PolicyChange) -> Policy:
        core, fields = self.core, {name: value for name, value in wanted if value is not None}
        # Aside, since a scheduler is imported when it is first named.
        named = await core.loop.aside(changed_policy, (await core.plan()).policy, fields, core.layout)
        await self._compile(named.scheduler)
        since = time.monotonic()
        await progress.refresh(core)
        async with core.change(since) as change:
            policy = changed_policy(change.planner.policy, fields, core.layout)
            if wanted.slowdown or wanted.phi:  # a number that was set earlier falls back, as at an arrival
                change.planner.check_target(policy, change.now)
            change.made = change.planner.set_policy(policy, change.now)
        log.info("%s", policy)
        await change.confirm()
        return policy

    @_in_loop
    async def coflow(self, id: str, serial: int | None = None) -> CoflowStatus:
        planner = await self.core.plan()
        return self._statuses(planner, [planner.ledger.find(id, serial)])[0]

    @_in_loop
    async def coflows(self, *, ended: bool = False) -> list[CoflowStatus]:
        planner = await self.core.plan()
        listed = [entry for entry in planner.ledger.ended.values() if entry.listed] if ended else []
        return self._statuses(planner, [*listed, *planner.ledger.live.values()])

    def _statuses(self, planner: Planner, entries: Sequence[CoflowEntry]) -> list[CoflowStatus]:
        core, now = self.core, time.time()
        on_switch: Container[int] = core.switch if core.switch and core.connected else ()
        return [views.coflow_status(planner, entry, now, on_switch) for entry in entries]

    @_in_loop
    async def schedule(self) -> Schedule:
        schedule = views.schedule(await self.core.plan(), time.time())
        return replace(schedule, notes=schedule.notes + self.core.rates.notes)

    @_in_loop
    async def health(self) -> Health:
        """This does not wait for a change that is being stored, so it is answered while the disk is slow."""
        problems, connected, ledger = self.core.problems(), self.core.connected, self.core.planner.ledger
        return Health(
            status="ok" if connected and not problems else "degraded",
            switch_connected=connected,
            live_coflows=len(ledger.live),
            live_flows=len(ledger.flows),
            problems=problems if connected or problems else ["no switch is connected"],
            framework=framework.NAME,
        )
