"""From the counters of the switch's rules to the progress of each flow."""

from __future__ import annotations

import time
from collections.abc import Iterable

from ..openflow.readings import Reading, parse
from ..openflow.table import Table
from .core import Core

# After a nudge, Open vSwitch's revalidators start within 5 ms, and take little over a small table.
REFRESH_S = 0.007
# Up to this many rules are read at each arrival. With more, an arrival uses the latest poll.
RULES_PER_READING = 512


class Counters:
    def __init__(self, core: Core) -> None:
        self._core = core
        self._refreshed_at = 0.0
        self._routes = len(core.layout.routes())

    def credit(self, table: Table, readings: Iterable[Reading], asked_at: float) -> None:
        """Credit each reading to its flow. The caller holds the lock."""
        now, header, ledger = time.time(), self._core.layout.header_bytes, self._core.planner.ledger
        for reading in readings:
            packets = reading.packet_count
            flow = ledger.by_port.get(reading.cookie & 0xFFFF) if packets else None
            if flow and flow.match and not table.counts_flow_alone(flow.cookie, asked_at):
                continue
            if flow and flow.cookie == reading.cookie and ledger.live[flow.serial].start <= now:
                ledger.live[flow.serial].count(flow, packets, reading.byte_count - header * packets, now)

    def refresh(self, within: float = REFRESH_S) -> None:
        """Read the counters as they are now, for an ordering. A slow switch is not waited for."""
        core = self._core
        with core.lock:
            table = core.table
            if not (table and table.rules and core.planner.has_started(time.time())):
                return
            flow_rules = len(table.rules) - self._routes
            if flow_rules > RULES_PER_READING or time.monotonic() - self._refreshed_at < REFRESH_S:
                return
            table.nudge()
        time.sleep(max(within, 0.0))
        receipt = table.switch.read_rules()
        if receipt.ready(2 * REFRESH_S):
            with core.lock:
                self.credit(table, parse(receipt.body), receipt.asked_at)
                self._refreshed_at = time.monotonic()
