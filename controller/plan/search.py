"""A search for a better order than the quick one, and whether its result is worth a change of classes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ... import scheduler as scheduling
from ..schema.margin import USUAL_WINDOW_BYTES
from ..schema.replies import Policy
from .changes import Changes
from .entries import CoflowEntry
from .planner import Planner

Outcome = Literal["applied", "unchanged", "stale", "late", "failed"]

# Once traffic runs, a new order may cost this share of the time that the shortest coflow it moves has left.
WORTH_SHARE = 0.1
_SHARE_BEFORE_START = 0.8  # of the time until the rules must be sent; the rest is for a search that overruns
_LEAST_BUDGET_S = 0.001


@dataclass(frozen=True)
class Search:
    """A copy of all that the scheduler needs, so that it can run while the plan changes."""

    ordering: object  # the planner's mark for the quick order that this one would replace
    entries: list[CoflowEntry]
    backlog: scheduling.Backlog
    policy: Policy
    target: scheduling.Target
    budget_s: float
    began: float

    def run(self) -> list[CoflowEntry]:
        policy = self.policy
        options = {**policy.options, "time_budget": self.budget_s}
        ordering = scheduling.order_backlog(self.backlog, policy.scheduler, self.target, options=options)
        return [self.entries[index] for index in ordering.order.tolist()]


def begin(planner: Planner, now: float) -> Search:
    """The search gets no more time than would leave its result of use."""
    entries = sorted(planner.order.values(), key=lambda entry: (entry.clock, entry.serial))
    backlog = planner.backlog(entries, now, planner.policy.phi)
    flows, progress = backlog.flow_arrays(), backlog.progress and backlog.progress()
    useful_s = _SHARE_BEFORE_START * _time_in_hand(planner, now)
    if useful_s <= 0:
        useful_s = WORTH_SHARE / 2 * float(np.median(backlog.bottleneck))
    allowed_s = planner.policy.options.get("time_budget")
    if not isinstance(allowed_s, int | float):
        allowed_s = planner.budget_s
    budget_s = max(min(allowed_s, useful_s), _LEAST_BUDGET_S)
    frozen = replace(backlog, flows=lambda: flows, progress=(lambda: progress) if progress else None)
    return Search(planner.unsearched, entries, frozen, planner.policy, planner.running.at(now), budget_s, now)


def conclude(
    planner: Planner, search: Search, found: list[CoflowEntry] | Exception, now: float
) -> tuple[Outcome, Changes]:
    """Put the order that was `found` in place of the quick one, unless it is out of date or too late."""
    if planner.unsearched is not search.ordering:
        return "stale", Changes()
    planner.unsearched = None
    if isinstance(found, Exception):
        name = search.policy.scheduler
        planner.failure = f"the search of scheduler {name!r} failed ({found!r}): its quick order stands"
        return "failed", Changes()
    order = [entry for entry in found if entry.ranked]
    if order == list(planner.order.values()):
        return "unchanged", Changes()
    is_in_time = _time_in_hand(planner, now) >= 0
    if not is_in_time and not _is_worth_a_change(planner, search, order, now):
        return "late", Changes()
    return "applied", planner.install(planner.ledger.roster.rows(order), sticky=not is_in_time)


def _time_in_hand(planner: Planner, now: float) -> float:
    """The seconds until the last moment at which every rule could be changed before any coflow starts."""
    entries = planner.order.values()
    rules = sum(len(entry.flows) for entry in entries)
    return min(entry.start for entry in entries) - planner.lead.seconds(rules) - now


def _is_worth_a_change(planner: Planner, search: Search, order: list[CoflowEntry], now: float) -> bool:
    """The order was found for volumes that have since changed, and a flow that moves leaves its window
    in its old queue. Both must be short beside what the coflows that move have left."""
    queues: dict[int, list[CoflowEntry]] = {}
    for entry in order:
        for link in entry.on_link:
            queues.setdefault(link, []).append(entry)
    window, capacity = planner.layout.window_bytes or USUAL_WINDOW_BYTES, search.backlog.capacity
    moved: set[CoflowEntry] = set()
    drain_s = 0.0
    for link, queue in queues.items():
        before = planner.links.queues[link]
        here = [new for new, old in zip(queue, before, strict=True) if new.serial != old]
        queued = sum(min(window, flow.size or window) for entry in here for flow in entry.on_link[link])
        drain_s = max(drain_s, queued / capacity[link])
        moved.update(here)
    left_s = [s for entry, s in zip(search.entries, search.backlog.bottleneck, strict=True) if entry in moved]
    delay_s = max(now - max(search.began, min(entry.start for entry in order)), 0.0)
    return not moved or delay_s + drain_s <= WORTH_SHARE * min(left_s)
