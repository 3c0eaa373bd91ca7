"""Admission at registration, which may come long before a coflow's start.

A coflow is judged at its start, against a forecast of what the others will have left by then. The forecast
takes each link alone, as the judgement itself does, and serves the earliest deadline first.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from functools import partial

import numpy as np

from ... import scheduler as scheduling
from ...scheduler.model.backlog import Backlog, Flows
from ...scheduler.support.arrays import Floats, Ints, Mask
from ..schema.bodies import NewCoflow
from ..schema.errors import invalid
from ..schema.replies import Policy
from .entries import CoflowEntry
from .planner import Planner


def is_needed(policy: Policy, coflows: Iterable[NewCoflow | CoflowEntry]) -> bool:
    has_deadlines = any(coflow.deadline is not None for coflow in coflows)
    return has_deadlines and scheduling.get_scheduler(policy.scheduler).admit is not None


def check_starts(policy: Policy, bodies: Iterable[NewCoflow], *, batch: bool) -> None:
    for index, body in enumerate(bodies):
        if body.start == "later" and is_needed(policy, [body]):
            reason = f"{policy.scheduler} judges a deadline at registration, so it needs the start too"
            raise invalid(f"[{index}].start" if batch else "start", reason)


class Hearing:
    """A copy of what it takes to judge some new coflows, so that the plan can change while they are judged.

    The verdict holds as long as no other coflow with a deadline is admitted: all else only frees room.
    """

    def __init__(self, planner: Planner, fresh: Collection[CoflowEntry], now: float) -> None:
        """`fresh` are in the ledger already, or else drafts."""
        ledger, self._policy = planner.ledger, planner.policy
        drafts = [entry for entry in fresh if entry.has_start and entry.serial not in ledger.live]
        live = (entry for entry in ledger.live.values() if entry.has_start)
        entries = sorted((*live, *drafts), key=lambda entry: entry.start)
        with ledger.roster.lent_to(drafts):
            self._backlog = planner.backlog(entries, now, self._policy.phi)
        self._ids, self._fresh = [entry.id for entry in entries], {entry.id for entry in fresh}
        self.rejected: set[str] = set()

    def covers(self, policy: Policy, fresh: Iterable[CoflowEntry]) -> bool:
        return policy is self._policy and all(entry.id in self._fresh for entry in fresh)

    def judge(self) -> Hearing:
        """Fill `rejected` with ids. This asks the scheduler once for each different start."""
        policy, forecast = self._policy, _Forecast(self._backlog)
        is_new = np.array([id in self._fresh for id in self._ids])
        is_admitted = ~is_new
        last = forecast.start[is_new & np.isfinite(forecast.due)].max()
        for start in np.unique(forecast.start[forecast.start <= last]).tolist():
            forecast.advance(start, is_admitted)
            if (arriving := is_new & (forecast.start == start)).any():
                rows = forecast.rivals(is_admitted | arriving)
                is_admitted[rows] = scheduling.admit(
                    forecast.backlog(rows), policy.scheduler, arriving[rows], options=policy.options
                )
        self.rejected = {self._ids[j] for j in np.flatnonzero(~is_admitted & (forecast.start <= last))}
        return self


def rejects(
    planner: Planner, fresh: Collection[CoflowEntry], now: float, heard: Hearing | None = None
) -> list[CoflowEntry]:
    """Those of `fresh`, which are in the ledger already, that the scheduler does not admit."""
    if not is_needed(planner.policy, fresh):
        return []
    if not (heard and heard.covers(planner.policy, fresh)):
        heard = Hearing(planner, fresh, now).judge()
    return sorted((entry for entry in fresh if entry.id in heard.rejected), key=lambda entry: entry.start)


class _Forecast:
    """The seconds that each coflow has left on each link at the time `now`. Rows are in order of start."""

    def __init__(self, live: Backlog) -> None:
        self._live, self.now = live, live.now
        self.start = np.maximum(live.release, live.now)
        self.due = live.release + (np.inf if live.allowed is None else live.allowed)
        self._seconds, self._is_unfinished = live.seconds.copy(), np.ones(len(live), bool)

    def advance(self, until: float, sends: Mask) -> None:
        """No coflow may start between now and `until`."""
        rows = np.flatnonzero(sends & self._is_unfinished & (self.start <= self.now))
        rows = rows[np.argsort(np.where(self.due[rows] < self.now, np.inf, self.due[rows]), kind="stable")]
        if until > self.now:
            before = self._seconds[rows]
            self._seconds[rows] = np.clip(np.cumsum(before, axis=0) - (until - self.now), 0.0, before)
            self._is_unfinished[rows] = self._seconds[rows].any(axis=1)
        self.now = until

    def rivals(self, among: Mask) -> Ints:
        """The coflows that are there now, and those that start before the links have fallen idle."""
        rows = np.flatnonzero(among & self._is_unfinished)
        busy_until = self.now + np.cumsum(self._seconds[rows], axis=0).max(axis=1)
        after_a_pause = np.flatnonzero(self.start[rows[1:]] > busy_until[:-1])
        return rows[: after_a_pause[0] + 1] if len(after_a_pause) else rows

    def backlog(self, rows: Ints) -> Backlog:
        """One that starts later counts as here now, with the same due time: it needs that room kept free."""
        live = self._live
        release = np.minimum(live.release[rows], self.now)
        allowed = np.inf if live.allowed is None else live.allowed[rows]
        return Backlog(
            live.capacity,
            self._seconds[rows] * live.capacity,
            release,
            live.isolation[rows],
            live.phi[rows],
            live.weight[rows],
            self.now,
            partial(self._flows, rows, self._seconds[rows]),
            allowed=allowed + (live.release[rows] - release),
            jobs=live.jobs and live.jobs.rows(rows),
            volume=None if live.volume is None else live.volume[rows],
            sent=None if live.sent is None else live.sent[rows],
        )

    def _flows(self, rows: Ints, seconds: Floats) -> Flows:
        """Each flow shrinks as its coflow's work on the slower of its two links has."""
        offsets, src, dst, left = self._live.flow_arrays()
        widths, before = np.diff(offsets)[rows], self._live.seconds[rows]
        kept = np.concatenate([np.arange(offsets[j], offsets[j + 1]) for j in rows])
        owner, share = np.repeat(np.arange(len(rows)), widths), seconds / np.where(before > 0, before, 1.0)
        shrunk = np.maximum(share[owner, src[kept]], share[owner, share.shape[1] // 2 + dst[kept]])
        return np.append(0, np.cumsum(widths)), src[kept], dst[kept], left[kept] * shrunk
