"""What the controller believes of sizes that it cannot take as declared, and when that goes out of date."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ... import scheduler as scheduling
from ...scheduler.model.belief import Belief, Believer, ends_to_learn_from
from ...scheduler.model.progress import Progress
from ...scheduler.support.arrays import Ints, Mask
from ...scheduler.support.errors import InputError
from ...scheduler.support.jit import eagerly
from ..schema.replies import Policy
from .entries import CoflowEntry, FlowEntry, FlowId
from .ledger import Ledger

_LATELY_S = 0.5


class _Quota(NamedTuple):
    """An order lapses when a coflow has sent this many bytes in all, or this many of its flows have ended."""

    sent: float
    ended: float
    bytes_per_s: float  # at which it sends, if it has its links to itself


class Beliefs:
    """Those of one policy. While its `doubt` is 0, a coflow is taken at its word until it outruns that."""

    def __init__(self, ledger: Ledger, policy: Policy) -> None:
        self._ledger, self.doubt, self.can_lapse = ledger, 0.0, False
        with suppress(InputError):  # a stored policy's plug-in may be gone, and is about to be replaced
            scheduler = scheduling.get_scheduler(policy.scheduler)
            self.doubt = scheduler.doubt(policy.options)
            self.can_lapse = scheduler.kind != "none" and scheduler.sizes != "unused"
        self.believer = Believer(self.doubt)
        self.has_news = False  # that the order has yet to hear
        self._quotas: dict[CoflowEntry, _Quota] = {}
        self._untold: dict[FlowId, int] = {}

    @property
    def experience(self) -> list[list[float]]:
        """What the coflows that have ended have shown, for the store."""
        return [self.believer.declared.sums.tolist(), self.believer.unknown.sums.tolist()]

    def restore(self, experience: Sequence[Sequence[float]]) -> None:
        self.believer.declared.sums[:], self.believer.unknown.sums[:] = experience

    @property
    def are_in_use(self) -> bool:
        return bool(self.doubt or self._ledger.roster.inexact)

    def trusts(self, entry: CoflowEntry, flow: FlowEntry) -> bool:
        return not (self.doubt or entry.has_outrun or flow.size is None)

    def needed_for(self, rows: Ints) -> Mask:
        """For which of these rows of the roster the declared sizes will not do."""
        return np.ones(len(rows), bool) if self.doubt else self._ledger.roster.in_inexact_jobs(rows)

    def sent(self, entry: CoflowEntry, flow: FlowEntry, paced: Mapping[FlowEntry, float] | None) -> float:
        """The bytes that have got through. Those of a flow that is trusted never pass its size."""
        layout = self._ledger.layout
        if flow.done and flow.total is not None:
            return flow.total
        sent = flow.sent if flow.done else paced[flow] if paced else flow.delivered(layout.window_bytes)
        if flow.size is None or not self.trusts(entry, flow):
            return sent
        return flow.size if flow.done else min(sent, max(flow.size - layout.mss, 0.0))

    def progress(
        self, entries: Sequence[CoflowEntry], paced: Mapping[FlowEntry, float] | None = None
    ) -> Progress:
        """`paced` has the bytes that each live flow has sent, in place of the counters."""
        flows = [
            (flow.src, flow.dst, flow.size, self.sent(entry, flow, paced), flow.done)
            for entry in entries
            for flow in entry.flows
        ]
        offsets = np.cumsum([0, *(len(entry.flows) for entry in entries)])
        return Progress(offsets, *np.array(flows, np.float64).reshape(-1, 5).T)  # None becomes NaN

    def hold(self, entries: Sequence[CoflowEntry], belief: Belief | None) -> None:
        """The order or the rates now rest on this belief about these coflows."""
        self.has_news, self._quotas = False, {}
        if not (belief and self.can_lapse):
            return
        seen, capacity = belief.progress, self._ledger.fabric.capacity
        quota, seconds = belief.quota(), (belief.load(len(capacity)) / capacity).max(axis=1)
        ended = ends_to_learn_from(seen.by_coflow(seen.has_ended).astype(np.int64))
        columns = seen.by_coflow(seen.sent) + quota, np.where(self.doubt, ended, np.inf), quota / seconds
        rows = np.column_stack((belief.volume, belief.isolation(capacity), *columns)).tolist()
        for entry, (volume, isolation, *terms) in zip(entries, rows, strict=True):
            if not entry.believed or round(entry.believed[0]) != round(volume):
                self._untold[entry.flows[0].id] = round(volume)
            entry.believed, self._quotas[entry] = (volume, isolation), _Quota(*terms)

    def take_changes(self) -> dict[FlowId, int]:
        """The volumes that have been believed since the last call, each by its coflow's first flow."""
        untold, self._untold = self._untold, {}
        return untold

    def last_s(self, now: float) -> float:
        """How long the order is sure to hold, by the latest counters. It has lapsed if this is 0."""
        if self.has_news:
            return 0.0
        seconds = math.inf
        for entry, quota in self._quotas.items():
            left = quota.sent - sum(self.sent(entry, flow, None) for flow in entry.flows)
            if left <= 0 or entry.alive_at > now - _LATELY_S:
                seconds = min(seconds, max(left, 0.0) / quota.bytes_per_s)
        return seconds

    def note_flow_ended(self, entry: CoflowEntry) -> None:
        if self.doubt and (quota := self._quotas.get(entry)):
            self.has_news |= sum(flow.done for flow in entry.flows) >= quota.ended

    def note_left(self, entry: CoflowEntry) -> None:
        """Only a coflow that has finished shows its size."""
        self._quotas.pop(entry, None)
        if entry.outcome == "finished" and (self.doubt or not entry.has_sizes):
            self.believer.note_ended(self.progress([entry]))
            self.has_news |= bool(self.doubt)


def warm_up(scheduler: str) -> None:
    """Compile the beliefs, if this scheduler is one for sizes that are wrong or absent."""
    if scheduling.get_scheduler(scheduler).sizes != "needed":
        ports, ones = np.zeros(2, np.int64), np.ones(2)
        progress = Progress(np.array([0, 2]), ports, ports, ones, ones, np.array([True, False]))
        with eagerly():
            Believer(1.0).believe(progress).load(2)
