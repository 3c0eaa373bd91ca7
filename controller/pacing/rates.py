"""Rate schedulers: what each flow has left, the rates that follow from it, and the pacer that sets them."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable

from ... import scheduler as scheduling
from ..plan.backlogs import Paced, backlog_of
from ..plan.entries import CoflowEntry, FlowEntry, FlowId
from ..plan.lead import MIN_LEAD_S
from ..plan.planner import Planner
from ..schema.fabric_file import Layout
from ..schema.replies import Match, Policy
from .pacer import Pacer

PERIOD_S = 0.1
AHEAD_S = 0.005  # about the time that new rates take to reach the queues
_STARVED_BYTES_PER_S = 10_000
BELIEF_S = 0.025  # the least that rates hold for a belief's sake
_REST_S, _REST_PACKETS = 0.25, 8  # a flow that leaves its share unused for so long and so many gives it up


class RateControl:
    """Progress is read from the pacer's queues, which are exact, and not from flow counters, which lag.

    These schedulers end many flows at once, and their links would stand idle while the reports came in.
    So a flow's share passes on as its last bytes leave its queue, and until it ends it is unpaced.
    One that outruns its size is paced again. Where a size is not trusted, the share passes on at the flow's
    end, or while it has nothing to send.
    """

    def __init__(self, layout: Layout) -> None:
        self.searches: deque[Callable[[], None]] = deque(maxlen=1)  # the latest that the scheduler wants made
        self._pacer = Pacer(layout)
        self._session: scheduling.RateSession | None = None
        self._latest: scheduling.RateSession | None = None  # kept beyond its busy period, for its notes
        self._policy: Policy | None = None  # that the session was made for
        self._next_start = math.inf  # of the coflows that have their rules and no rates yet
        self._rates: dict[FlowEntry, float] = {}  # of the running flows that have bytes left
        self._left: dict[FlowEntry, float] = {}  # of all running flows
        self._to_pace: dict[FlowEntry, float] = {}  # what each had sent when it got its queue
        self._sent: dict[FlowEntry, float] = {}  # of all running flows
        self._used_at: dict[FlowEntry, float] = {}  # when each last sent, or had no share to send with
        self._running: list[CoflowEntry] = []
        self._applied: dict[tuple[int, FlowId], float] | None = {}  # None after a failure
        self._matches: dict[FlowId, Match | None] = {}  # as last applied
        self._told: dict[FlowId, int] = {}  # the rates that `take_changes` has given out
        self._lapses_at = math.inf  # when the scheduler wants to be asked again
        self._stepped_at = self._allocated_at = self._origin = 0.0

    def close(self) -> None:
        self._pacer.close()

    @property
    def notes(self) -> list[str]:
        return [str(note) for note in getattr(self._latest, "notes", ())]

    def holds(self, flow: FlowEntry) -> bool:
        """Whether the flow is paced too slowly to show in the counters."""
        return self._rates.get(flow, math.inf) < _STARVED_BYTES_PER_S

    def take_changes(self) -> dict[FlowId, int | None]:
        """The rates that were applied since the last call. None is no longer paced."""
        if self._applied is None:
            return {}
        rates = {id: round(rate) for (_, id), rate in self._applied.items() if rate < math.inf}
        told, self._told = self._told, rates
        return {id: rates.get(id) for id in {**told, **rates} if rates.get(id) != told.get(id)}

    def next_step(self, planner: Planner) -> float:
        if planner.kind != "rates" or not planner.order:
            return math.inf
        end = min((self._left[flow] / rate for flow, rate in self._rates.items() if rate), default=math.inf)
        wait = min(end - AHEAD_S / 2, self._lapses_at - self._stepped_at)
        longest = PERIOD_S if all(self._left.values()) else BELIEF_S  # an unpaced flow may be going on
        step = self._stepped_at + min(max(wait, AHEAD_S), longest)
        return min(step, self._next_start - MIN_LEAD_S)

    def step(self, planner: Planner, now: float) -> bool:
        """Set the rates for `now`, and say whether those of running flows changed."""
        self._stepped_at, before = now, self._rates
        live = list(planner.ledger.live.values()) if planner.kind == "rates" else []
        known = self._to_pace if self._applied is not None else {}  # a pacer that failed counts from 0
        self._to_pace = {flow: known.get(flow, flow.sent) for entry in live for flow in entry.unfinished()}
        # On an idle switch the next batch is ranked early, so its rates are in place when it starts.
        # Any other coflow may get its rules well ahead, but a share that it got then would go unused.
        ranked = [entry for entry in live if entry.ranked]
        last = max(now + MIN_LEAD_S, min((entry.start for entry in ranked), default=now))
        running = sorted((entry for entry in ranked if entry.start <= last), key=lambda entry: entry.clock)
        self._next_start = min((entry.start for entry in ranked if entry.start > last), default=math.inf)
        self._see_off(planner)
        self._running = running
        # A busy period starts afresh, but a job lasts through the pauses between its stages.
        if not (planner.is_by_job or any(flow in self._left for entry in running for flow in entry.flows)):
            self._session = None
        self._read(planner, now)
        is_event_driven = scheduling.get_scheduler(planner.policy.scheduler).event_driven
        is_stale = now >= self._lapses_at or (not is_event_driven and now >= self._allocated_at + PERIOD_S)
        sending = {flow for flow, left in self._left.items() if left}
        is_stale |= planner.beliefs.has_news
        if sending != self._rates.keys() or planner.policy != self._policy or is_stale:
            self._rates, self._lapses_at = {}, math.inf  # for `next_step`, should the scheduler fail
            self._rates = self._allocate(planner, running, now)
            self._allocated_at = now
        # A pending flow's queue is made ready now, as that takes longer than setting its rate.
        wanted = {(flow.src, flow.id): self._rates.get(flow, math.inf) for flow in self._to_pace}
        matches = {f.id: f.match if planner.classes_of(f)[0] else None for f in self._to_pace if f.match}
        if wanted != self._applied or matches != self._matches:
            self._applied = None
            self._pacer.apply(wanted, matches)
            self._applied, self._matches = wanted, matches
        return self._rates != before

    def _see_off(self, planner: Planner) -> None:
        if callable(ended := getattr(self._session, "ended", None)):
            finished = [entry for entry in self._running if entry.outcome == "finished"]
            self._running = []  # so that a session that fails is not told twice
            for entry in finished:
                ended(str(entry.serial), sum(planner.beliefs.sent(entry, flow, None) for flow in entry.flows))

    def _read(self, planner: Planner, now: float) -> None:
        sent, used_at = {}, {}
        for entry in self._running:
            for flow in entry.unfinished():
                is_paused = self._rates.get(flow) == 0 and flow in self._sent  # so spare the reading
                if is_paused:
                    sent[flow] = self._sent[flow]
                else:
                    sent[flow] = self._to_pace[flow] + self._pacer.released(flow.src, flow.id)
                    planner.note_sent(flow, sent[flow])
                is_still = sent[flow] == self._sent.get(flow) and not is_paused
                used_at[flow] = self._used_at[flow] if is_still else max(now, entry.start)
        self._sent, self._used_at = sent, used_at
        self._left = {
            flow: self._bytes_left(planner, entry, flow, now)
            for entry in self._running
            for flow in entry.unfinished()
        }

    def _bytes_left(self, planner: Planner, entry: CoflowEntry, flow: FlowEntry, now: float) -> float:
        """0 for a flow that gets no share, and `inf` where the bytes left are a matter of belief."""
        rate, was_over = self._rates.get(flow, 0.0), self._left.get(flow) == 0
        if flow.size is not None and planner.beliefs.trusts(entry, flow):
            left = flow.size - self._sent[flow]
            return left if left > rate * AHEAD_S and not was_over else 0.0
        still_s = now - self._used_at[flow]
        is_resting = still_s > _REST_S and (was_over or still_s * rate > _REST_PACKETS * planner.layout.mss)
        return 0.0 if is_resting else math.inf

    def _allocate(self, planner: Planner, running: list[CoflowEntry], now: float) -> dict[FlowEntry, float]:
        policy = planner.policy
        if self._policy != policy:
            # A session that takes no aim keeps what it remembers through a change of phi or the target.
            old = self._policy
            is_same = old and (old.scheduler, old.options) == (policy.scheduler, policy.options)
            if not is_same or hasattr(self._session, "aim"):
                self._session = self._latest = None
            self._policy = policy
        sending = [entry for entry in running if any(self._left.get(flow) for flow in entry.flows)]
        if not sending:
            if planner.kind == "rates":
                planner.beliefs.hold([], None)
            return {}
        if not self._session:
            self._session = self._latest = scheduling.rate_session(
                policy.scheduler,
                planner.ledger.fabric,
                options=policy.options,
                slowdown=policy.slowdown,
                allocation="fair",
                live=True,
            )
            self._origin = min(entry.start for entry in running)  # a session needs one clock throughout
        if callable(aim := getattr(self._session, "aim", None)):
            aim(scheduling.Aim(planner.running.at(now), "fair", True, self.searches.append))  # a peak moves
        rows = planner.ledger.roster.rows(sending)
        paced = Paced(self._sent, self._left, self._origin)
        backlog, believed, belief = backlog_of(planner.ledger, planner.beliefs, rows, now, policy.phi, paced)
        planner.beliefs.hold(believed, belief)
        ids = [str(entry.serial) for entry in sending]  # a user's id can come back as another coflow
        flows = (flow for entry in sending for flow in entry.unfinished())
        rate = self._session.rates(ids, backlog)
        rates = {flow: one for flow, one in zip(flows, rate.tolist(), strict=True) if self._left[flow]}
        begins = max(now, min(entry.start for entry in sending))
        self._lapses_at = begins + getattr(self._session, "rates_last_s", math.inf)
        if belief and planner.beliefs.can_lapse:
            left = backlog.flow_arrays()[3]
            sends = (rate > 0) & (left > 0)
            seconds = float((left[sends] / rate[sends]).min(initial=math.inf))
            self._lapses_at = min(self._lapses_at, begins + max(seconds, BELIEF_S))
        return rates
