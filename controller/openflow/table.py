"""One connected switch as the core's `Switch`: what it has been told, so that it is sent only what changes.

Open vSwitch credits what a cached connection has sent since the revalidators' last pass to whichever rule
matches at the next one. So the new rule of a flow with its own match starts with bytes that are not its
flow's. We let that pass go by, and then reset the rule's counters. Until then its readings are ignored.
"""

from __future__ import annotations

import math
import time
from collections.abc import Collection, Iterable, Iterator, Mapping

from ..runtime.loop import sleep, until
from ..runtime.metrics import Metrics
from ..schema.errors import ApiError
from ..schema.fabric_file import Layout
from ..schema.flow_table import Rule
from ..state.switch import REFRESH_S, Count, Receipt
from .connection import TIMEOUT_S, Connection
from .foreign import ForeignRules
from .readings import Reading, parse

# Up to this many rules are read at each arrival. With more, an arrival uses the latest poll.
RULES_PER_READING = 512
ZERO_AHEAD_S = 0.02  # of its flow's start, so that the rule counts from 0 by then
_REQUEST_S = 0.05  # for a request to zero its own rules, before the watcher does


class Table:
    def __init__(self, connection: Connection, layout: Layout, metrics: Metrics) -> None:
        self.connection = connection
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
        self._metrics, self._routes, self._refreshed_at = metrics, len(layout.routes()), 0.0
        self._unconfirmed: list[Receipt] = []
        self._verified: dict[int, tuple[Rule, tuple[object, ...]]] = {}  # how the switch last showed each

    @property
    def closed(self) -> bool:
        return self.connection.closed

    def problems(self) -> list[str]:
        return [*filter(None, [self.error]), *self.foreign.problems, *self.faults]

    def __contains__(self, cookie: object) -> bool:
        if self.suspect or self.error or not isinstance(cookie, int) or cookie not in self.rules:
            return False
        if self.foreign.hiding and any(rule.hides(self.rules[cookie]) for rule in self.foreign.hiding):
            return False
        return not (self._unconfirmed and any(cookie in receipt.new for receipt in self._unconfirmed))

    def doubt(self) -> None:
        self.suspect = True

    def apply(
        self, rules: Mapping[int, Rule | None], starts: Mapping[int, float], *, awaited: bool
    ) -> Receipt | None:
        unknown = {
            cookie: start for cookie, start in starts.items() if rules[cookie] and cookie not in self.rules
        }
        self.zero_later(unknown, time.time() + _REQUEST_S * awaited)
        if not self.rules:
            return None
        deleted = [cookie for cookie, rule in rules.items() if not rule and cookie in self.rules]
        added = [rule for cookie, rule in rules.items() if rule and rule != self.rules.get(cookie)]
        new = {rule.cookie for rule in added if rule.cookie not in self.rules}
        self._forget(deleted)
        self.rules.update((rule.cookie, rule) for rule in added)
        return self.send(deleted, added, new) if deleted or added else None

    def reconcile(self, wanted: dict[int, Rule], present: Collection[int], unwanted: set[int]) -> Receipt:
        """One atomic step from whatever is there. Rules that stay keep their counters and their traffic."""
        stale = unwanted | (self.rules.keys() - wanted.keys())
        self._forget((self.rules.keys() | self.unzeroed.keys()) - wanted.keys())
        self.rules, self._verified, self.suspect = wanted, {}, False
        self._metrics.reconciliations.inc()
        return self.send(stale, list(wanted.values()), wanted.keys() - present)

    def _forget(self, cookies: Iterable[int]) -> None:
        for cookie in cookies:
            for known in (self.rules, self._verified, self.unzeroed, self._zeroed_at):
                known.pop(cookie, None)

    def send(
        self,
        deleted: Collection[int],
        added: Collection[Rule],
        new: Collection[int] = (),
        *,
        reset: bool = False,
    ) -> Receipt:
        """Send one bundle. `new` are the cookies that the switch does not have yet."""
        self._metrics.rule_changes.inc(len(deleted) + len(added))
        receipt = self.connection.change(deleted, added, reset=reset)
        receipt.new = new
        self._unconfirmed.append(receipt)

        def check() -> None:
            # Open vSwitch commits a bundle without the messages that it refused as they were added.
            self.suspect |= bool(receipt.error)
            self._unconfirmed.remove(receipt)

        receipt.then(check)
        return receipt

    async def wait_for(self, cookies: Collection[int]) -> None:
        def carriers() -> list[Receipt]:
            return [one for one in self._unconfirmed if one.new and any(map(one.new.__contains__, cookies))]

        def is_decided() -> bool:
            return self.closed or bool(self.error) or (self.confirmed_once and not self.suspect)

        while cookies:
            if not await until(lambda: is_decided() or carriers(), TIMEOUT_S):
                raise ApiError(504, f"the flow table was not in line within {TIMEOUT_S:.0f} s")
            if self.error or not (awaited := carriers()):
                return
            await awaited[-1].refusal()  # which may be of another coflow's rules

    def lag_s(self, *, surely: bool) -> float:
        return self.connection.cache.left_s(time.monotonic(), surely=surely)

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

    def nudge(self) -> Receipt:
        """Write one rule again as it is.

        Open vSwitch credits packets to rules only when its revalidators pass over the datapath's cache:
        every 100 to 500 ms, and within 5 ms of any change to the table.
        """
        return self.connection.change((), [next(iter(self.rules.values()))])

    async def read_counters(self, within_s: float) -> Iterable[Count]:
        is_fresh = time.monotonic() - self._refreshed_at < REFRESH_S
        if is_fresh or not self.rules or len(self.rules) - self._routes > RULES_PER_READING:
            return ()
        self.nudge()
        await sleep(within_s)
        receipt = self.connection.read_rules()
        if not await until(lambda: receipt.answered_at, 2 * REFRESH_S) or receipt.error:
            return ()
        self._refreshed_at = time.monotonic()
        return self.counts(parse(receipt.body), receipt.asked_at)

    def counts(self, readings: Iterable[Reading], asked_at: float) -> Iterator[Count]:
        """Of the readings that were asked for then, those that hold nothing from before their flow."""
        for cookie, packets, size, _, _, _ in readings:
            if packets and cookie not in self.unzeroed and self._zeroed_at.get(cookie, -math.inf) < asked_at:
                yield cookie, packets, size

    def zero_later(self, starts: Mapping[int, float], not_before: float) -> None:
        for cookie, start in starts.items():
            self.unzeroed[cookie] = start, max(start - ZERO_AHEAD_S, not_before)

    async def start_counting(self, cookies: Collection[int]) -> None:
        soon = time.time() + ZERO_AHEAD_S
        if due := [cookie for cookie in cookies if self.unzeroed.get(cookie, (math.inf,))[0] <= soon]:
            await sleep(self.connection.cache.until_counted_s(time.monotonic()))
        if due := [cookie for cookie in due if self.unzeroed.pop(cookie, None) and cookie in self.rules]:
            self._last_zeroing = self.send((), [self.rules[cookie] for cookie in due], reset=True)
            self._zeroed_at.update(dict.fromkeys(due, time.monotonic()))
        # Another task may have sent the reset.
        if self._last_zeroing and (due or not self._last_zeroing.answered_at):
            await self._last_zeroing.wait()
