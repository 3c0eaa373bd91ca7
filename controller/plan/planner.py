"""From live coflows to an order, from the order to classes, and from classes to rules.

It does no I/O and reads no clock. Each step returns what it has changed.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from ... import scheduler as scheduling
from ...scheduler.model.target import RunningTarget
from ...scheduler.model.workload import Phi
from ...scheduler.support.arrays import Ints
from ...scheduler.support.errors import InputError
from ..schema.errors import invalid
from ..schema.flow_table import Rule, flow_rule, forwarding_rules
from ..schema.limits import PEAK_MEMORY_S
from ..schema.replies import Policy, State
from .backlogs import backlog_of, sets_target
from .beliefs import Beliefs
from .changes import Changes
from .entries import CoflowEntry, FlowEntry, FlowId
from .lead import MAX_LEAD_S, MIN_LEAD_S, Lead
from .ledger import Ledger
from .links import Links
from .steady import steadied

log = logging.getLogger(__name__)


def _running_target(policy: Policy) -> RunningTarget:
    target = scheduling.Target.parse(policy.slowdown)
    with suppress(InputError):  # a stored policy's plug-in may be gone, and is about to be replaced
        target = scheduling.get_scheduler(policy.scheduler).held_to(target, policy.options)
    return RunningTarget(target, PEAK_MEMORY_S)


class Planner:
    def __init__(self, ledger: Ledger, policy: Policy, budget_s: float) -> None:
        """`budget_s` bounds one ordering by a scheduler that searches."""
        self.layout, self.ledger, self.policy, self.budget_s = ledger.layout, ledger, policy, budget_s
        self.order: dict[int, CoflowEntry] = {}  # by serial, highest priority first
        self.min_slowdown: float | None = None
        self.target: float | None = None
        self.running, self.beliefs = _running_target(policy), Beliefs(ledger, policy)
        self._peaks_before: dict[int, list[tuple[float, float]]] = {}  # each coflow joined, by serial
        self.failure: str | None = None  # why the scheduler gave no order last time
        self.lead = Lead(len(self.layout.ports))
        self.unsearched: object | None = None  # a mark of its own for each quick order that awaits a search
        self.links = Links(2 * len(self.layout.ports), self.layout.classes)

    @property
    def kind(self) -> str:
        return scheduling.get_scheduler(self.policy.scheduler).kind

    @property
    def is_by_job(self) -> bool:
        """Whether the target is on the slowdown of jobs."""
        return scheduling.get_scheduler(self.policy.scheduler).by_job

    @property
    def searching(self) -> bool:
        return self.unsearched is not None

    def has_started(self, now: float) -> bool:
        """Whether any coflow in the order may be sending."""
        return any(entry.start <= now for entry in self.order.values())

    def first_start(self, now: float) -> float:
        """When the first coflow in the order starts, or `now` if one has."""
        return now if self.has_started(now) else min((e.start for e in self.order.values()), default=now)

    def _ask_for_search(self) -> None:
        """Mark the order as a quick one, if the scheduler has a better one to offer."""
        searches = len(self.order) > 1 and scheduling.get_scheduler(self.policy.scheduler).first_order
        self.unsearched = object() if searches and self.kind == "order" else None

    def resume_search(self, now: float) -> None:
        """The store does not say whether an order was searched. Before any start, searching again is free."""
        if not self.has_started(now):
            self._ask_for_search()

    def restore(self, order: Sequence[int], classes: dict[int, dict[int, int]]) -> None:
        live = self.ledger.live
        self._set_order(
            self.ledger.roster.rows(live[serial] for serial in dict.fromkeys(order) if serial in live)
        )
        self.links.restore(classes, ranked=self._ranks_coflows())

    def _ranks_coflows(self) -> bool:
        try:
            return self.kind == "order"
        except InputError:  # a stored policy's plug-in may be gone, and is about to be replaced
            return False

    def next_start(self) -> float | None:
        """When the next coflow that is not in the order starts."""
        if len(self.order) == len(self.ledger.live):
            return None
        return min((entry.start for entry in self._unranked() if entry.has_start), default=None)

    def _unranked(self) -> list[CoflowEntry]:
        """In order of registration. They are mostly the newest, so the search starts there."""
        live = self.ledger.live
        found = (entry for entry in reversed(live.values()) if not entry.ranked)
        return list(islice(found, len(live) - len(self.order)))[::-1]

    def next_join(self, now: float) -> float:
        """When a coflow must next join the order. For one that is far off, when to ask again."""
        first = self.next_start()
        if first is None or first > now + MAX_LEAD_S:
            return math.inf if first is None else first - MAX_LEAD_S
        return min(join for join, _ in self._joins(now))

    def _joins(self, now: float) -> Iterator[tuple[float, float]]:
        """When each coflow that is about to start must join the order, and its start.

        The rules to send are its own, those of earlier ones, and those that any of them might demote.
        """
        near = [entry for entry in self._unranked() if entry.start <= now + MAX_LEAD_S]
        rules = 0
        links: set[int] = set()
        for entry in sorted(near, key=lambda entry: entry.start):
            rules += len(entry.flows)
            for link in entry.on_link.keys() - links:
                ahead = self.links.queues[link][: self.layout.classes]
                rules += sum(len(self.order[serial].on_link[link]) for serial in ahead)
            links.update(entry.on_link)
            yield entry.start - self.lead.seconds(rules), entry.start

    def advance(self, now: float) -> Changes:
        """Order again if a coflow is due. With nothing running, the next batch is due however far off."""
        first = self.next_start()
        if first is None:
            return Changes()
        # The order holds one future batch, or else only coflows that run or are about to.
        head = next(iter(self.order.values()), None)
        is_due = head is None or first <= max(head.start, now) or self.next_join(now) <= now
        return self._reorder(now) if is_due else Changes()

    def check_target(self, policy: Policy, now: float) -> None:
        """Refuse a number that the coflows in the order cannot meet."""
        if self.order:
            rows, beliefs = self.ledger.roster.rows(self.order.values()), Beliefs(self.ledger, policy)
            backlog = backlog_of(self.ledger, beliefs, rows, now, policy.phi).backlog
            by_job = scheduling.get_scheduler(policy.scheduler).by_job
            minimum = scheduling.min_slowdown_now(backlog.by_job() if by_job else backlog)
            try:
                scheduling.Target.parse(policy.slowdown).resolve(minimum)
            except InputError as error:
                raise invalid("slowdown", str(error)) from None

    def set_policy(self, policy: Policy, now: float) -> Changes:
        self.policy, self.running, self.unsearched = policy, _running_target(policy), None
        self.beliefs, self._peaks_before = Beliefs(self.ledger, policy), {}
        for entry in self.ledger.live.values():
            entry.believed = None
        return self._reorder(now) if len(self.ledger.roster.rows()) else Changes(reordered=True)

    @property
    def is_learning(self) -> bool:
        """Whether the order can lapse with no arrival."""
        return (
            bool(self.order) and self.beliefs.can_lapse and self.beliefs.are_in_use and self.kind == "order"
        )

    def note_sent(self, flow: FlowEntry, sent: float) -> None:
        """See whether a flow has outrun its size. A count that it shares with the next shows nothing."""
        if flow.size and sent > flow.size and len(self.sharers(flow)) < 2:
            entry = self.ledger.live[flow.serial]
            if self.ledger.outruns(entry, flow, sent):
                self.beliefs.has_news = True
                self._take_back_peaks(entry)

    def _take_back_peaks(self, entry: CoflowEntry) -> None:
        """Those since it joined rest on a size that was too low, so they would keep the target too high."""
        if self.running.peaks and not self.beliefs.doubt:
            older = [(at, peak) for at, peak in self.running.peaks if at < entry.start - MAX_LEAD_S]
            self.running.peaks = self._peaks_before.get(entry.serial, older)

    def learn(self, now: float) -> Changes:
        """Order again if the beliefs behind the order have lapsed."""
        return (
            self._reorder(now, steadily=True)
            if self.is_learning and not self.beliefs.last_s(now)
            else Changes()
        )

    def end_flow(self, flow: FlowEntry, now: float, sent: float | None = None) -> Changes:
        """`sent` is all its bytes, if its job has said."""
        entry = self.ledger.live[flow.serial]
        if sent is not None:
            self.note_sent(flow, sent)
        flow.total = flow.sent if sent is None and not self.beliefs.trusts(entry, flow) else sent
        entry.end(flow)
        self.beliefs.note_flow_ended(entry)
        changes = Changes(done=[flow], touched={flow})
        changes += self._leave(entry, [link for link in flow.links if link not in entry.on_link])
        if not entry.on_link:
            changes += self.remove(entry, "finished", now)
        return changes

    def end_coflow(self, entry: CoflowEntry, now: float) -> Changes:
        changes = Changes()
        for flow in entry.unfinished():
            changes += self.end_flow(flow, now)
        return changes

    def remove(self, entry: CoflowEntry, outcome: State, now: float) -> Changes:
        changes = self._leave(entry, list(entry.on_link))
        changes.touched.update(entry.unfinished())
        self.order.pop(entry.serial, None)
        entry.ranked, entry.outcome, entry.ended = False, outcome, now
        self.beliefs.note_left(entry)
        self._peaks_before.pop(entry.serial, None)
        changes += self.ledger.retire(entry)
        if not self.order:
            self.unsearched = None
        return changes

    def _leave(self, entry: CoflowEntry, links: list[int]) -> Changes:
        if not (entry.ranked and links):
            return Changes()
        self.links.is_steady = self.is_learning
        return self.links.leave(entry.serial, links, ranked=self.kind == "order")

    def _reorder(self, now: float, *, steadily: bool = False) -> Changes:
        roster = self.ledger.roster
        due = roster.rows()
        starts = roster.terms(due)[0]
        first = float(starts.min())
        if starts.max() > now + MIN_LEAD_S:
            joining = [start for join, start in self._joins(now) if join <= now]
            # The lead varies, and a shorter one must not take back the rules that a longer one has given.
            joined = [entry.start for entry in self.order.values() if entry.start <= now + MAX_LEAD_S]
            last = max(first, now + MIN_LEAD_S, *joining, *joined)
            due = due[starts <= last]
        due = roster.by_arrival(due)
        backlog, believed, belief = backlog_of(self.ledger, self.beliefs, due, now, self.policy.phi)
        if self.kind != "rates":  # whose beliefs rest on the pacer's counts
            self.beliefs.hold(believed, belief)
        peaks = self.running.peaks
        name, options = self.policy.scheduler, {"time_budget": self.budget_s, **self.policy.options}
        try:
            ordering = scheduling.order_backlog(
                backlog, name, self.running.at(now), options=options, quick=True
            )
            order = due[ordering.order]
            if steadily and self.beliefs.doubt and len(due) == len(self.order):
                place = {serial: n for n, serial in enumerate(self.order)}
                standing = np.argsort([place[serial] for serial in roster.serials(due).tolist()])
                seen = backlog.by_job() if self.is_by_job else backlog
                order = due[steadied(seen, ordering.order, standing, ordering.target)]
            self.min_slowdown, self.target = float(ordering.min_slowdown), float(ordering.target)
            # What is believed of a coflow that has outrun its size, or has none, is only a guess.
            is_guess = not self.beliefs.doubt and belief and self.beliefs.can_lapse
            if not is_guess and sets_target(backlog.by_job() if self.is_by_job else backlog):
                self.running.note(now, self.min_slowdown)
            self.failure = None
        except Exception as error:  # a plug-in's fault must not leave coflows without rules
            log.exception("scheduler %s failed, so coflows are served in order of arrival", name)
            order, self.min_slowdown, self.target = due, None, None
            self.failure = f"scheduler {name!r} failed ({error!r}): coflows are served in order of arrival"
        # Before any start, no queue holds packets. A job whose start has come is waiting for its rules.
        hurried = any(entry.start <= now for entry in self._unranked())
        self.links.is_steady = steadily or (first > now and bool(self.beliefs.doubt))
        changes = self.install(order, sticky=first <= now, hurried=hurried)
        if self.running.wanted.peak:
            self._peaks_before.update((entry.serial, peaks) for entry in changes.joined)
        self.unsearched = None
        if not self.failure:
            self._ask_for_search()
        return changes

    def install(self, order: Ints, *, sticky: bool, hurried: bool = False) -> Changes:
        """Make these rows of the roster the order. With `sticky`, as few coflows as possible change class.

        If it is `hurried`, a large change leaves some links unsettled.
        """
        newcomers, gone = self._set_order(order)
        touched = {flow for entry in (*newcomers, *gone) for flow in entry.unfinished()}
        changes = Changes(joined=newcomers, touched=touched, reordered=True)
        if self.kind != "order":
            changes += self.links.level()
        elif hurried:
            changes += self.links.fit_quickly(newcomers, [entry.serial for entry in gone])
        else:
            changes += self.links.fit(sticky=sticky)
        return changes

    def _set_order(self, rows: Ints) -> tuple[list[CoflowEntry], list[CoflowEntry]]:
        """Returns those that have come into the order, and those that have gone from it."""
        roster, unranked = self.ledger.roster, self._unranked()
        serials = roster.serials(rows)
        before, self.order = self.order, dict(zip(serials.tolist(), roster.entries(rows), strict=True))
        newcomers, gone = [entry for entry in unranked if entry.serial in self.order], []
        if len(before) + len(newcomers) > len(rows):
            gone = [entry for entry in before.values() if entry.serial not in self.order]
        for entry in (*newcomers, *gone):
            entry.ranked = entry.serial in self.order
        self.links.set_order(self.order, serials, roster.uses(rows))
        return newcomers, gone

    def backlog(self, entries: Sequence[CoflowEntry], now: float, phi: Phi) -> scheduling.Backlog:
        """What `entries` have left at `now`, or at their first start."""
        return backlog_of(self.ledger, self.beliefs, self.ledger.roster.rows(entries), now, phi).backlog

    def sharers(self, flow: FlowEntry) -> list[FlowEntry]:
        """The unfinished flows in the order that have brought this flow's match, oldest first."""
        brought = self.ledger.by_match.get(flow.match, ()) if flow.match else ()
        return [one for one in brought if not one.done and one.serial in self.order]

    def owner(self, flow: FlowEntry) -> FlowEntry:
        """The flow whose rule takes this one's packets: a switch holds only one rule for a match."""
        return next(iter(self.sharers(flow)), flow) if flow.match else flow

    def classes_of(self, flow: FlowEntry) -> tuple[int, int]:
        """Its ingress and egress class, or zeros if it has no rule."""
        if flow.done or flow.serial not in self.order or (flow.match and self.owner(flow) is not flow):
            return 0, 0
        ingress, egress = flow.links
        classes, last = self.links.classes, self.links.last
        return classes[ingress].get(flow.serial, last), classes[egress].get(flow.serial, last)

    def _rule(self, flow: FlowEntry) -> Rule | None:
        classes = self.classes_of(flow)
        if not classes[0]:
            return None
        return flow_rule(self.layout, flow.cookie, flow.src, flow.dst, flow.id, *classes, flow.match)

    def affected(self, changes: Changes) -> set[FlowEntry]:
        """A flow that comes or goes may take a rule from another with its match, or leave it one."""
        return changes.touched.union(*(self.sharers(flow) for flow in changes.touched if flow.match))

    def classes_by_id(self, flows: Iterable[FlowEntry]) -> dict[FlowId, tuple[int, int]]:
        holders = self.ledger.flows  # an id that has been given again is its new flow's
        return {flow.id: self.classes_of(holders.get(flow.id, flow)) for flow in flows}

    def all_classes(self) -> dict[FlowId, tuple[int, int]]:
        """Those of every live flow, and of the coflows that ended last."""
        ended = self.ledger.ended.values()
        latest = max((entry.ended or 0.0 for entry in ended), default=None)
        last_ended = [flow for entry in ended if entry.ended == latest for flow in entry.flows]
        return self.classes_by_id([*last_ended, *self.ledger.flows.values()])

    def hand_out_rules(self, flows: set[FlowEntry]) -> dict[int, Rule | None]:
        """By cookie, and None for no rule. A flow that loses its rule to another will count afresh."""
        for flow in flows:
            if flow.match and self.owner(flow) is not flow:
                flow.restart_counter()
        return {flow.cookie: self._rule(flow) for flow in flows}

    def table(self) -> dict[int, Rule]:
        """Every rule that the switch should have."""
        rules = [self._rule(flow) for entry in self.order.values() for flow in entry.flows]
        return {rule.cookie: rule for rule in forwarding_rules(self.layout) + rules if rule}
