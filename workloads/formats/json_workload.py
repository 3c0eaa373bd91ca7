"""The JSON workload: the content of the CSV, and the capacity of each port."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from ...scheduler.model.workload import DEFAULT_RATE, Coflow, Fabric, Workload
from ...scheduler.support.errors import InputError
from ...scheduler.support.units import format_rate, parse_rate, parse_size, parse_time, quoted
from ..reading.clock import WRITTEN_DEADLINE, WRITTEN_RELEASE, settle_clock
from ..reading.draft import UNKNOWN, Draft, check_name, number_ports, port_label
from ..reading.limits import (
    CAPACITY,
    COMPUTE,
    DEADLINE,
    DECLARED,
    MAX_PORTS,
    RELEASE,
    SIZE,
    WEIGHT,
    Range,
    check_count,
)
from ..reading.text import Warn
from .csv_workload import parse_declared

FORMAT = 1
FORMAT_WITH_DEADLINES = 2  # only where there are any, so that older releases read the rest
FORMAT_WITH_JOBS = 3  # likewise, and for declared sizes


class _RawFlow(NamedTuple):
    """A flow's object, in a third of the memory that a dict takes."""

    src: Any
    dst: Any
    size: Any


def to_document(workload: Workload) -> dict[str, Any]:
    """The versioned JSON form of a workload, as plain dicts and lists.

    It holds the ports with their capacities, and every coflow. `from_document` gives the workload back.
    """
    coflows = [_coflow_document(coflow) for coflow in workload.coflows()]
    return {"format": _format(workload), "ports": _port_documents(workload.fabric), "coflows": coflows}


def _format(workload: Workload) -> int:
    if workload.jobs or workload.declared is not None:
        return FORMAT_WITH_JOBS
    return FORMAT if workload.deadline is None else FORMAT_WITH_DEADLINES


def _port_documents(fabric: Fabric) -> list[dict[str, str]]:
    return [
        ({"name": fabric.names[port]} if fabric.names else {})
        | {"ingress": format_rate(ingress, exact=True), "egress": format_rate(egress, exact=True)}
        for port, (ingress, egress) in enumerate(zip(fabric.ingress, fabric.egress, strict=True))
    ]


def _coflow_document(coflow: Coflow) -> dict[str, Any]:
    flows: list[dict[str, Any]] = [
        {"src": src, "dst": dst, "size": _tidy(size)} for src, dst, size in coflow.flows
    ]
    for flow, declared, (_, _, size) in zip(flows, coflow.declared or (), coflow.flows, strict=False):
        if declared != size:
            flow["declared"] = UNKNOWN if declared is None else _tidy(declared)
    numbers = {"release": coflow.release, "weight": coflow.weight, "deadline": coflow.deadline}
    given = {name: _tidy(value) for name, value in numbers.items() if value is not None}
    stage = {"job": coflow.job, "after": list(coflow.after), "compute": _tidy(coflow.compute)}
    return {"id": coflow.id, **given, **(stage if coflow.job is not None else {}), "flows": flows}


def _tidy(value: float) -> float:
    return int(value) if value.is_integer() else value


def write_json(workload: Workload, warn: Warn) -> Iterator[str]:
    """`to_document` with a port or a coflow on each line, and never all of it in memory."""
    ports = ",\n  ".join(map(json.dumps, _port_documents(workload.fabric)))
    yield f'{{"format": {_format(workload)},\n "ports": [\n  {ports}\n ],\n "coflows": ['
    for index in range(len(workload)):
        yield (",\n  " if index else "\n  ") + json.dumps(_coflow_document(workload.coflow(index)))
    yield "\n ]}\n"


def read_json(text: str, warn: Warn) -> Workload:
    try:
        document = json.loads(text, object_pairs_hook=_object)
    except json.JSONDecodeError as error:
        cause = "the JSON is cut short" if not text[error.pos :].strip() else f"not valid JSON: {error.msg}"
        raise InputError(f"line {error.lineno}, column {error.colno}: {cause}") from None
    except RecursionError:
        raise InputError("the JSON is nested too deeply: a workload has 5 levels") from None
    except InputError:
        raise
    except ValueError:  # Python's own limit on digits
        raise InputError("a number in the JSON has thousands of digits") from None
    return _workload(document, warn, is_a_file=True)


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any] | _RawFlow:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        seen = set()
        for key, _ in pairs:
            if key in seen:
                raise InputError(f"an object has the field {quoted(key)} twice")
            seen.add(key)
    if len(fields) == 3 and "src" in fields and "dst" in fields and "size" in fields:
        return _RawFlow(fields["src"], fields["dst"], fields["size"])
    return fields


