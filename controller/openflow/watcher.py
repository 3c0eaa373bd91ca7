"""Watches the switch: reads its counters, and brings its table into line when it is not what we sent."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterable, Sequence
from itertools import islice

from ..plan.entries import CoflowEntry
from ..runtime.loop import LONGEST_WAIT_S, until
from ..schema.errors import ApiError
from ..schema.flow_table import Rule, forwarding_rules
from ..schema.text import quoted
from ..state import progress
from ..state.core import Core
from .ports import PortCheck
from .readings import Reading, parse
from .table import RULES_PER_READING, Table

log = logging.getLogger(__name__)

SWEEP_S = 0.25  # between two readings of one rule, if the table is small
MIN_GAP_S = 0.05  # between two requests for counters
RULES_PER_SLICE = 32  # a registration may have to wait while one slice is checked
COUNTER_AGE_S = 0.5  # Open vSwitch's default for other_config:max-revalidator
RETRY_S = 0.5
RECHECK_S = 1.0  # between two looks at the ports and queues
S_PER_FOREIGN_RULE = 0.001  # between two readings of them, so that a large table of the user's costs little


class Watcher:
    def __init__(self, core: Core, expire_s: float) -> None:
        self.table: Table | None = None
        self._core, self._expire_s = core, expire_s
        self._ports = PortCheck(core.layout, core.precedence)
        self._part = 0
        self._checked_at = 0.0
        self._swept_at = self._foreign_at = time.monotonic()
        self._foreign_count = 0
        self._watched: Table | None = None

    async def watch(self) -> None:
        """A chore: read one part of the table, or bring it all into line."""
        table = self.table
        if not table or table.closed:
            await until(lambda: self.table is not table)
            return
        pause_s = await (self._bring_into_line(table) if table.suspect else self._poll(table))
        if time.monotonic() > self._checked_at + RECHECK_S:
            await self._check_ports(table, whole=False)
        await until(lambda: self.table is not table or (table.suspect and not table.error), pause_s)

    async def zero(self) -> None:
        """A chore: reset the counters of the new rules that no request sees to."""

        def unzeroed() -> dict[int, tuple[float, float]]:
            table = self.table
            return table.unzeroed if table and not (table.closed or table.suspect) else {}

        await until(unzeroed)
        await self._core.plan()
        now, version = time.time(), self._core.version
        if (table := self.table) and (due := [cookie for cookie, (_, at) in unzeroed().items() if at <= now]):
            await table.nudge().wait()
            await table.start_counting(due)
        else:
            pause_s = min([LONGEST_WAIT_S, *(at - now for _, at in unzeroed().values())])
            await until(lambda: self._core.version != version or not unzeroed(), pause_s)

    async def _bring_into_line(self, table: Table) -> float:
        """Returns the pause."""
        try:
            try:
                await self._reconcile(table)
            except ApiError as error:
                if error.status != 502:
                    raise
                await self._drop_refused(table)
                await self._reconcile(table)
        except ApiError as error:
            table.suspect, table.error = True, f"the flow table is not in line: {error}"
            if not table.closed:
                await progress.review(self._core, COUNTER_AGE_S + RETRY_S, self._expire_s)
            return RETRY_S
        table.error = None
        if not table.confirmed_once:
            await self._check_ports(table, whole=True)
            table.confirmed_once = True
        log.info("the flow table is in line: %d rules", len(table.rules))
        return MIN_GAP_S

    async def _reconcile(self, table: Table) -> None:
        asked = table.connection.read_rules(foreign=True)
        readings, foreign = await self._core.loop.aside(_split, parse(await asked.wait()))
        await self._core.loop.aside(table.foreign.see, foreign)
        planner, now = await self._core.plan(), time.time()
        progress.credit(planner, table.counts(readings, asked.asked_at))
        wanted = planner.table()
        unwanted = _unwanted(readings, wanted)
        kept = {reading.cookie: reading for reading in readings if reading.cookie not in unwanted}
        for entry in planner.ledger.live.values():
            if table is not self._watched:  # nobody was watching, so silence has proved nothing
                entry.alive_at = max(entry.alive_at, now)
            for flow in entry.flows:
                one = kept.get(flow.cookie)
                if not one or (one.packet_count < flow.packets and not one.shows(wanted[flow.cookie])):
                    flow.restart_counter()
        self._watched = table
        receipt = table.reconcile(wanted, kept, unwanted)
        starts = planner.ledger.match_starts(wanted).items()
        table.zero_later(
            {cookie: start for cookie, start in starts if cookie not in kept or start > now}, now
        )
        await self._review_foreign(table)
        await receipt.wait()

    async def _drop_refused(self, table: Table) -> None:
        """Offer each coflow's rules in a bundle of their own, and fail the coflows that are refused.

        Those with rules on the switch go first, and then the earliest.
        """
        core = self._core
        readings = list(parse(await table.connection.read_rules().wait()))
        unwanted = _unwanted(readings, (await core.plan()).table())
        await table.send(unwanted, forwarding_rules(core.layout)).wait()  # no coflow is to blame for this
        planner, present = await core.plan(), {reading.cookie for reading in readings}
        wanted = planner.table()

        def turn(entry: CoflowEntry) -> tuple[bool, float, int]:
            return any(flow.cookie not in present for flow in entry.unfinished()), entry.start, entry.serial

        offers = {
            entry.serial: table.send(
                (), [wanted[flow.cookie] for flow in entry.flows if flow.cookie in wanted]
            )
            for entry in sorted(planner.order.values(), key=turn)
        }
        refusals = {serial: await receipt.refusal() for serial, receipt in offers.items()}
        async with core.change(asked=False) as change:
            for serial, reason in refusals.items():
                if reason and (live := change.planner.ledger.live.get(serial)):
                    log.error("coflow %s failed: %s", quoted(live.id), reason)
                    change.made += change.planner.remove(live, "failed", change.now)

    async def _check_ports(self, table: Table, *, whole: bool) -> None:
        faults = await self._ports.faults(table.connection, whole=whole)
        for fault in faults:
            if fault not in table.faults and not table.closed:
                log.warning("%s", fault)
        table.faults, self._checked_at = faults, time.monotonic()

    async def _review_foreign(self, table: Table) -> None:
        foreign = table.foreign
        if not (foreign.above or foreign.problems):
            return
        planner, now, before = await self._core.plan(), time.time(), foreign.problems
        rules = [rule for rule in table.rules.values() if rule.src_ip]
        running = [entry for entry in planner.order.values() if entry.start <= now]
        silent = {flow.cookie for entry in running for flow in entry.flows if not flow.sent}
        await self._core.loop.aside(foreign.review, rules, silent)
        for problem in foreign.problems:
            if problem not in before:
                log.warning("%s", problem)

    async def _poll(self, table: Table) -> float:
        """Read one part of the table, so that no request holds the switch for long. Returns the pause."""
        core, reads_foreign = self._core, self._swept_at >= self._foreign_at
        async with core.precedence.turn():
            parts = 1 << (len(table.rules) // RULES_PER_READING).bit_length()
            part = self._part = (self._part + 1) % parts
            unseen = {key: rule for key, rule in table.rules.items() if key & (parts - 1) == part}
            receipt = table.connection.read_rules(part, parts, foreign=reads_foreign)
            readings = parse(await receipt.wait())
        gap_s, agrees = max(SWEEP_S / parts, MIN_GAP_S), True
        foreign: list[Reading] = []
        while True:
            await core.precedence.give_way(since=receipt.answered_at)
            some, others = _split(islice(readings, RULES_PER_SLICE))
            if not (some or others):
                break
            foreign += others
            progress.credit(await core.plan(), table.counts(some, receipt.asked_at))
            agrees = agrees and all(table.agrees(one, unseen.pop(one.cookie, None)) for one in some)
        if reads_foreign and (foreign or table.foreign.above):
            await core.loop.aside(table.foreign.see, foreign, part, parts)
            self._foreign_count += len(foreign)
        if (unseen or not agrees) and not table.suspect:
            log.warning("somebody else has changed our rules on the switch")
            core.metrics.table_repairs.inc()
            table.suspect = True
            return 0.0
        if part == 0:
            # A busy controller takes longer over a sweep, and a flow that it has not read is not silent.
            began, self._swept_at = self._swept_at, time.monotonic()
            if reads_foreign:
                await self._review_foreign(table)
                self._foreign_at, self._foreign_count = began + S_PER_FOREIGN_RULE * self._foreign_count, 0
            sweep_s = max(gap_s * parts, self._swept_at - began)
            await progress.review(core, COUNTER_AGE_S + sweep_s, self._expire_s)
        return gap_s


def _split(readings: Iterable[Reading]) -> tuple[list[Reading], list[Reading]]:
    """Our rules, and other people's."""
    ours: list[Reading] = []
    foreign: list[Reading] = []
    for reading in readings:
        (ours if reading.is_ours else foreign).append(reading)
    return ours, foreign


def _unwanted(readings: Sequence[Reading], wanted: dict[int, Rule]) -> set[int]:
    """The cookies to delete: those that we have no rule for, or that are on a rule with another match."""
    return {
        reading.cookie
        for reading in readings
        if reading.cookie not in wanted or not reading.has_place_of(wanted[reading.cookie])
    }
