"""The inputs of packet simulators. None groups flows, so each flow is a coflow.

HPCC, ns3-rdma and ConWeave: the number of flows, then a row for each, as in `_LAYOUTS`
htsim: `Nodes N`, `Connections C`, then `src->dst start PICOSECONDS size BYTES`, and perhaps `id` and `prio`
"""

from __future__ import annotations

import re
from itertools import islice
from typing import NamedTuple

from ...scheduler.model.workload import Workload
from ...scheduler.support.errors import InputError
from ...scheduler.support.units import quoted
from ..reading.limits import MAX_COFLOWS, MAX_PORTS, MAX_TITLE_LINES, RELEASE, SIZE, check_count
from ..reading.records import Records, is_whole, whole
from ..reading.text import Warn, counted, lines
from .traces import Trace

_HTSIM_START = re.compile(r'[\s"]*(?:(?:Nodes|Connections)[\s;"]+[0-9]+[\s;"]*(?:#|$)|[0-9]+->)')
_HTSIM_FLOW = re.compile(r'[\s"]*[0-9]+->[0-9]+[\s;"]+(?:id|start|size|prio|trigger)[\s;"]+[0-9]')
_HTSIM_KEYS = ("start", "size", "id", "prio", "send_done_trigger", "recv_done_trigger")
_NS3_PACKET_BYTES = 1000


class _Layout(NamedTuple):
    tool: str
    columns: str
    size: str = "bytes"
    unit: int = 1  # of the size, in bytes
    assumed: str = ""


_LAYOUTS = {
    "hpcc": _Layout("HPCC", "src dst priority_group dst_port bytes start_s"),
    "ns3-rdma": _Layout(
        "ns3-rdma",
        "src dst priority packets start_s stop_s",
        "packets",
        _NS3_PACKET_BYTES,
        f"a packet is taken to carry {_NS3_PACKET_BYTES:,} bytes, and stop times are not used",
    ),
    "conweave": _Layout("ConWeave", "src dst priority bytes start_s"),
}
FLOW_LISTS = tuple(_LAYOUTS)


def read_flow_list(records: Records, warn: Warn, *, format: str | None = None) -> Workload:
    layout, trace = _LAYOUTS[format or _recognise(records)], Trace(records)
    columns = layout.columns.split()
    size_at, start_at = columns.index(layout.size), columns.index("start_s")
    with records.naming_the_line():
        count = check_count(records.take_whole("the number of flows"), MAX_COFLOWS, "coflows")
        for number in range(1, count + 1):
            row = records.take(f"flow {number} of {count} (`{layout.columns}`)", len(columns))
            whole(row[2], "the priority group")
            if "dst_port" in columns:
                whole(row[3], "the destination's transport port")
            size = records.number(row[size_at], f"the size in {layout.size}") * layout.unit
            start = records.number(row[start_at], "the start in seconds")
            _add(trace, str(number), row[0], row[1], size, start)
        if next(iter(records), None):
            warn(
                f"line {records.line}: the first line announces {counted(count, 'flow')}, "
                f"so the file is not read from here on, as in {layout.tool}"
            )
    if layout.assumed:
        warn(f"read as {layout.tool}'s `{layout.columns}`: {layout.assumed}")
    return trace.finish(warn)


def _recognise(records: Records) -> str:
    """HPCC's and ns3-rdma's rows both have six numbers. Only one has whole bytes, and one a later stop."""
    rows = records.preview()
    count = min(int(next(rows)[0]), MAX_COFLOWS)
    may_be_hpcc = may_be_ns3 = True
    is_unlike_hpcc = is_checked = False
    for index, row in enumerate(islice(rows, count)):
        if not index and len(row) == 5:
            *_, before, last = records.preview()
            if len(before) == len(last) == 2 and all(map(is_whole, (before[0], last[0]))):
                raise InputError(
                    "this looks like CoflowLib's format without its first line, the trace's type"
                )
            return "conweave"
        try:
            fourth, fifth, sixth = (records.number(field, "a field") for field in row[3:])
        except ValueError:
            continue  # The reader will say what is wrong with it.
        is_checked = True
        may_be_hpcc &= fifth.is_integer()
        may_be_ns3 &= fifth <= sixth
        is_unlike_hpcc |= fourth > 65535 or not is_whole(row[4])
        if not may_be_ns3 and not may_be_hpcc:
            break
    if may_be_ns3 and (is_unlike_hpcc or not may_be_hpcc):
        return "ns3-rdma"
    if (may_be_hpcc and not may_be_ns3) or not is_checked:
        return "hpcc"
    hpcc, ns3 = (_LAYOUTS[name].columns for name in ("hpcc", "ns3-rdma"))
    raise InputError(
        f"the rows do not show whether they are HPCC's `{hpcc}` or ns3-rdma's `{ns3}`: "
        "say which, with `cofair convert --read-as hpcc` or `--read-as ns3-rdma`"
    )


def is_htsim(text: str) -> bool:
    return any(map(_HTSIM_FLOW.match, islice(lines(text), MAX_TITLE_LINES)))


def read_htsim(text: str, warn: Warn) -> Workload:
    records = Records(text, _HTSIM_START)
    trace = Trace(records)
    announced = None
    with records.naming_the_line():
        for word, *rest in records:
            if "->" in word:
                _add_connection(trace, word, rest)
            elif word == "Nodes" and not trace.ports:
                trace.declared_ports = check_count(whole(" ".join(rest), "Nodes"), MAX_PORTS, "ports")
            elif word == "Connections":
                announced = whole(" ".join(rest), "Connections")
            elif word == "failure":
                warn(f"line {records.line}: a link's failure is left out, as the switch has no inner links")
            elif word not in ("Triggers", "Failures", "trigger"):
                raise InputError(f"expected a flow such as `0->1 start 0 size 1000`, not {quoted(word)}")
    if announced != len(trace.draft.index):
        raise InputError(
            f"the file has {counted(len(trace.draft.index), 'flow')}, but no line "
            f"`Connections {len(trace.draft.index)}`; is it cut short?"
        )
    return trace.finish(warn)


def _add_connection(trace: Trace, ends: str, fields: list[str]) -> None:
    if "trigger" in fields:
        raise InputError("a flow with a `trigger` waits for other flows, which a workload cannot say")
    values = dict(zip(fields[::2], fields[1::2], strict=False))
    if 2 * len(values) != len(fields) or not {"start", "size"} <= values.keys() <= {*_HTSIM_KEYS}:
        raise InputError(
            f"expected `start` and `size`, and perhaps `id` and `prio`, each once and with its number, "
            f"not {quoted(' '.join(fields))}"
        )
    if (size := trace.records.number(values["size"], "the size in bytes")) == 0:
        raise InputError("to htsim a flow of size 0 never ends; give it a size")
    src, _, dst = ends.partition("->")
    name = values.get("id", f"flow{len(trace.draft.index) + 1}")
    start_ps = trace.records.number(values["start"], "the start in picoseconds")
    _add(trace, name, src, dst, size, start_ps / 1e12)


def _add(trace: Trace, name: str, src: str, dst: str, size: float, start: float) -> None:
    flow = trace.port(src), trace.port(dst), SIZE.check(size)
    trace.draft.add_flow(trace.draft.add_coflow(name, RELEASE.check(start)), *flow)
