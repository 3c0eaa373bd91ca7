"""What one connected switch has been told, so that it is sent only what changes."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from ..metrics import Metrics
from ..schema.flow_table import Rule
from ..schema.layout import Layout
from .switch import Receipt, Switch


class Table:
    def __init__(self, switch: Switch, metrics: Metrics) -> None:
        self.switch = switch
        self.rules: dict[int, Rule] = {}  # by cookie; empty until the first reconciliation is sent
        self.suspect = True  # the switch's rules may differ from `rules`
        self.confirmed_once = False
        self.error: str | None = None  # why the last reconciliation failed
        self.faults: list[str] = []  # ports and queues that the switch lacks
        self.last: Receipt | None = None
        self._metrics = metrics
        self._unconfirmed: dict[Receipt, set[int]] = {}  # the new cookies of each bundle on its way

    def __contains__(self, cookie: object) -> bool:
        """Whether the switch has confirmed a rule with this cookie."""
        if self.suspect or self.error or cookie not in self.rules:
            return False
        return not any(cookie in cookies for cookies in list(self._unconfirmed.values()))

    def push(self, changes: Mapping[int, Rule | None]) -> Receipt | None:
        if not self.rules:
            return None
        deleted = [cookie for cookie, rule in changes.items() if not rule and cookie in self.rules]
        added = [rule for cookie, rule in changes.items() if rule and rule != self.rules.get(cookie)]
        new = {rule.cookie for rule in added if rule.cookie not in self.rules}
        for cookie in deleted:
            del self.rules[cookie]
        self.rules.update((rule.cookie, rule) for rule in added)
        return self._send(deleted, added, new) if deleted or added else None

    def reconcile(self, wanted: dict[int, Rule], present: set[int]) -> Receipt:
        """One atomic step from whatever is there. Rules that stay keep their counters and their traffic."""
        stale = (present | self.rules.keys()) - wanted.keys()
        self.rules, self.suspect = wanted, False
        self._metrics.reconciliations.inc()
        return self._send(stale, list(wanted.values()), wanted.keys() - present)

    def nudge(self) -> None:
        """Write one rule again as it is.

        Open vSwitch credits packets to rules only when its revalidators pass over the datapath's cache:
        every 100 to 500 ms, and at once after any change to the table.
        """
        if self.rules:
            self.switch.change((), [next(iter(self.rules.values()))])

    def _send(self, deleted: Collection[int], added: Collection[Rule], new: set[int]) -> Receipt:
        self._metrics.rule_changes.inc(len(deleted) + len(added))
        receipt = self.last = self.switch.change(deleted, added)
        self._unconfirmed[receipt] = new

        def check() -> None:
            if receipt.error:
                self.suspect = True
            del self._unconfirmed[receipt]

        receipt.then(check)
        return receipt


def missing_parts(layout: Layout, ofports: Collection[int], queues: Collection[tuple[int, int]]) -> list[str]:
    """What `layout` needs and a switch with these ports and (port, queue) pairs lacks."""
    faults = [
        f"the switch has no port {ofport}, which the fabric gives for {ip}"
        for ip, ofport in layout.hosts().items()
        if ofport not in ofports
    ]
    for port in layout.ports if layout.check_queues else ():
        ofport = port.receiver.ofport
        missing = [str(queue) for queue in range(layout.classes + 1) if (ofport, queue) not in queues]
        if missing and ofport in ofports:
            faults.append(f"switch port {ofport} (egress {port.name!r}) lacks queues {', '.join(missing)}")
    return faults
