"""Simulated MapReduce jobs: each waits out its map phase, registers its coflow, shuffles, and reports."""

from __future__ import annotations

import queue
import secrets
import threading
import time
from collections.abc import Callable, Collection
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import TypeVar

import numpy as np

from ...controller.client import ApiError, ApiUnavailable, Client
from ...controller.schema.limits import MAX_DEADLINE_S, MAX_ID_LENGTH
from ...controller.schema.replies import CoflowStatus, FlowStatus
from ...scheduler.model.workload import Workload
from ...scheduler.support.arrays import Floats, Ints, Mask
from ..testbed.agent_client import Conversation, ask
from ..testbed.messages import MAX_LIVE_FLOWS, REPORT_LAG_SECONDS, Event, Shuffle, Transfer

# A job registers and connects ahead of its release, so that its clock starts with its first byte.
LEAD_SECONDS = 0.6
LEAD_SECONDS_PER_FLOW = 0.008  # to start one iperf
_PORTS_THAT_DOUBLE_IT = 100  # a wide switch leaves less of the machine to start them on
# Once traffic runs on a wide switch, an iperf takes up to five times as long to start, and delays the
# controller. A sender that then connects after its rule is in place can starve in its handshake.
_WIDE_PORTS = 50
_LONGEST_SLEEP_SECONDS = 600  # of a sender that waits for its start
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
    let_go: Floats  # its release, or when its job heard that its turn had come
    last_segment: Floats | None = None  # when it left the switch; NaN where it was not seen

    def cct(self, workload: Workload) -> Floats:
        return np.maximum.reduceat(self.ended, workload.offsets[:-1]) - workload.release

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


