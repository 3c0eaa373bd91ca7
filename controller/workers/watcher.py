"""Watches the switch: reads its counters, and brings its table into line when it is not what we sent."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterable, Sequence

from ..openflow.ports import PortCheck
from ..openflow.readings import Reading, parse
from ..openflow.table import Table
from ..plan import liveness, turns
from ..plan.entries import CoflowEntry, FlowEntry
from ..schema.errors import ApiError
from ..schema.flow_table import Rule, forwarding_rules
from ..schema.text import quoted
from ..state.core import Core
from ..state.counters import RULES_PER_READING, Counters

log = logging.getLogger(__name__)

SWEEP_S = 0.25  # between two readings of one rule, if the table is small
MIN_GAP_S = 0.05  # between two requests for counters
RULES_PER_SLICE = 32  # a registration may have to wait while one slice is checked
IDLE_S = 1.0
COUNTER_AGE_S = 0.5  # Open vSwitch's default for other_config:max-revalidator
RETRY_S = 0.5
RECHECK_S = 1.0  # between two looks at the ports and queues
S_PER_FOREIGN_RULE = 0.001  # between two readings of them, so that a large table of the user's costs little


class Watcher:
    def __init__(self, core: Core, counters: Counters, expire_s: float) -> None:
        self._core, self._counters, self._expire_s = core, counters, expire_s
        self._ports = PortCheck(core.layout, core.precedence.turn)
        self._part = 0
        self._checked_at = self._retry_at = 0.0
        self._swept_at = self._foreign_at = time.monotonic()
        self._foreign_count = 0
        self._watched: Table | None = None

    def step(self) -> float:
        """Do what is due, and return the seconds until more is."""
        table = self._core.table
        if not table or table.switch.closed:
            return IDLE_S
        if not table.suspect:
            pause = self._poll(table)
        elif table.error and (pause := self._retry_at - time.monotonic()) > 0:
            return pause
        else:
            self._bring_into_line(table)
            self._retry_at, pause = time.monotonic() + RETRY_S, MIN_GAP_S
        if time.monotonic() > self._checked_at + RECHECK_S:
            self._check_ports(table, whole=False)
        return pause

    def _bring_into_line(self, table: Table) -> None:
        try:
            try:
                self._reconcile(table)
            except ApiError as error:
                if error.status != 502:
                    raise
                self._drop_refused(table)
                self._reconcile(table)
        except ApiError as error:
            table.suspect, table.error = True, f"the flow table is not in line: {error}"
            if not table.switch.closed:
                self._review(COUNTER_AGE_S + RETRY_S)
            return
        table.error = None
        if not table.confirmed_once:
            self._check_ports(table, whole=True)
            table.confirmed_once = True
        log.info("the flow table is in line: %d rules", len(table.rules))

    def _reconcile(self, table: Table) -> None:
        core = self._core
        asked = table.switch.read_rules(foreign=True)
        readings, foreign = _split(parse(asked.wait()))
        table.foreign.see(foreign)
        with core.lock:
            self._counters.credit(table, readings, asked.asked_at)
            wanted = core.planner.table()
            unwanted = _unwanted(readings, wanted)
            kept = {reading.cookie: reading for reading in readings if reading.cookie not in unwanted}
            now = time.time()
            for entry in core.planner.ledger.live.values():
                if table is not self._watched:  # nobody was watching, so silence has proved nothing
                    entry.alive_at = max(entry.alive_at, now)
                for flow in entry.flows:
                    reading = kept.get(flow.cookie)
                    if not reading or (
                        reading.packet_count < flow.packets and not reading.shows(wanted[flow.cookie])
                    ):
                        flow.restart_counter()
            self._watched = table
            receipt = table.reconcile(wanted, set(kept), unwanted)
            early = (f.cookie for e in core.planner.order.values() if e.start > now for f in e.unfinished())
            core.zero_later(table, wanted.keys() - kept.keys() | wanted.keys() & early, now)
        self._review_foreign(table)
        receipt.wait()

    def _drop_refused(self, table: Table) -> None:
        """Offer each coflow's rules in a bundle of their own, and fail the coflows that are refused.

        Those with rules on the switch go first, and then the earliest.
        """
        core = self._core
        readings = list(parse(table.switch.read_rules().wait()))
        with core.lock:
            wanted = core.planner.table()
            cleared = table.send(_unwanted(readings, wanted), forwarding_rules(core.layout), set())
        cleared.wait()  # if even this is refused, no coflow is to blame
        present = {reading.cookie for reading in readings}

        def turn(entry: CoflowEntry) -> tuple[bool, float, int]:
            return any(flow.cookie not in present for flow in entry.unfinished()), entry.start, entry.serial

        def rules(entry: CoflowEntry) -> list[Rule]:
            return [wanted[flow.cookie] for flow in entry.flows if flow.cookie in wanted]

        with core.lock:
            wanted = core.planner.table()
            offers = [
                (entry, table.send((), rules(entry), set()))
                for entry in sorted(core.planner.order.values(), key=turn)
            ]
        refused = {}
        for entry, receipt in offers:
            try:
                receipt.wait()
            except ApiError as error:
                if error.status != 502:
                    raise
                refused[entry.serial] = error
        with core.change(asked=False) as change:
            for serial, reason in refused.items():
                if live := core.planner.ledger.live.get(serial):
                    log.error("coflow %s failed: %s", quoted(live.id), reason)
                    core.planner.remove(live, "failed", change.now)

    def _check_ports(self, table: Table, *, whole: bool) -> None:
        faults = self._ports.faults(table.switch, whole=whole)
        for fault in faults:
            if fault not in table.faults and not table.switch.closed:
                log.warning("%s", fault)
        table.faults, self._checked_at = faults, time.monotonic()

    def _review_foreign(self, table: Table) -> None:
        core, foreign = self._core, table.foreign
        if not (foreign.above or foreign.problems):
            return
        with core.lock:
            now, before = time.time(), foreign.problems
            rules = [rule for rule in table.rules.values() if rule.src_ip]
            running = [entry for entry in core.planner.order.values() if entry.start <= now]
            silent = {flow.cookie for entry in running for flow in entry.flows if not flow.sent}
        foreign.review(rules, silent)
        for problem in foreign.problems:
            if problem not in before:
                log.warning("%s", problem)

    def _poll(self, table: Table) -> float:
        """Read one part of the table, so that no request holds the switch for long. Returns the pause."""
        core, reads_foreign = self._core, self._swept_at >= self._foreign_at
        with core.precedence.turn():
            with core.lock:
                parts = 1 << (len(table.rules) // RULES_PER_READING).bit_length()
                part = self._part = (self._part + 1) % parts
                unseen = {key: rule for key, rule in table.rules.items() if key & (parts - 1) == part}
                receipt = table.switch.read_rules(part, parts, foreign=reads_foreign)
            replies = receipt.wait()
        gap_s, agrees = max(SWEEP_S / parts, MIN_GAP_S), True
        foreign: list[Reading] = []
        for mixed in core.precedence.in_slices(parse(replies), RULES_PER_SLICE):
            some, others = _split(mixed)
            foreign += others
            with core.lock:
                self._counters.credit(table, some, receipt.asked_at)
                agrees = agrees and all(table.agrees(one, unseen.pop(one.cookie, None)) for one in some)
        if reads_foreign:
            table.foreign.see(foreign, part, parts)
            self._foreign_count += len(foreign)
        with core.lock:
            if (unseen or not agrees) and not table.suspect:
                log.warning("somebody else has changed our rules on the switch")
                core.metrics.table_repairs.inc()
                table.suspect = True
                return 0.0
        if part == 0:
            # A busy controller takes longer over a sweep, and a flow that it has not read is not silent.
            began, self._swept_at = self._swept_at, time.monotonic()
            if reads_foreign:
                self._review_foreign(table)
                self._foreign_at, self._foreign_count = began + S_PER_FOREIGN_RULE * self._foreign_count, 0
            self._review(COUNTER_AGE_S + max(gap_s * parts, self._swept_at - began))
        return gap_s

    def _review(self, quiet_s: float) -> None:
        core = self._core

        def held(flow: FlowEntry) -> bool:
            planner = core.planner
            return core.rates.holds(flow) or turns.is_held(planner, flow) or planner.owner(flow) is not flow

        with core.lock:
            if turns.clear_flows(core.planner, time.time()):  # those ahead of them may have gone quiet
                core.turn.notify_all()
            ended, expired = liveness.review(core.planner, time.time(), quiet_s, self._expire_s, held)
        if not ended and not expired:
            return
        with core.change(asked=False) as change:
            planner = core.planner
            for flow in ended:
                if planner.ledger.by_port.get(flow.tcp_port) is flow and not flow.done:
                    planner.end_flow(flow, change.now)
                    core.metrics.flows_ended.labels("counters").inc()
            for entry in expired:
                if planner.ledger.live.get(entry.serial) is entry:
                    log.warning(
                        "coflow %s expired: it sent nothing for %g s", quoted(entry.id), self._expire_s
                    )
                    planner.remove(entry, "expired", change.now)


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
