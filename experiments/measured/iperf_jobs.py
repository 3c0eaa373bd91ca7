"""Simulated MapReduce jobs: each waits out its map phase, registers its coflow, shuffles, and reports."""

from __future__ import annotations

import queue
import secrets
import threading
import time
from collections.abc import Callable, Collection
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any, TypeVar

import numpy as np

from ...controller.client import ApiError, ApiUnavailable, Client
from ...controller.job_terms import terms_of
from ...controller.schema.limits import MAX_DEADLINE_S, MAX_ID_LENGTH
from ...controller.schema.replies import CoflowStatus, FlowStatus
from ...scheduler.model.workload import Workload
from ...scheduler.support.arrays import Floats, Ints, Mask
from ..testbed.agent_client import Conversation, ask
from ..testbed.batches import Batch, Batches
from ..testbed.messages import REPORT_LAG_SECONDS, Event, Shuffle, Transfer

# Links let a burst through, so a parent can end a little sooner than its isolation time allows.
_SOONER_SECONDS = 0.1
CONTROLLER_PATIENCE_SECONDS = 30  # long enough for the controller to be restarted

Reply = TypeVar("Reply")


@dataclass(frozen=True)
class Timings:
    """Per flow, in seconds on the workload's own clock, whose zero is the Unix time `origin`.

    The flows of a coflow that was rejected end at `inf`.
    """

    origin: float
    ended: Floats
    doubt: Floats  # how much too late `ended` may be, where the last segment was not seen
    tcp_port: Ints
    registered: Floats  # when the flow was given that port
    let_go: Floats  # its release, or when its job heard that its turn had come or its stage had started
    last_segment: Floats | None = None  # when it left the switch; NaN where it was not seen
    started: Floats | None = None  # only with jobs: when its stage was both due and started by the controller

    def cct(self, workload: Workload) -> Floats:
        """A stage's counts from when it was due, however late it started."""
        if not (jobs := workload.jobs):
            return np.maximum.reduceat(self.ended, workload.offsets[:-1]) - workload.release
        end = np.maximum.reduceat(np.where(workload.size > 0, self.ended, -np.inf), workload.offsets[:-1])
        ready = [end[list(rows)].max() if rows else workload.release[j] for j, rows in enumerate(jobs.after)]
        return end - (ready + jobs.compute)

    def with_releases(self, workload: Workload) -> Timings:
        """Each empty flow starts and ends at its coflow's release in `workload`, which is as it was run."""
        release, is_empty = workload.release[workload.owner], workload.size == 0
        times = {name: getattr(self, name) for name in ("ended", "let_go", "started")}
        return replace(self, **{name: np.where(is_empty, release, time) for name, time in times.items()})  # type: ignore[arg-type]

    def select(self, flows: Mask) -> Timings:
        columns = {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, **{name: column[flows] for name, column in columns.items()})  # type: ignore[arg-type]


def patiently(call: Callable[[], Reply], stop: threading.Event | None = None) -> Reply:
    """Call the controller, and keep trying while it or its switch is away."""
    deadline = time.monotonic() + CONTROLLER_PATIENCE_SECONDS
    stop = stop or threading.Event()
    while True:
        try:
            return call()
        except (ApiUnavailable, ApiError) as error:
            is_passing = not isinstance(error, ApiError) or error.status >= 500
            if not is_passing or time.monotonic() > deadline or stop.wait(0.1):
                raise


def _queues(flow: FlowStatus) -> list[tuple[str, int]]:
    """The two queues of a flow, each as its link and its class."""
    return [(f"ingress {flow.src}", flow.ingress_class), (f"egress {flow.dst}", flow.egress_class)]


def _places(batch: list[CoflowStatus]) -> dict[tuple[str, int], int]:
    """How many of the batch's queues come before each on its link. Classes have gaps, so they do not say."""
    queues = sorted({queue for coflow in batch for flow in coflow.flows for queue in _queues(flow)})
    by_link = groupby(queues, key=lambda queue: queue[0])
    return {queue: place for _, on_link in by_link for place, queue in enumerate(on_link)}


