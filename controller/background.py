"""What happens without a request: coflows start, counters are read, and the table is brought into line."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable

from .framework import spawn
from .openflow.table import Table, missing_parts
from .plan import liveness
from .plan.planner import LEAD_S
from .schema.errors import ApiError
from .schema.text import quoted
from .service import REFRESH_S, RULES_PER_READING, Service

log = logging.getLogger(__name__)

SWEEP_S = 0.25  # between two readings of one rule, if the table is small
MIN_GAP_S = 0.05  # between two requests for counters
IDLE_SWEEP_S = 1.0
COUNTER_AGE_S = 0.5  # Open vSwitch's default for other_config:max-revalidator
RETRY_S = 0.5
RECHECK_S = 2.0  # for ports and queues that were missing


class Background:
    def __init__(self, service: Service, expire_s: float) -> None:
        self._service, self._expire_s = service, expire_s
        self._stopping = False
        self._part = 0
        self._checked_at = 0.0
        self._threads = [spawn(self._repeat, self._keep_time), spawn(self._repeat, self._watch_switch)]

    def stop(self) -> None:
        self._stopping = True
        self._service.wake_poller.set()
        with self._service.lock:
            self._service.lock.notify_all()
        for thread in self._threads:
            thread.join(1.0)

    def _repeat(self, step: Callable[[], None]) -> None:
        while not self._stopping:
            try:
                step()
            except ApiError:  # counted and logged where it arose
                time.sleep(MIN_GAP_S)
            except Exception:
                log.exception("a background step failed, and will be tried again")
                self._service.metrics.internal_errors.inc()
                time.sleep(RETRY_S)

    def _keep_time(self) -> None:
        """Wait for the next start or the next change of rates, and act on it."""
        service = self._service
        with service.lock:
            now = time.time()
            start, step = service.planner.next_start(), service.rates.next_step(service.planner)
            arrival = start - LEAD_S if start is not None else float("inf")
            wake = min(arrival - REFRESH_S, step if step is not None else float("inf"))
            if wake > now:
                if not self._stopping:
                    service.lock.wait(min(wake - now, IDLE_SWEEP_S))  # capped, as the wall clock may jump
                return
        due = wake
        if arrival - REFRESH_S <= now:
            due = arrival
            service.refresh_counters(arrival - now)
            time.sleep(min(max(arrival - time.time(), 0.0), REFRESH_S))
        late_s = min(max(time.time() - due, 0.0), IDLE_SWEEP_S)
        with service.change(time.perf_counter() - late_s):
            pass

    def _watch_switch(self) -> None:
        service = self._service
        service.wake_poller.clear()
        table = service.table
        if not table or table.switch.closed:
            pause = IDLE_SWEEP_S
        elif table.suspect:
            self._reconcile(table)
            pause = RETRY_S if table.suspect else MIN_GAP_S
        else:
            pause = self._poll(table)
            if table.faults and time.monotonic() > self._checked_at + RECHECK_S:
                self._check_parts(table)
        if not self._stopping:
            service.wake_poller.wait(pause)

    def _reconcile(self, table: Table) -> None:
        service = self._service
        try:
            readings = table.switch.read_rules().wait()
            present = {reading.cookie for reading in readings}
            with service.lock:
                service.count(readings)
                now = time.time()
                for entry in service.planner.ledger.live.values():
                    if not table.confirmed_once:  # nobody was watching, so silence has proved nothing
                        entry.alive_at = max(entry.alive_at, now)
                    for flow in entry.flows:
                        if flow.cookie not in present:
                            flow.restart_counter()
                receipt = table.reconcile(service.planner.table(), present)
            receipt.wait()
        except ApiError as error:
            table.suspect, table.error = True, f"the flow table is not in line: {error}"
            return
        table.error = None
        if not table.confirmed_once:
            self._check_parts(table)
            table.confirmed_once = True
        log.info("the flow table is in line: %d rules", len(table.rules))

    def _check_parts(self, table: Table) -> None:
        layout, queues = self._service.layout, set()
        if layout.check_queues:
            try:
                queues = {(queue.port_no, queue.queue_id) for queue in table.switch.read_queues().wait()}
            except ApiError as error:
                log.warning("cannot list the switch's queues (%s): see check_queues", error)
        faults = missing_parts(layout, table.switch.datapath.ports, queues)
        for fault in faults:
            if fault not in table.faults:
                log.warning("%s", fault)
        table.faults, self._checked_at = faults, time.monotonic()

    def _poll(self, table: Table) -> float:
        """Read one part of the table, so that no request holds the switch for long. Returns the pause."""
        service = self._service
        with service.lock:
            parts = 1 << (len(table.rules) // RULES_PER_READING).bit_length()
            part = self._part = (self._part + 1) % parts
            expected = {cookie for cookie in table.rules if cookie & (parts - 1) == part}
            receipt = table.switch.read_rules(part, parts)
        readings = receipt.wait()
        gap_s = max(SWEEP_S / parts, MIN_GAP_S)
        with service.lock:
            service.count(readings)
            if {reading.cookie for reading in readings} != expected and not table.suspect:
                log.warning("somebody else has changed our rules on the switch")
                table.suspect = True
                return 0.0
        if part == 0:
            self._review(COUNTER_AGE_S + gap_s * parts)
        return gap_s

    def _review(self, quiet_s: float) -> None:
        service = self._service
        with service.lock:
            ended, expired = liveness.review(
                service.planner, time.time(), quiet_s, self._expire_s, service.rates.holds
            )
        if not ended and not expired:
            return
        with service.change() as change:
            planner = service.planner
            for flow in ended:
                if planner.ledger.by_port.get(flow.tcp_port) is flow and not flow.done:
                    planner.end_flow(flow, change.now)
                    service.metrics.flows_ended.labels("counters").inc()
            for entry in expired:
                if planner.ledger.live.get(entry.serial) is entry:
                    log.warning(
                        "coflow %s expired: it sent nothing for %g s", quoted(entry.id), self._expire_s
                    )
                    planner.remove(entry, "expired", change.now)
