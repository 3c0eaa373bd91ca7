"""What a job and the testbed's agent say to each other: JSON lines on a Unix socket.

A request holds only numbers, so it cannot choose a command or a path for the agent, which may be root.
"""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import BaseModel, Field, TypeAdapter

from .iperf import MIN_FLOW_BYTES

MAX_LIVE_FLOWS = 2000  # two iperf processes each
MAX_FLOW_BYTES = 10**13
MAX_REQUEST_BYTES = 1 << 20


def agent_address(api: str) -> str:
    """An abstract socket: it has no file to leave behind."""
    return f"\0cofair-testbed-{api.rpartition(':')[2]}"


class Transfer(BaseModel):
    src: int = Field(ge=0)
    dst: int = Field(ge=0)
    tcp_port: int = Field(ge=1024, le=65535)
    size: int = Field(ge=MIN_FLOW_BYTES, le=MAX_FLOW_BYTES)


class Describe(BaseModel):
    """Answered with a `Description`."""

    op: Literal["describe"] = "describe"


class Shuffle(BaseModel):
    """Answered with `Event`s. Closing the connection ends the transfers."""

    op: Literal["shuffle"] = "shuffle"
    start: float = Field(gt=0, lt=2**32)
    transfers: list[Transfer] = Field(min_length=1, max_length=MAX_LIVE_FLOWS)


class Watch(BaseModel):
    """Answered with an empty line once the queues are checked, and `Observations` after one is sent back."""

    op: Literal["watch"] = "watch"


REQUEST: TypeAdapter[Describe | Shuffle | Watch] = TypeAdapter(
    Annotated[Describe | Shuffle | Watch, Field(discriminator="op")]
)


class Description(BaseModel):
    ingress: tuple[float, ...]
    egress: tuple[float, ...]
    mtu: int
    classes: int


class Event(BaseModel):
    """`arrived` comes with a transfer's last segment, and `reported` once its receiver has counted it."""

    kind: Literal["arrived", "reported"]
    transfer: int
    began: float | None = None
    ended: float = 0.0
    received: int = 0
    timed_by_report: bool = False  # its last segment was not seen, so `ended` is less exact


class Observations(BaseModel):
    """What the machine and the fabric did while they were watched."""

    times: list[float]
    link_bytes: list[list[int]]  # for each time, the running total of each of the 2M links
    drops: int
    retransmissions: int
    cpu_busy: float  # shares of all cores' time
    cpu_steal: float
    switch_busy: float  # shares of the time that ovs-vswitchd's forwarding thread ran, and waited to
    switch_waiting: float
    switch_late_seconds: list[float]  # running total of time in which forwarding outlasted a window
    most_queued_bytes: int
    queue_fault: str | None