class Jobs:
    """The coflows of a workload, with whole-byte sizes, as jobs on the testbed at `api`.

    Coflows with one release time are registered as one batch. With `skip_wait`, the first batch starts
    as soon as it is ready, whatever its release time. Stages that wait for others are registered with no
    start, and their senders are held until the parents' flows have arrived and the computing is over.

    Senders wake one after another, best class first. Within a class the shorter coflow, which a late start
    would hurt more, goes first. Where no queue restores the order, that head start lasts and would be a
    scheduler of its own, so `unscheduled` keeps the file's order.

    The controller is told the declared sizes, and hears of a flow's true one only as it ends.

    `remedies` names what the jobs take of the controller's advice: `turns`, `windows` or both.
    """

    def __init__(
        self,
        api: str,
        workload: Workload,
        *,
        skip_wait: bool = False,
        unscheduled: bool = False,
        remedies: Collection[str] = (),
    ) -> None:
        self._remedies = remedies
        self._api, self._workload, self._unscheduled = api, workload, unscheduled
        self._client = Client(api)
        self._batches = Batches(workload)
        first = self._batches.next_at or 0.0
        self._head_start = -first if skip_wait else max(-first, 0.0)
        self._ended = workload.as_run(workload.isolation).release[workload.owner]
        self._started, self._let_go = self._ended.copy(), self._ended.copy()
        self._last_segment = np.full(len(workload.size), np.nan)
        self._flows: dict[int, FlowStatus] = {}  # by row
        self._doubt, self._registered = np.zeros((2, len(workload.size)))
        self._received, self._tcp_port = np.zeros((2, len(workload.size)), dtype=np.int64)
        self._known_as: dict[int, CoflowStatus] = {}
        self._said_to_have_ended: set[int] = set()  # by the start of a stage that follows
        self._conversations: set[Conversation] = set()
        self._ends: queue.SimpleQueue[int | None] = queue.SimpleQueue()
        self._stop = threading.Event()

    def run(self, *, on_progress: Callable[[float], None] | None = None) -> Timings:
        """`on_progress` is given the share of bytes delivered."""
        self._origin = time.time() + float(self._head_start)
        self._terms = terms_of(self._workload, self._origin)
        with self._client, ThreadPoolExecutor(3 * len(self._batches.all) + 1) as pool:
            reporter = pool.submit(self._report_ends)
            shuffles: set[Future[None]] = set()
            try:
                while (at := self._batches.next_at) is not None:
                    self._wait(shuffles, reporter, self._origin + at, on_progress)
                    if (batch := self._batches.take(self._now())) and (rows := self._register(batch)):
                        shuffles.add(pool.submit(self._shuffle, pool, batch, rows))
                self._wait(shuffles, reporter, None, on_progress)
                self._ends.put(None)
                reporter.result()
            except BaseException:
                self._abandon()
                raise
        return Timings(
            self._origin,
            self._ended,
            self._doubt,
            self._tcp_port,
            self._registered,
            self._let_go,
            self._last_segment,
            self._started if self._workload.jobs else None,
        )

    def _now(self) -> float:
        return time.time() - self._origin

    def _wait(
        self,
        shuffles: set[Future[None]],
        reporter: Future[None],
        until: float | None,
        on_progress: Callable[[float], None] | None,
    ) -> None:
        """Until a Unix time, or else until all shuffles have ended. Raises what any of them raised."""
        while shuffles if until is None else time.time() < until:
            step = 0.25 if until is None else min(0.25, until - time.time())
            for future in wait(shuffles or {reporter}, max(step, 0), FIRST_EXCEPTION).done:
                future.result()
                shuffles.discard(future)
            if reporter.done():
                reporter.result()
            if on_progress:
                size = self._workload.size
                on_progress(float(np.where(np.isinf(self._ended), size, self._received).sum() / size.sum()))

    def _register(self, batch: Batch) -> list[int]:
        """The rows of the flows to send, in their order of waking. A rejected coflow has none."""
        bodies = [self._body(index, batch) for index in batch.coflows]
        try:
            replies = patiently(lambda: self._client.register(bodies))
        except ApiError as error:
            if error.status != 409:
                raise
            suffix = f"~{secrets.token_hex(2)}"  # another job has one of these ids
            for body in bodies:
                body["id"] = body["id"][: MAX_ID_LENGTH - len(suffix)] + suffix
            replies = patiently(lambda: self._client.register(bodies))
        for index, reply in zip(batch.coflows, replies, strict=True):
            rows = slice(*self._workload.offsets[index : index + 2])
            if reply.admitted:
                self._tcp_port[rows] = [flow.tcp_port for flow in reply.flows]
                self._registered[rows] = self._now()
            else:
                self._ended[rows] = np.inf
        return self._take_up(batch, replies)

    def _body(self, index: int, batch: Batch) -> dict[str, Any]:
        coflow = self._workload.coflow(index)
        sizes = zip(coflow.flows, coflow.declared or [flow.size for flow in coflow.flows], strict=True)
        return {
            "id": coflow.id,
            "weight": coflow.weight,
            "start": "later" if batch.parents else self._origin + batch.release,
            **({} if coflow.deadline is None else {"deadline": min(coflow.deadline, MAX_DEADLINE_S)}),
            **({"job": asdict(self._terms[index])} if self._terms else {}),
            "flows": [{"src": flow.src, "dst": flow.dst, "size": size and int(size)} for flow, size in sizes],
        }

    def _take_up(self, batch: Batch, replies: list[CoflowStatus]) -> list[int]:
        """Note what the controller says of a batch, and list its flows' rows with the best class first."""
        admitted = {j: reply for j, reply in zip(batch.coflows, replies, strict=True) if reply.admitted}
        queued, place = [], _places(list(admitted.values()))
        self._known_as.update(admitted)
        for index, reply in admitted.items():
            length = 0.0 if self._unscheduled else reply.isolation or 0.0
            for row, flow in enumerate(reply.flows, int(self._workload.offsets[index])):
                if self._workload.size[row]:
                    self._flows[row] = flow
                    queued.append((max(place[queue] for queue in _queues(flow)), length, row))
        return [row for *_, row in sorted(queued)]

    def _request(self, batch: Batch, rows: list[int]) -> Shuffle:
        waits = bool(batch.parents)
        transfers = [
            Transfer(
                src=flow.src,
                dst=flow.dst,
                tcp_port=flow.tcp_port,
                size=int(self._workload.size[row]),
                window=flow.window if "windows" in self._remedies else 0,
                held=waits or self._takes_its_turn(flow),
            )
            for row, flow in zip(rows, map(self._flows.__getitem__, rows), strict=True)
        ]
        start = self._origin + batch.release - _SOONER_SECONDS * waits
        return Shuffle(
            start=start, transfers=transfers, waits=waits, is_awaited=self._batches.is_awaited(batch)
        )

    def _takes_its_turn(self, flow: FlowStatus) -> bool:
        return flow.held and "turns" in self._remedies

    def _start(self, batch: Batch) -> list[int]:
        """Wait until these stages are due and have their rules. Lists their flows, as `_register` does."""
        batch.is_due.wait()
        if self._stop.is_set():
            return []
        stages, parents = ([self._known_as[j] for j in rows] for rows in (batch.coflows, batch.parents))
        self._said_to_have_ended.update(batch.parents)
        start = partial(self._client.start, stages, at=self._origin + batch.release, ended=parents)
        rows = self._take_up(batch, patiently(start, self._stop))
        self._stop.wait(batch.release - self._now())
        self._started[rows] = self._let_go[rows] = self._now()
        return rows

    def _open_gates(self, agent: Conversation, batch: Batch, rows: list[int]) -> None:
        index_of = {row: index for index, row in enumerate(rows)}
        try:
            if batch.parents:
                rows = self._start(batch)
                if free := [row for row in rows if not self._takes_its_turn(self._flows[row])]:
                    agent.say("\n".join(str(index_of[row]) for row in free))
            held = {self._flows[row]: row for row in rows if self._takes_its_turn(self._flows[row])}
            while held and not self._stop.is_set():
                for flow in patiently(lambda: self._client.turns(list(held)), self._stop):
                    row = held.pop(flow)
                    self._let_go[row] = max(self._let_go[row], self._now())
                    agent.say(str(index_of[row]))
        except Exception as error:
            agent.hang_up(because=error)

    def _end_the_empty(self, batch: Batch) -> None:
        """A flow that declared a size, or none, and has nothing to send ends as its coflow starts."""
        offsets, size = self._workload.offsets, self._workload.size
        flows = (
            enumerate(self._known_as[j].flows, int(offsets[j])) for j in batch.coflows if j in self._known_as
        )
        if rows := [row for own in flows for row, flow in own if flow.size != 0 and not size[row]]:
            batch.is_due.wait()
            self._stop.wait(batch.release - self._now())
            for row in rows:
                self._ends.put(row)

    def _shuffle(self, pool: ThreadPoolExecutor, batch: Batch, flows: list[int]) -> None:
        request = self._request(batch, flows)
        if self._workload.declared is not None:
            pool.submit(self._end_the_empty, batch)
        with ask(self._api, request) as agent:
            self._conversations.add(agent)
            if any(transfer.held for transfer in request.transfers):
                agent.hear()
                pool.submit(self._open_gates, agent, batch, flows)
            unreported, announced = len(flows), set()
            while unreported and not self._stop.is_set():
                event = Event.model_validate_json(agent.hear())
                row = flows[event.transfer]
                if row not in announced:
                    announced.add(row)
                    self._batches.arrive(int(self._workload.owner[row]), event.ended - self._origin)
                    self._ends.put(row)
                if event.kind == "reported":
                    unreported -= 1
                    self._ended[row] = event.ended - self._origin
                    self._doubt[row] = REPORT_LAG_SECONDS * event.timed_by_report
                    self._last_segment[row] = (event.last_segment or np.nan) - self._origin
                    self._received[row] = event.received
            self._conversations.discard(agent)

    def _report_ends(self) -> None:
        while (row := self._ends.get()) is not None and not self._stop.is_set():
            index = int(self._workload.owner[row])
            if index in self._said_to_have_ended:
                continue
            number = row - int(self._workload.offsets[index])
            coflow = self._known_as[index]
            report = partial(self._client.flow_done, coflow.id, number, serial=coflow.serial)
            patiently(partial(report, sent=self._workload.size[row]), self._stop)

    def _abandon(self) -> None:
        """End the traffic, and take back what the controller would otherwise keep until it expired."""
        self._stop.set()
        self._ends.put(None)
        for batch in self._batches.all:
            batch.is_due.set()
        for agent in list(self._conversations):
            agent.hang_up()
        delivered = np.bincount(self._workload.owner, self._received, len(self._workload))
        with suppress(ApiUnavailable), Client(self._api, timeout=1) as client:
            for index, coflow in list(self._known_as.items()):
                if delivered[index] < self._workload.volume[index]:
                    with suppress(ApiError):
                        client.withdraw(coflow.id, serial=coflow.serial)
