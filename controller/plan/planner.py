"""From live coflows to an order, from the order to classes, and from classes to rules. No I/O, no clock."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ... import scheduler as scheduling
from ...scheduler.errors import InputError
from ...scheduler.model import Floats, Ints
from ..schema.bodies import PolicyChange
from ..schema.errors import invalid
from ..schema.flow_table import Rule, flow_rule, forwarding_rules
from ..schema.layout import DSCP_CLASSES, Layout
from ..schema.replies import Policy, State
from .classes import fit_classes, leave_gaps
from .entries import CoflowEntry, FlowEntry
from .ledger import Ledger

log = logging.getLogger(__name__)

# A coflow joins the order this long before its start, so that its first packet finds its rule.
LEAD_S = 0.010
DEFAULT_POLICY = Policy("cofair", "plain", "min")


def check_policy(old: Policy, change: PolicyChange, layout: Layout) -> Policy:
    policy = replace(old, **change.model_dump(exclude_none=True))
    try:
        kind = scheduling.get_scheduler(policy.scheduler).kind
    except InputError as error:
        raise invalid("scheduler", str(error)) from None
    if kind == "exact":
        raise invalid(
            "scheduler", f"{policy.scheduler!r} is an offline solver: it runs only in the simulator"
        )
    if kind == "rates" and not layout.pacing:
        raise invalid("scheduler", f"{policy.scheduler!r} sets rates, and this fabric has no pacing")
    try:
        return replace(policy, slowdown=str(scheduling.Target.parse(policy.slowdown)))
    except InputError as error:
        raise invalid("slowdown", str(error)) from None


class Planner:
    def __init__(self, layout: Layout, ledger: Ledger, policy: Policy, budget_s: float) -> None:
        """`budget_s` bounds one ordering by a scheduler that searches."""
        self.layout, self.ledger, self.policy, self.budget_s = layout, ledger, policy, budget_s
        self.order: dict[int, CoflowEntry] = {}  # by serial, highest priority first
        self.min_slowdown: float | None = None
        self.target: float | None = None
        self.failure: str | None = None  # why the scheduler gave no order last time
        links = range(2 * len(layout.ports))
        self.queues: list[list[int]] = [[] for _ in links]  # the serials unfinished on each link, in order
        self.classes: list[dict[int, int]] = [{} for _ in links]  # one that is absent has the last class
        # What the store and the switch have yet to hear.
        self.reordered = True
        self.refitted: set[int] = set()
        self._touched: set[FlowEntry] = set()

    @property
    def kind(self) -> str:
        return scheduling.get_scheduler(self.policy.scheduler).kind

    def restore(self, order: Sequence[int], classes: dict[int, dict[int, int]]) -> None:
        self._set_order([self.ledger.live[serial] for serial in order if serial in self.ledger.live])
        for link, fitted in classes.items():
            self.classes[link] = fitted

    def next_start(self) -> float | None:
        """When the next coflow that is not in the order starts."""
        if len(self.order) == len(self.ledger.live):
            return None
        return min(entry.start for entry in self.ledger.live.values() if not entry.ranked)

    def advance(self, now: float) -> None:
        """Order again if a coflow is due. With nothing running, the next batch is due however far off."""
        first = self.next_start()
        if first is None:
            return
        # The order holds running coflows or one future batch, never both: any member stands for all.
        head = next(iter(self.order.values()), None)
        if head is None or first <= max(head.start, now + LEAD_S):
            self._reorder(now)

    def check_target(self, policy: Policy, now: float) -> None:
        """Refuse a number that the coflows in the order cannot meet."""
        if self.order:
            minimum = scheduling.min_slowdown_now(self.backlog(list(self.order.values()), now, policy.phi))
            try:
                scheduling.Target.parse(policy.slowdown).resolve(minimum)
            except InputError as error:
                raise invalid("slowdown", str(error)) from None

    def set_policy(self, policy: Policy, now: float) -> None:
        self.policy = policy
        self.reordered = True
        if self.ledger.live:
            self._reorder(now)

    def end_flow(self, flow: FlowEntry, now: float) -> None:
        if flow.done:
            return
        entry = self.ledger.live[flow.serial]
        entry.end(flow)
        self.ledger.done.append(flow)
        self._touched.add(flow)
        self._leave(entry, [link for link in flow.links if link not in entry.on_link])
        if not entry.on_link:
            self.remove(entry, "finished", now)

    def remove(self, entry: CoflowEntry, outcome: State, now: float) -> None:
        self._leave(entry, list(entry.on_link))
        self._touched.update(entry.unfinished())
        self.order.pop(entry.serial, None)
        entry.ranked, entry.outcome, entry.ended = False, outcome, now
        self.ledger.retire(entry)

    def _leave(self, entry: CoflowEntry, links: list[int]) -> None:
        if entry.ranked:
            for link in links:
                self.queues[link].remove(entry.serial)
                self._refit(link, self.classes[link])

    def _reorder(self, now: float) -> None:
        live = self.ledger.live.values()
        first = min(entry.start for entry in live)
        due = [entry for entry in live if entry.start <= max(now + LEAD_S, first)]
        backlog = self.backlog(due, now, self.policy.phi)
        name, options = self.policy.scheduler, {"time_budget": self.budget_s}
        try:
            ordering = scheduling.order_backlog(backlog, name, self.policy.slowdown, options=options)
            order = [due[index] for index in ordering.order.tolist()]
            self.min_slowdown, self.target = float(ordering.min_slowdown), float(ordering.target)
            self.failure = None
        except Exception as error:  # a plug-in's fault must not leave coflows without rules
            log.exception("scheduler %s failed, so coflows are served in order of arrival", name)
            order, self.min_slowdown, self.target = due, None, None
            self.failure = f"scheduler {name!r} failed ({error!r}): coflows are served in order of arrival"
        before = set(self.order.values())
        for entry in before.symmetric_difference(order):
            self._touched.update(entry.unfinished())
        self._set_order(order)
        gaps = self.layout.classes > DSCP_CLASSES
        for link, classes in enumerate(self.classes):
            # Before any start, no queue holds packets.
            self._refit(link, classes if first <= now else {}, gaps=gaps)
        self.reordered = True

    def _set_order(self, order: list[CoflowEntry]) -> None:
        for entry in self.order.values():
            entry.ranked = False
        self.order = {entry.serial: entry for entry in order}
        queues = self.queues = [[] for _ in self.queues]
        for serial, entry in self.order.items():
            entry.ranked = True
            for link in entry.on_link:
                queues[link].append(serial)

    def _refit(self, link: int, sticky: dict[int, int], *, gaps: bool = False) -> None:
        queue, old, last = self.queues[link], self.classes[link], self.layout.classes
        new = fit_classes(queue, sticky, last) if self.kind == "order" else dict.fromkeys(queue, 1)
        if gaps and self.kind == "order" and len(queue) < last:
            new = leave_gaps(new, sticky, last)
        if new != old:
            self.classes[link] = new
            self.refitted.add(link)
            for serial in new.keys() | old.keys():
                if new.get(serial, last) != old.get(serial, last) and serial in self.order:
                    self._touched.update(self.order[serial].on_link.get(link, ()))

    def backlog(
        self,
        entries: Sequence[CoflowEntry],
        now: float,
        phi: str,
        left: Callable[[FlowEntry], float] | None = None,
        origin: float | None = None,
    ) -> scheduling.Backlog:
        """What `entries` have left at `now`, or at their latest start. `left` overrides the counters."""
        floor, window = self.layout.mss, self.layout.window_bytes
        capacity = self.ledger.fabric.capacity

        def flows() -> tuple[Ints, Ints, Ints, Floats]:
            unfinished = [entry.unfinished() for entry in entries]
            flat = [flow for flows in unfinished for flow in flows]
            return (
                np.cumsum([0, *map(len, unfinished)], dtype=np.int64),
                np.array([flow.src for flow in flat], dtype=np.int64),
                np.array([flow.dst for flow in flat], dtype=np.int64),
                np.array([left(flow) if left else flow.left(floor, window) for flow in flat], dtype=float),
            )

        if left:
            offsets, src, dst, sizes = flows()
            owner = np.repeat(np.arange(len(entries)), np.diff(offsets))
            load = np.zeros((len(entries), len(capacity)))
            np.add.at(load, (owner, src), sizes)
            np.add.at(load, (owner, len(capacity) // 2 + dst), sizes)
        else:
            load = np.array([entry.load(floor, window) for entry in entries])
        # Unix times are too coarse as floats: count from the first start, so that a batch has exactly 0.
        start = np.array([entry.start for entry in entries])
        origin = origin or float(start.min())
        return scheduling.Backlog(
            capacity=capacity,
            load=load,
            release=start - origin,
            isolation=np.array([entry.isolation for entry in entries]),
            phi=np.array([entry.volume for entry in entries]) if phi == "volume" else np.ones(len(entries)),
            weight=np.array([entry.weight for entry in entries]),
            now=float(max(now, start.max()) - origin),
            flows=flows,
        )

    def classes_of(self, flow: FlowEntry) -> tuple[int, int]:
        """Its ingress and egress class, or zeros if it has no rule."""
        if flow.done or flow.serial not in self.order:
            return 0, 0
        ingress, egress = flow.links
        last = self.layout.classes
        return self.classes[ingress].get(flow.serial, last), self.classes[egress].get(flow.serial, last)

    def _rule(self, flow: FlowEntry) -> Rule | None:
        classes = self.classes_of(flow)
        if not classes[0]:
            return None
        return flow_rule(self.layout, flow.cookie, flow.src, flow.dst, flow.tcp_port, *classes)

    def changed_classes(self) -> Iterator[tuple[int, int, int]]:
        """The TCP port and the classes of each flow that `take_changes` would now give."""
        return ((flow.tcp_port, *self.classes_of(flow)) for flow in self._touched)

    def take_changes(self) -> dict[int, Rule | None]:
        """By cookie, the rules that may have changed since the last call. None is for no rule."""
        touched, self._touched = self._touched, set()
        return {flow.cookie: self._rule(flow) for flow in touched}

    def table(self) -> dict[int, Rule]:
        """Every rule that the switch should have."""
        rules = [self._rule(flow) for entry in self.order.values() for flow in entry.flows]
        return {rule.cookie: rule for rule in forwarding_rules(self.layout) + rules if rule}