def _all_connect_first(workload: Workload) -> bool:
    """Whether every sender is started before the first release, and not each just before its own."""
    fits = len(workload.size) <= MAX_LIVE_FLOWS and np.ptp(workload.release) <= _LONGEST_SLEEP_SECONDS
    return bool(fits and workload.fabric.ports > _WIDE_PORTS)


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
    as soon as it is ready, whatever its release time.

    Senders wake one after another, best class first. Within a class the shorter coflow, which a late start
    would hurt more, goes first. Where no queue restores the order, that head start lasts and would be a
    scheduler of its own, so `unscheduled` keeps the file's order.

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
        self._releases = np.unique(workload.release)
        self._batches = [np.flatnonzero(workload.release == release) for release in self._releases]
        self._prepare_at = self._releases.copy()
        latest = self._releases[0] - LEAD_SECONDS if _all_connect_first(workload) else np.inf
        each = LEAD_SECONDS_PER_FLOW * (1 + workload.fabric.ports / _PORTS_THAT_DOUBLE_IT)
        for k in reversed(range(len(self._batches))):
            rows = np.concatenate([np.arange(*workload.offsets[j : j + 2]) for j in self._batches[k]])
            programs = len(rows) + len(np.unique(workload.dst[rows]))  # senders and receivers
            latest = min(latest, self._releases[k] - LEAD_SECONDS) - programs * each
            self._prepare_at[k] = latest
        self._head_start = -self._prepare_at[0] if skip_wait else max(-self._prepare_at[0], 0.0)
        self._ended = workload.release[workload.owner].copy()
        self._let_go = self._ended.copy()
        self._last_segment = np.full(len(workload.size), np.nan)
        self._flows: dict[int, FlowStatus] = {}  # by row
        self._doubt, self._registered = np.zeros((2, len(workload.size)))
        self._received, self._tcp_port = np.zeros((2, len(workload.size)), dtype=np.int64)
        self._known_as: dict[int, CoflowStatus] = {}
        self._conversations: set[Conversation] = set()
        self._ends: queue.SimpleQueue[int | None] = queue.SimpleQueue()
        self._stop = threading.Event()

    def run(self, *, on_progress: Callable[[float], None] | None = None) -> Timings:
        """`on_progress` is given the share of bytes delivered."""
        self._origin = time.time() + float(self._head_start)
        with self._client, ThreadPoolExecutor(2 * len(self._batches) + 1) as pool:
            reporter = pool.submit(self._report_ends)
            shuffles: set[Future[None]] = set()
            try:
                for k, batch in enumerate(self._batches):
                    self._wait(shuffles, reporter, self._origin + self._prepare_at[k], on_progress)
                    request, flows = self._register(batch, self._origin + float(self._releases[k]))
                    if request:
                        shuffles.add(pool.submit(self._shuffle, pool, request, flows))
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
        )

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

    def _register(self, batch: Ints, start: float) -> tuple[Shuffle | None, list[int]]:
        """There is no shuffle if the whole batch is rejected."""
        coflows = [self._workload.coflow(index) for index in batch]

        def register(suffix: str) -> list[CoflowStatus]:
            bodies = [
                {
                    "id": coflow.id[: MAX_ID_LENGTH - len(suffix)] + suffix if suffix else coflow.id,
                    "weight": coflow.weight,
                    "start": start,
                    **({} if coflow.deadline is None else {"deadline": min(coflow.deadline, MAX_DEADLINE_S)}),
                    "flows": [{"src": src, "dst": dst, "size": int(size)} for src, dst, size in coflow.flows],
                }
                for coflow in coflows
            ]
            return patiently(lambda: self._client.register(bodies))

        try:
            replies = register("")
        except ApiError as error:
            if error.status != 409:
                raise
            replies = register(f"~{secrets.token_hex(2)}")  # another job has one of these ids
        queued, place = [], _places([reply for reply in replies if reply.admitted])
        for index, reply in zip(batch.tolist(), replies, strict=True):
            if not reply.admitted:
                self._ended[self._workload.owner == index] = np.inf
                continue
            self._known_as[index] = reply
            length = 0.0 if self._unscheduled else reply.isolation
            for row, flow in enumerate(reply.flows, int(self._workload.offsets[index])):
                self._tcp_port[row], self._registered[row] = flow.tcp_port, time.time() - self._origin
                if flow.size:
                    self._flows[row] = flow
                    queued.append((max(place[queue] for queue in _queues(flow)), length, row))
        rows = [row for *_, row in sorted(queued)]
        transfers = [self._transfer(self._flows[row]) for row in rows]
        return Shuffle(start=start, transfers=transfers) if rows else None, rows

    def _transfer(self, flow: FlowStatus) -> Transfer:
        return Transfer(
            src=flow.src,
            dst=flow.dst,
            tcp_port=flow.tcp_port,
            size=int(flow.size),
            window=flow.window if "windows" in self._remedies else 0,
            held=flow.held and "turns" in self._remedies,
        )

    def _take_turns(self, agent: Conversation, request: Shuffle, rows: list[int]) -> None:
        held = {self._flows[row]: index for index, row in enumerate(rows) if request.transfers[index].held}
        try:
            while held and not self._stop.is_set():
                for flow in patiently(lambda: self._client.turns(list(held)), self._stop):
                    row = rows[held[flow]]
                    self._let_go[row] = max(self._let_go[row], time.time() - self._origin)
                    agent.say(str(held.pop(flow)))
        except Exception as error:
            agent.hang_up(because=error)

    def _shuffle(self, pool: ThreadPoolExecutor, request: Shuffle, flows: list[int]) -> None:
        with ask(self._api, request) as agent:
            self._conversations.add(agent)
            if any(transfer.held for transfer in request.transfers):
                agent.hear()
                pool.submit(self._take_turns, agent, request, flows)
            unreported, announced = len(flows), set()
            while unreported and not self._stop.is_set():
                event = Event.model_validate_json(agent.hear())
                row = flows[event.transfer]
                if row not in announced:
                    announced.add(row)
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
            number = row - int(self._workload.offsets[index])
            coflow = self._known_as[index]
            patiently(partial(self._client.flow_done, coflow.id, number, serial=coflow.serial), self._stop)

    def _abandon(self) -> None:
        """End the traffic, and take back what the controller would otherwise keep until it expired."""
        self._stop.set()
        self._ends.put(None)
        for agent in list(self._conversations):
            agent.hang_up()
        delivered = np.bincount(self._workload.owner, self._received, len(self._workload))
        with suppress(ApiUnavailable), Client(self._api, timeout=1) as client:
            for index, coflow in self._known_as.items():
                if delivered[index] < self._workload.volume[index]:
                    with suppress(ApiError):
                        client.withdraw(coflow.id, serial=coflow.serial)
