"""What one connected switch has been told, so that it is sent only what changes."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Collection, Mapping

from ..runtime.metrics import Metrics
from ..schema.errors import ApiError
from ..schema.fabric_file import Layout
from ..schema.flow_table import Rule
from . import switch as connection
from .foreign import ForeignRules
from .readings import Reading
from .switch import Receipt, Switch

ZERO_AHEAD_S = 0.02  # of its flow's start, so that the rule counts from 0 by then


class Table:
    def __init__(
        self, switch: Switch, layout: Layout, metrics: Metrics, on_doubt: Callable[[], object]
    ) -> None:
        self.switch = switch
        self.rules: dict[int, Rule] = {}  # by cookie; empty until the first reconciliation is sent
        self.suspect = True  # the switch's rules may differ from `rules`
        self.confirmed_once = False
        self.error: str | None = None  # why the last reconciliation failed
        self.faults: list[str] = []  # what is wrong with the switch's ports and queues
        self.foreign = ForeignRules(layout)
        # Rules that may have counted bytes from before their flow: its start, and when to see to them.
        self.unzeroed: dict[int, tuple[float, float]] = {}
        self._zeroed_at: dict[int, float] = {}  # on the monotonic clock
        self._last_zeroing: Receipt | None = None
        self._metrics, self._on_doubt = metrics, on_doubt
        self._unconfirmed: dict[Receipt, set[int]] = {}  # the new cookies of each bundle on its way
        self._verified: dict[int, tuple[Rule, tuple[object, ...]]] = {}  # how the switch last showed each

    def __contains__(self, cookie: object) -> bool:
        """Whether the switch has confirmed a rule with this cookie, and no foreign rule hides it."""
        if self.suspect or self.error or not isinstance(cookie, int) or cookie not in self.rules:
            return False
        if self.foreign.hiding and any(rule.hides(self.rules[cookie]) for rule in self.foreign.hiding):
            return False
        return not (self._unconfirmed and any(cookie in new for new in list(self._unconfirmed.values())))

    def doubt(self) -> None:
        """Have the whole table brought into line."""
        self.suspect = True
        self._on_doubt()

    def wait_for(self, cookies: Collection[int]) -> None:
        """Wait while these rules are on their way. A switch that is gone or in error is not waited for."""
        deadline = time.monotonic() + connection.TIMEOUT_S
        while cookies and not self.switch.closed and not self.error:
            is_in_line = self.confirmed_once and not self.suspect
            awaited = [one for one, new in list(self._unconfirmed.items()) if not new.isdisjoint(cookies)]
            if awaited:
                try:
                    awaited[-1].wait()
                except ApiError as error:
                    if error.status != 502:  # a refusal may be of another coflow's rules
                        raise
                deadline = time.monotonic() + connection.TIMEOUT_S
            elif is_in_line and not self.suspect:
                return
            elif time.monotonic() > deadline:
                raise ApiError(504, f"the flow table was not in line within {connection.TIMEOUT_S:.0f} s")
            else:
                time.sleep(0.002)

    def push(self, changes: Mapping[int, Rule | None]) -> Receipt | None:
        if not self.rules:
            return None
        deleted = [cookie for cookie, rule in changes.items() if not rule and cookie in self.rules]
        added = [rule for cookie, rule in changes.items() if rule and rule != self.rules.get(cookie)]
        new = {rule.cookie for rule in added if rule.cookie not in self.rules}
        for cookie in deleted:
            del self.rules[cookie]
            self._verified.pop(cookie, None)
            self.unzeroed.pop(cookie, None)
            self._zeroed_at.pop(cookie, None)
        self.rules.update((rule.cookie, rule) for rule in added)
        return self.send(deleted, added, new) if deleted or added else None

    def agrees(self, reading: Reading, expected: Rule | None) -> bool:
        """Whether a reading shows the rule expected. It is decoded only when the rule or its bytes change."""
        if not expected:
            return False
        seen = expected, reading[3:]
        if self._verified.get(reading.cookie) != seen:
            if not reading.shows(expected):
                return False
            if reading.cookie in self.rules:
                self._verified[reading.cookie] = seen
        return True

    def reconcile(self, wanted: dict[int, Rule], present: set[int], unwanted: set[int]) -> Receipt:
        """One atomic step from whatever is there. Rules that stay keep their counters and their traffic."""
        stale = unwanted | (self.rules.keys() - wanted.keys())
        self.rules, self._verified = wanted, {}
        self.unzeroed = {cookie: times for cookie, times in self.unzeroed.items() if cookie in wanted}
        self._zeroed_at = {cookie: at for cookie, at in self._zeroed_at.items() if cookie in wanted}
        self._metrics.reconciliations.inc()
        # Unconfirmed before it is trusted, so that no other thread finds the table in line too early.
        placeholder = Receipt(self.switch)
        self._unconfirmed[placeholder] = new = wanted.keys() - present
        self.suspect = False
        try:
            return self.send(stale, list(wanted.values()), new)
        finally:
            del self._unconfirmed[placeholder]
            placeholder.settle()

    def nudge(self) -> Receipt | None:
        """Write one rule again as it is.

        Open vSwitch credits packets to rules only when its revalidators pass over the datapath's cache:
        every 100 to 500 ms, and at once after any change to the table.
        """
        return self.switch.change((), [next(iter(self.rules.values()))]) if self.rules else None

    def zero(self, cookies: Collection[int]) -> Receipt | None:
        """Reset the counters of those that are `unzeroed`. The receipt is that of the latest reset."""
        if due := [cookie for cookie in cookies if self.unzeroed.pop(cookie, None) and cookie in self.rules]:
            self._last_zeroing = self.send((), [self.rules[cookie] for cookie in due], set(), reset=True)
            self._zeroed_at.update(dict.fromkeys(due, time.monotonic()))
        elif self._last_zeroing and self._last_zeroing not in self._unconfirmed:
            self._last_zeroing = None
        return self._last_zeroing

    def counts_flow_alone(self, cookie: int, asked_at: float) -> bool:
        """Whether a reading that was asked for then holds nothing from before the rule's flow."""
        return cookie not in self.unzeroed and self._zeroed_at.get(cookie, -math.inf) < asked_at

    def send(
        self, deleted: Collection[int], added: Collection[Rule], new: set[int], *, reset: bool = False
    ) -> Receipt:
        """Send one bundle. `new` are the cookies that the switch does not have yet."""
        self._metrics.rule_changes.inc(len(deleted) + len(added))
        receipt = self.switch.change(deleted, added, reset=reset)
        self._unconfirmed[receipt] = new

        def check() -> None:
            # Open vSwitch commits a bundle without the messages that it refused as they were added.
            if receipt.error:
                self.doubt()
            del self._unconfirmed[receipt]

        receipt.then(check)
        return receipt