def from_document(document: Any, *, warn: Warn | None = None) -> Workload:
    """The workload in a parsed JSON document. A list of coflows, as the HTTP API takes, is one too.

    `warn` gets a message for whatever was left out or assumed. A wrong field raises `InputError`, which
    names its place, as in `coflows[3].flows[0]`.
    """
    return _workload(document, warn or (lambda message: None), is_a_file=False)


def _workload(document: Any, warn: Warn, *, is_a_file: bool) -> Workload:
    """Only a file's times are second-guessed: the workload in a saved result is the one that was run."""
    if isinstance(document, list):
        document = {"coflows": document}
    if isinstance(document, dict):
        if "runs" in document:
            raise InputError("this is a saved result, not a workload; `cofair report` reads results")
        known = FORMAT, FORMAT_WITH_DEADLINES, FORMAT_WITH_JOBS
        if (version := document.get("format", FORMAT)) not in (*known, *map(str, known)) or version is True:
            raise InputError(
                f"the workload has format {quoted(version)}, and this cofair reads {known[0]} to {known[-1]}"
            )
    fields = _fields(document, required=("coflows",), optional=("format", "ports", "rate"))
    with _at("rate"):
        rate = _rate(fields["rate"]) if "rate" in fields else DEFAULT_RATE
    ports = _Ports(_fabric(fields["ports"], rate) if "ports" in fields else None)
    draft, times = Draft(), (WRITTEN_RELEASE, WRITTEN_DEADLINE) if is_a_file else (RELEASE, DEADLINE)
    for index, coflow in enumerate(_list(fields, "coflows")):
        with _at(f"coflows[{index}]"):
            _add_coflow(draft, coflow, ports, times)
    draft.share_arrivals({row for row, one in enumerate(fields["coflows"]) if one.get("release") is not None})
    if is_a_file:
        settle_clock(draft, warn)
    if ports.fabric:
        return draft.finish(ports.fabric, warn)
    port_of, fabric = number_ports(list(ports.labels), warn)
    return draft.finish(fabric, warn, port_of=port_of).with_rate(rate)


class _Ports:
    """Finds a flow's ports in the declared fabric or, without one, collects their labels."""

    def __init__(self, fabric: Fabric | None) -> None:
        self.fabric = fabric
        self.labels: dict[int | str, int] = {}
        self._named = {name: port for port, name in enumerate(fabric.names or ())} if fabric else {}
        self._known: dict[Any, int] = {}

    def find(self, value: Any) -> int:
        if type(value) not in (int, str, float):
            raise InputError(f"a port is a number or a host name, not {_described(value)}")
        if value not in self._known:
            self._known[value] = self._named[value] if value in self._named else self._look_up(value)
        return self._known[value]

    def _look_up(self, value: float | str) -> int:
        if isinstance(value, float) and not value.is_integer():
            raise InputError(f"{value} is not a port: write a whole number from 0, or a host name")
        label = port_label(value if isinstance(value, str) else str(int(value)))
        if self.fabric is None:
            port = self.labels.setdefault(label, len(self.labels))
            check_count(len(self.labels), MAX_PORTS, "ports")
            return port
        if isinstance(label, str) or label >= self.fabric.ports:
            raise InputError(f"port {quoted(value)} is not one of the {self.fabric.ports} in 'ports'")
        return label


