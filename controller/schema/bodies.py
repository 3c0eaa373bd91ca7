"""What the API accepts."""

from __future__ import annotations

import json
import unicodedata
from ipaddress import IPv4Address
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PlainValidator,
    TypeAdapter,
    ValidationError,
    WithJsonSchema,
)

from . import limits
from .errors import invalid
from .text import first_error

Body = TypeVar("Body")

_BIDI_OVERRIDES = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


def _plain(text: str) -> str:
    if any(unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") or c in _BIDI_OVERRIDES for c in text):
        raise ValueError("an id cannot hold control characters")
    return text


def _id(text: str) -> str:
    if _plain(text).isspace() or text in (".", ".."):  # HTTP clients resolve the dots in a URL away
        raise ValueError("an id cannot be blank, '.' or '..'")
    return text


def _port(value: object) -> int | str:
    if isinstance(value, bool) or not isinstance(value, int | str):
        raise ValueError("a port is a whole number or a name")
    return value


def _size(size: float) -> float:
    if 0 < size < limits.MIN_SIZE:
        raise ValueError(f"a size is 0 or at least {limits.MIN_SIZE:g} bytes")
    return size


def _deadline(seconds: float) -> float:
    if seconds > limits.MAX_DEADLINE_S:
        raise ValueError(
            f"a deadline is seconds from the start, at most {limits.MAX_DEADLINE_S:g}, not a Unix time"
        )
    return seconds


def _start(value: object) -> float | Literal["later"]:
    if value == "later":
        return "later"
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e300:
        raise ValueError("write a Unix time, or 'later'")
    return float(value)


def _slowdown(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, int | float | str) or len(str(value)) > 50:
        raise ValueError("write 'min', a multiple of it such as '1.2x', a number, 'peak' or 'inf'")
    return str(value)


def _options(options: dict[str, Any]) -> dict[str, Any]:
    if len(json.dumps(options)) > limits.MAX_OPTIONS_BYTES:
        raise ValueError(f"the options are at most {limits.MAX_OPTIONS_BYTES:,} bytes")
    return options


PortRef = Annotated[
    int | str,
    PlainValidator(_port),
    WithJsonSchema({"anyOf": [{"type": "integer", "minimum": 0}, {"type": "string"}]}),
]
Start = Annotated[
    float | Literal["later"],
    PlainValidator(_start),
    WithJsonSchema({"anyOf": [{"type": "number"}, {"const": "later"}]}),
]
Slowdown = Annotated[
    str, PlainValidator(_slowdown), WithJsonSchema({"anyOf": [{"type": "string"}, {"type": "number"}]})
]


class _Body(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


def _ipv4(text: str) -> str:
    try:
        return str(IPv4Address(text))
    except ValueError:
        raise ValueError("write an IPv4 address, such as 10.0.0.1") from None


Address = Annotated[str, AfterValidator(_ipv4), WithJsonSchema({"type": "string", "format": "ipv4"})]
TcpPort = Annotated[int, Field(ge=1, le=65535)]


class NewMatch(_Body):
    """The flow's packets: TCP between these addresses, which are hosts of its two ports."""

    src_ip: Address
    dst_ip: Address
    src_port: TcpPort | None = None
    dst_port: TcpPort | None = None


class NewFlow(_Body):
    """`src` and `dst` are ports, by number from 0 or by name. `size` is bytes, or null if it is unknown."""

    src: PortRef
    dst: PortRef
    size: Annotated[float, Field(ge=0, le=limits.MAX_SIZE), AfterValidator(_size)] | None
    match: NewMatch | None = None


class NewJob(_Body):
    """The job of which a coflow is a stage. Stages with the same `id` and `arrival` (Unix time) are one job.

    `isolation` is the seconds that the whole job would take alone, `size` the bytes of all its stages, and
    `stages` their number. `tail` is the seconds of the longest path that follows this stage.
    """

    id: Annotated[str, Field(min_length=1, max_length=limits.MAX_ID_LENGTH), AfterValidator(_plain)]
    arrival: float
    isolation: Annotated[float, Field(ge=limits.MIN_JOB_ISOLATION_S, le=limits.MAX_DEADLINE_S)]
    size: Annotated[float, Field(ge=limits.MIN_SIZE, le=limits.MAX_JOB_SIZE)]
    stages: Annotated[int, Field(ge=1, le=limits.MAX_STAGES)]
    tail: Annotated[float, Field(ge=0)]


class NewCoflow(_Body):
    """Its clock starts at `start` (Unix time), or else when it is registered.

    With the start `later`, it gets its TCP ports and waits to be started. `deadline` is the seconds from its
    start in which it should end.
    """

    id: Annotated[str, Field(min_length=1, max_length=limits.MAX_ID_LENGTH), AfterValidator(_id)]
    flows: Annotated[list[NewFlow], Field(min_length=1, max_length=limits.MAX_FLOWS, fail_fast=True)]
    weight: Annotated[float, Field(ge=limits.MIN_WEIGHT, le=limits.MAX_WEIGHT)] = 1.0
    start: Start | None = None
    deadline: Annotated[float, Field(ge=0), AfterValidator(_deadline)] | None = None
    job: NewJob | None = None


class StartOrder(_Body):
    """Waiting coflows, by their `serials`, whose clocks start at `start` (Unix time) or else now.

    `ended` are the serials of coflows whose flows have all arrived. They leave the order first.
    """

    serials: Annotated[list[int], Field(min_length=1, max_length=limits.MAX_LIVE_COFLOWS, fail_fast=True)]
    start: float | None = None
    ended: Annotated[list[int], Field(max_length=limits.MAX_LIVE_COFLOWS, fail_fast=True)] = []


class FlowEnd(_Body):
    """`sent` is all the bytes that the flow has sent. Without it, the switch's count stands in."""

    sent: Annotated[float, Field(ge=0, le=limits.MAX_SIZE)] | None = None


class PolicyChange(_Body):
    """A field that is left out keeps its value, but another scheduler starts with no `options`."""

    scheduler: Annotated[str, Field(max_length=100)] | None = None
    phi: Literal["plain", "volume"] | None = None
    slowdown: Slowdown | None = None
    options: Annotated[dict[str, Any], AfterValidator(_options)] | None = None


class TurnQuery(_Body):
    """Flows, by their TCP ports, that wait for their turn."""

    tcp_ports: Annotated[list[int], Field(min_length=1, max_length=limits.MAX_FLOWS, fail_fast=True)]


COFLOW = TypeAdapter(NewCoflow)
BATCH: TypeAdapter[list[NewCoflow]] = TypeAdapter(
    Annotated[list[NewCoflow], Field(min_length=1, max_length=limits.MAX_LIVE_COFLOWS, fail_fast=True)]
)
FLOW_END = TypeAdapter(FlowEnd)
POLICY = TypeAdapter(PolicyChange)
START = TypeAdapter(StartOrder)
TURNS = TypeAdapter(TurnQuery)


def parse(shape: TypeAdapter[Body], content: bytes) -> Body:
    """pydantic's JSON parser bounds the nesting itself, and never recurses in Python."""
    try:
        return shape.validate_json(content)
    except ValidationError as error:
        field, reason = first_error(error)
        raise invalid(field, reason, 400 if reason.startswith("Invalid JSON") else 422) from None
