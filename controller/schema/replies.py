"""What the API answers. Plain dataclasses, so that the client needs nothing but the standard library."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

State = Literal["pending", "running", "finished", "expired", "withdrawn"]


@dataclass(frozen=True)
class FlowStatus:
    """Send `size` bytes from `src_ip` to `dst_ip` on `tcp_port`. A flow with no rule has class 0."""

    src: int
    dst: int
    size: float
    src_ip: str
    dst_ip: str
    tcp_port: int
    sent: float
    done: bool
    ingress_class: int
    egress_class: int


@dataclass(frozen=True)
class CoflowStatus:
    """`start`, `deadline` and `ended` are Unix times. `installed`: the switch has confirmed its rules."""

    id: str
    serial: int
    state: State
    weight: float
    start: float
    isolation: float
    size: float
    sent: float
    deadline: float | None
    ended: float | None
    installed: bool
    flows: list[FlowStatus]


@dataclass(frozen=True)
class FlowDone:
    """The state of the coflow after flow number `flow` has ended."""

    id: str
    flow: int
    state: State


@dataclass(frozen=True)
class Policy:
    """How coflows are ordered."""

    scheduler: str
    phi: Literal["plain", "volume"]
    slowdown: str


@dataclass(frozen=True)
class Schedule:
    """Ids, highest priority first, and the figures of the last ordering. `target` is null for none.

    `fallback` says that the policy's number could not be met, so `target` is the smallest that can.
    `pending` are the ids that will join the order at their start.
    """

    order: list[str]
    min_slowdown: float | None
    target: float | None
    fallback: bool
    pending: list[str]


@dataclass(frozen=True)
class Health:
    """`switch_connected` turns true once the switch has confirmed the whole flow table."""

    status: Literal["ok", "degraded"]
    switch_connected: bool
    live_coflows: int
    live_flows: int
    problems: list[str]
    framework: str