def _add_coflow(draft: Draft, coflow: Any, ports: _Ports, times: tuple[Range, Range]) -> None:
    optional = "release", "weight", "deadline", "job", "after", "compute"
    fields = _fields(coflow, required=("id", "flows"), optional=optional)
    id = _name(fields["id"], "the id")
    release = _number(fields.get("release", 0), times[0], parse_time)
    weight, deadline = _number(fields.get("weight", 1), WEIGHT, float), math.inf
    if "deadline" in fields:
        with _at("deadline"):
            deadline = _number(fields["deadline"], times[1], parse_time)
    index = draft.add_coflow(id, release, weight, deadline)
    draft.set_stage(
        index,
        _name(fields["job"], "the job") if "job" in fields else None,
        [_name(one, "an id in 'after'") for one in _list(fields, "after")] if "after" in fields else (),
        _number(fields.get("compute", 0), COMPUTE, parse_time),
    )
    for number, flow in enumerate(_list(fields, "flows")):
        try:
            if isinstance(flow, _RawFlow):
                src, dst, size = flow
            else:
                given = _fields(flow, required=_RawFlow._fields, optional=("declared",))
                src, dst, size = given["src"], given["dst"], given["size"]
            draft.add_flow(index, ports.find(src), ports.find(dst), _number(size, SIZE, parse_size))
            if isinstance(flow, dict) and "declared" in flow:
                _declare(draft, flow["declared"])
        except InputError as error:
            raise InputError(f"flows[{number}]: {error}") from None


def _declare(draft: Draft, value: Any) -> None:
    """Only here does null differ from a field that is left out, which means the true size."""
    word = value.strip().lower() if isinstance(value, str) else value
    if word != "":
        draft.declare(math.nan if word in (None, UNKNOWN) else _number(value, DECLARED, parse_declared))


def _name(value: Any, what: str) -> str:
    if type(value) not in (str, int):
        raise InputError(f"{what} must be text, not {_described(value)}")
    return str(value)


def _fabric(ports: Any, rate: float) -> Fabric:
    if type(ports) is int and ports > 0:
        return Fabric.uniform(check_count(ports, MAX_PORTS, "ports"), rate)
    if not isinstance(ports, list) or not ports:
        raise InputError(f"'ports' must be a count or a list of ports, not {_described(ports)}")
    check_count(len(ports), MAX_PORTS, "ports")
    ingress, egress = [], []
    names: dict[str, None] = {}
    for index, port in enumerate(ports):
        with _at(f"ports[{index}]"):
            fields = _fields(port, optional=("name", "ingress", "egress"))
            ingress.append(_rate(fields["ingress"]) if "ingress" in fields else rate)
            egress.append(_rate(fields["egress"]) if "egress" in fields else rate)
            name = fields.get("name", str(index))
            if not isinstance(name, str):
                raise InputError(f"the name must be text, not {_described(name)}")
            if check_name(name, "name") in names:
                raise InputError(f"a second port has the name {quoted(name)}")
            names[name] = None
    named = any(name != str(index) for index, name in enumerate(names))
    return Fabric(tuple(ingress), tuple(egress), tuple(names) if named else None)


def _fields(value: Any, *, required: tuple[str, ...] = (), optional: tuple[str, ...] = ()) -> dict[str, Any]:
    """An object's fields, less the null ones. An unknown field is refused: it may be a misspelt one."""
    if isinstance(value, _RawFlow):
        value = value._asdict()
    known = required + optional
    if not isinstance(value, dict):
        raise InputError(f"expected an object with the fields {', '.join(known)}, not {_described(value)}")
    for key in value:
        if key not in known:
            raise InputError(f"unknown field {quoted(key)}; the fields here are {', '.join(known)}")
    for key in required:
        if value.get(key) is None:
            raise InputError(f"the field {key!r} is missing")
    return {key: item for key, item in value.items() if item is not None}


def _list(fields: dict[str, Any], key: str) -> list[Any]:
    if not isinstance(fields[key], list):
        raise InputError(f"{key!r} must be a list, not {_described(fields[key])}")
    return fields[key]


def _number(value: Any, allowed: Range, parse: Callable[[str], float]) -> float:
    if isinstance(value, (int, float, str)) and not isinstance(value, bool):
        try:
            return allowed.check(parse(value) if isinstance(value, str) else float(value))
        except InputError:
            raise
        except (ValueError, OverflowError):
            pass
    raise InputError(f"{_described(value)} is not a {allowed.name}")


def _rate(value: Any) -> float:
    return CAPACITY.check(parse_rate(value if isinstance(value, str) else _described(value)))


def _described(value: Any) -> str:
    # Containers are not shown: they may be huge, or nested too deeply for repr.
    if isinstance(value, (dict, _RawFlow, list)):
        return "a list" if isinstance(value, list) else "an object"
    return json.dumps(value) if value is None or isinstance(value, bool) else quoted(value)


@contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(
            f"{place}{'.' if str(error).startswith(('flows[', 'deadline:')) else ': '}{error}"
        ) from None
