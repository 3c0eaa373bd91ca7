"""What a job and the testbed's agent say to each other: JSON lines on a Unix socket.

A request holds only numbers, so it cannot choose a command or a path for the agent, which may be root.
"""

from __future__ import annotations

from typing import Annotated, Literal, NamedTuple

from pydantic import BaseModel, Field, TypeAdapter

from ...topologies.spec import MAX_PORTS, SwitchSpec
from .iperf import MIN_FLOW_BYTES

MAX_LIVE_FLOWS = 2000  # two iperf processes each
MAX_FLOW_BYTES = 10**13
MAX_REQUEST_BYTES = 1 << 20
REPORT_LAG_SECONDS = 0.1  # iperf's report follows a flow's last byte by less than this
OPENING_BYTES = 128  # iperf sends at most this much as it connects, ahead of its start time


def agent_address(api: str) -> str:
    """An abstract socket: it has no file to leave behind."""
    return f"\0cofair-testbed-{api.rpartition(':')[2]}"


class Transfer(BaseModel):
    src: int = Field(ge=0)
    dst: int = Field(ge=0)
    tcp_port: int = Field(ge=1024, le=65535)
    size: int = Field(ge=MIN_FLOW_BYTES, le=MAX_FLOW_BYTES)
    window: int = Field(default=0, ge=0, lt=2**30)  # the receiver's, in bytes; 0 leaves it to the kernel
    held: bool = False


class Describe(BaseModel):
    """Answered with the testbed's `SPEC`."""

    op: Literal["describe"] = "describe"


class Shuffle(BaseModel):
    """Answered with `Event`s. Closing the connection ends the transfers.

    If any transfer is held, the first answer is an empty line. After it, the job lets a held transfer go by
    sending its index on a line. If the shuffle `waits`, all are held, and `start` is only the earliest
    at which they may be let go: until then its links may be idle for any time.
    """

    op: Literal["shuffle"] = "shuffle"
    start: float = Field(gt=0, lt=2**32)
    transfers: list[Transfer] = Field(min_length=1, max_length=MAX_LIVE_FLOWS)
    waits: bool = False
    is_awaited: bool = False  # by a stage, so `arrived` must not come while any segment is still in a queue


class Watch(BaseModel):
    """Answered with an empty line once the queues are checked, and `Observations` after one is sent back."""

    op: Literal["watch"] = "watch"
    audit: bool = False  # also follow every packet, which a verdict needs and calibration does not
    pairs: list[tuple[int, int]] = []  # the ports between which flows will run


class Pods(BaseModel):
    """A network namespace for one job on each of these duplex hosts. Answered with the job's number.

    An empty line, or closing the connection, ends the pods, every process in them and the coflows between
    them. An empty line then says that they are gone.
    """

    op: Literal["pods"] = "pods"
    hosts: list[int] = Field(min_length=1, max_length=MAX_PORTS)


REQUEST: TypeAdapter[Describe | Shuffle | Watch | Pods] = TypeAdapter(
    Annotated[Describe | Shuffle | Watch | Pods, Field(discriminator="op")]
)
SPEC = TypeAdapter(SwitchSpec)


class Event(BaseModel):
    """`arrived` comes with a transfer's last segment, and `reported` once its receiver has counted it."""

    kind: Literal["arrived", "reported"]
    transfer: int
    ended: float = 0.0
    received: int = 0
    timed_by_report: bool = False  # its last segment was not seen, so `ended` is less exact
    last_segment: float | None = None  # when it was seen, which is before `ended` if the report came late


class Decision(NamedTuple):
    """From this Unix time on, the controller wanted the flow in these classes. Zeros are no rule."""

    time: float
    tcp_port: int
    ingress_class: int
    egress_class: int


class Pace(NamedTuple):
    """From this Unix time on, the controller paced the flow at this many bytes a second, or not at all."""

    time: float
    tcp_port: int
    rate: float | None


class Believed(NamedTuple):
    """From this Unix time on, the controller took the coflow of this flow to have this many bytes in all."""

    time: float
    tcp_port: int
    size: float


class Census(BaseModel):
    """The packets for the receivers, as columns, summed by tick, place, TCP port and mark.

    With M ports, a place below 2M is the way out of that link's queues, and 2M + p is where sender p's
    packets enter the switch. The mark is the class that a packet carried for that link.
    """

    origin: float  # the Unix time at which tick 0 starts
    tick_seconds: float
    tick: list[int]
    place: list[int]
    tcp_port: list[int]  # 0 for other protocols, and the job's number for all that a pod sends
    mark: list[int]
    frame_bytes: list[int]
    payload: list[int]
    began: list[tuple[int, float]]  # the TCP port of each flow, and the Unix time of its first data


class Audit(BaseModel):
    """What the controller decided, and what became of the packets."""

    decisions: list[Decision]
    census: Census
    queue_bytes: list[list[int]]  # by link and class, and last in the link's rate-limited queues
    foreign_rules: list[str]
    paces: list[Pace] = []
    beliefs: list[Believed] = []


class Observations(BaseModel):
    """What the machine and the fabric did while they were watched."""

    times: list[float]
    link_bytes: list[list[int]]  # for each time, the running total of each of the 2M links
    queue_drops: int | None  # each of these four is None if one of its counters was reset meanwhile
    other_drops: int | None
    retransmissions: int | None
    timeouts: int | None
    cpu_busy: float | None  # shares of all cores' time while there was traffic, or None if none was sampled
    cpu_steal: float | None
    switch_waiting: float | None  # the share of time that ovs-vswitchd waited for a core, if the kernel says
    switch_late_seconds: list[float]  # running total of time in which forwarding outlasted a window
    queue_fault: str | None
    audit: Audit | None = None
    why_no_audit: str | None = None
