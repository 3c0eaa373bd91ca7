"""What the API answers. Plain dataclasses, so that the client needs nothing but the standard library.

A field that is added later has a default, which stands in where an older controller leaves it out.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

State = Literal["waiting", "pending", "running", "finished", "expired", "withdrawn", "failed", "rejected"]


@dataclass(frozen=True)
class Match:
    """The packets of a flow: TCP from `src_ip` to `dst_ip`, and from or to a port where one is given."""

    src_ip: str
    dst_ip: str
    src_port: int | None = None
    dst_port: int | None = None


@dataclass(frozen=True)
class Job:
    """What a stage says of its job. Stages with the same `id` and `arrival`, a Unix time, are one job.

    `isolation` is the seconds that the whole job would take alone, `size` the bytes of all its stages, and
    `stages` their number. `tail` is the seconds of the longest path that follows this stage.
    """

    id: str
    arrival: float
    isolation: float
    size: float
    stages: int
    tail: float


@dataclass(frozen=True)
class FlowStatus:
    """One flow of a registered coflow: send `size` bytes from `src_ip` to `dst_ip` on `tcp_port`.

    `src` and `dst` are the fabric's ports, from 0. `sent` is the payload that the switch has counted, and
    `done` says that the flow has ended. `ingress_class` and `egress_class` are its queues on its two links:
    1 is served first, and 0 means that it has no rule. `size` is as declared, and None if it is unknown.

    On a fabric that states its `buffer_packets`, a flow is `held` until its turn, which
    `Client.wait_for_turn` waits for. `window` is the most bytes that it should have under way, or 0 for no
    limit, and `limit_window` sets it.

    A flow that brought its own `match` is sent as that says, and `tcp_port` is only its name. It has no rule
    while an older flow with the same match is unfinished.
    """

    src: int
    dst: int
    size: float | None
    src_ip: str
    dst_ip: str
    tcp_port: int
    sent: float
    done: bool
    ingress_class: int
    egress_class: int
    held: bool = False
    window: int = 0
    match: Match | None = None


@dataclass(frozen=True)
class CoflowStatus:
    """A registered coflow, with its `flows` in the order in which they were given.

    `serial` tells it from other coflows that have had or will have its `id`. `state` is `pending` before
    its `start`, then `running`, and at the end `finished`, `expired`, `withdrawn` or `failed` (the switch
    refused its rules). `installed` says that the switch has confirmed its rules, and that no rule of
    somebody else's hides them.

    `size` and `sent` are bytes, and `isolation` is the seconds that it would take alone. `start`, `ended`
    and `deadline`, at which its slowdown reaches the target, are Unix times.

    `due` is the Unix time of the coflow's own deadline, if it was registered with one. If it was not
    `admitted`, its state is `rejected` from the first, it has no rules, and it should send nothing.

    One that was registered to start `later` is `waiting`, with no `start`, until it is given one. A stage has
    its `job`. Under a scheduler for jobs, its `deadline` is the time by which it must end for the job's
    slowdown to stay within the target.

    `size` and `isolation` are as declared, and None if a flow has no size. `outrun` says that a flow has
    clearly sent more than it declared. Where the scheduler goes by another size, `believed` has its bytes.
    """

    id: str
    serial: int
    state: State
    weight: float
    start: float | None
    isolation: float | None
    size: float | None
    sent: float
    deadline: float | None
    ended: float | None
    installed: bool
    flows: list[FlowStatus]
    admitted: bool = True
    due: float | None = None
    job: Job | None = None
    outrun: bool = False
    believed: float | None = None


@dataclass(frozen=True)
class FlowDone:
    """The `state` of coflow `id` after its flow number `flow` has ended."""

    id: str
    flow: int
    state: State


@dataclass(frozen=True)
class Turns:
    """Those of the flows that were asked about which may send now, by their TCP ports."""

    tcp_ports: list[int]


@dataclass(frozen=True)
class Policy:
    """How coflows are ordered: a `scheduler` by name, with its own `options`.

    `phi` is the slowdown's factor. `slowdown` is the target: `min`, a multiple of that such as `1.2x`, a
    number, `peak` or `inf`.
    """

    scheduler: str
    phi: Literal["plain", "volume"]
    slowdown: str
    options: dict[str, Any] = field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class Schedule:
    """The `order` of the coflows by id, highest priority first, and the figures of the last ordering.

    `min_slowdown` is the smallest feasible target, and `target` the one in use, or null for none.
    `fallback` says that the policy's number could not be met, so `target` is the smallest that can.
    `pending` are the ids that will join the order at their start. `searching` says that this is a
    scheduler's quick order, which the result of its search may yet replace. `rejected` are the ids
    that were not admitted lately, oldest first. Under the target `peak`, `peak` is the one that stands now.
    `notes` are remarks on the latest plan, such as that a guarantee is off or that a size is a guess.
    """

    order: list[str]
    min_slowdown: float | None
    target: float | None
    fallback: bool
    pending: list[str]
    searching: bool = False
    rejected: list[str] = field(default_factory=list)
    peak: float | None = None
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Health:
    """Whether the controller can schedule: `status` is `ok`, or `degraded` with the reasons in `problems`.

    `switch_connected` turns true once the switch has confirmed the whole flow table. `live_coflows` and
    `live_flows` count what has yet to end. `framework` is `os-ken` or `ryu`.
    """

    status: Literal["ok", "degraded"]
    switch_connected: bool
    live_coflows: int
    live_flows: int
    problems: list[str]
    framework: str
