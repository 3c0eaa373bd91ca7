"""A registered coflow and its flows, with what the switch has counted of them."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import astuple, dataclass

import numpy as np

from ...scheduler.model.workload import Fabric
from ...scheduler.support.arrays import Floats
from ..schema.flow_table import flow_cookie
from ..schema.replies import Job, Match, State

# Names a flow among the live ones. Unless the flow brings a match, it is also the TCP port that it must use.
# The API and the stored files call it `tcp_port` either way.
FlowId = int
Declared = tuple[int, int, float | None]  # a flow's ports, and its size if it has one


def digest_of(
    weight: float,
    start: float | str | None,
    flows: list[Declared],
    matches: Mapping[int, Match],
    deadline: float | None = None,
    job: Job | None = None,
) -> str:
    """Tells a repeated request from another one. `matches` are by the flow's number."""
    own: list[object] = [(n, *astuple(match)) for n, match in matches.items()]
    own += [] if deadline is None else [deadline]
    own += [] if job is None else [astuple(job)]
    return hashlib.sha256(repr((weight, start, flows, *own)).encode()).hexdigest()


@dataclass(eq=False, slots=True)
class FlowEntry:
    serial: int  # its coflow's
    index: int
    src: int
    dst: int
    size: float | None  # as declared
    links: tuple[int, int]
    done: bool
    match: Match | None = None  # without one, its packets are those for the TCP port `id`
    id: FlowId = 0  # none in a draft
    cookie: int = 0
    sent: float = 0.0  # payload bytes that have entered the switch, retransmissions included
    total: float | None = None  # what it had sent at its end, where that is known
    carried: float = 0.0  # the part of `sent` that was counted by a rule that the switch has lost
    packets: int = 0
    moved_at: float = 0.0
    starved_at: float = 0.0
    cleared: bool = False  # its job has been told to send
    turn_at: float = math.inf  # since when it has had a share of its links

    def name(self, id: FlowId) -> None:
        self.id, self.cookie = id, flow_cookie(self.serial, id)

    def delivered(self, window: float) -> float:
        """The counters run ahead by what is queued: its `window`, or in slow start half of all its bytes."""
        return self.sent - min(window, self.sent / 2)

    def left(self, floor: float, window: float) -> float:
        """Of its declared size, with what is queued. An unended flow has at least `floor`."""
        if self.size is None:
            return floor
        return max(self.size - self.sent + min(window, self.sent / 2), min(self.size, floor))

    def restart_counter(self) -> None:
        self.carried, self.packets = self.sent, 0


class CoflowEntry:
    def __init__(
        self,
        fabric: Fabric,
        serial: int,
        id: str,
        digest: str,
        weight: float,
        start: float,
        flows: Iterable[Declared],
        matches: Mapping[int, Match],
        deadline: float | None = None,
        job: Job | None = None,
    ) -> None:
        """`flows` are (src, dst, size). `digest` is `digest_of` its request. A `start` to come is `inf`."""
        self.serial, self.id, self.digest, self.weight, self.start = serial, id, digest, weight, start
        self.deadline = deadline  # its own, in seconds from its start
        self.job = job
        self.clock = start  # from when its slowdown is counted or, with no start yet, its wait for one
        ports = fabric.ports
        self.flows = [
            FlowEntry(serial, n, src, dst, size, (src, ports + dst), size == 0, matches.get(n))
            for n, (src, dst, size) in enumerate(flows)
        ]
        self.matches = matches
        self.on_link: dict[int, set[FlowEntry]] = {}  # the flows that have not ended
        for flow in self.unfinished():
            for link in flow.links:
                self.on_link.setdefault(link, set()).add(flow)
        self.width = {link: len(flows) for link, flows in self.on_link.items()}  # at registration
        self._links = 2 * ports
        self.has_sizes = all(flow.size is not None for flow in self.flows)
        self.has_outrun = False  # one of its flows has surely sent more than it declared
        self.believed: tuple[float, float] | None = None  # its volume and isolation time, if not as declared
        self.volume = sum(flow.size or 0 for flow in self.flows)
        self.isolation = float((self.load(0.0, 0.0) / fabric.capacity).max())
        self.on_change: Callable[[CoflowEntry], object] | None = None  # called when its `load` changes
        self.ranked = False  # in the order, with rules
        self.listed = True  # found by its id alone; not once it is deleted, or its id is used again
        self.outcome: State | None = None
        self.ended: float | None = None
        self.alive_at = start  # when it last moved, or had a reason not to

    @property
    def has_start(self) -> bool:
        return self.start < math.inf

    def arrive(self, now: float) -> None:
        """It is registered now. A `start` long ago may only be a wrong clock, so that wait counts in part."""
        self.alive_at = max(self.start, now)
        self.clock = max(self.start, now - self.isolation) if self.has_start else now

    def unfinished(self) -> list[FlowEntry]:
        return [flow for flow in self.flows if not flow.done]

    def state(self, now: float) -> State:
        return self.outcome or (
            "running" if self.start <= now else "pending" if self.has_start else "waiting"
        )

    def load(self, floor: float, window: float) -> Floats:
        """The bytes left on each link."""
        load = [0.0] * self._links
        for flow in self.unfinished():
            left = flow.left(floor, window)
            for link in flow.links:
                load[link] += left
        return np.array(load)

    def count(self, flow: FlowEntry, packets: int, payload: int, now: float) -> None:
        """Take a reading of the flow's rule, unless it is no news or a later one has overtaken it."""
        if packets > flow.packets:
            sent = flow.carried + max(payload, 0)
            if sent > flow.sent or not flow.match:  # a match may also take the other direction's ACKs
                flow.moved_at = self.alive_at = now
            flow.packets, flow.sent = packets, sent
            if self.on_change:
                self.on_change(self)

    def end(self, flow: FlowEntry) -> None:
        flow.done = True
        if self.on_change:
            self.on_change(self)
        for link in flow.links:
            self.on_link[link].discard(flow)
            if not self.on_link[link]:
                del self.on_link[link]
