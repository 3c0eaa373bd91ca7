"""The inputs of two packet simulators. Neither groups flows, so each flow is a coflow.

HPCC:   the number of flows, then `src dst priority_group dst_port bytes start_s`
htsim:  `Nodes N`, `Connections C`, then `src->dst start PICOSECONDS size BYTES`, and perhaps `id` and `prio`
"""

from __future__ import annotations

import re
from itertools import islice

from ...scheduler.model.workload import Workload
from ...scheduler.support.errors import InputError
from ...scheduler.support.units import quoted
from ..reading.limits import MAX_COFLOWS, MAX_PORTS, MAX_TITLE_LINES, RELEASE, SIZE, check_count
from ..reading.records import Records, whole
from ..reading.text import Warn, counted, lines
from .traces import Trace

_HTSIM_START = re.compile(r'[\s"]*(?:(?:Nodes|Connections)[\s;"]+[0-9]+[\s;"]*(?:#|$)|[0-9]+->)')
_HTSIM_FLOW = re.compile(r'[\s"]*[0-9]+->[0-9]+[\s;"]+(?:id|start|size|prio|trigger)[\s;"]+[0-9]')
_HTSIM_KEYS = ("start", "size", "id", "prio", "send_done_trigger", "recv_done_trigger")


def read_hpcc(records: Records, warn: Warn) -> Workload:
    trace = Trace(records)
    with records.naming_the_line():
        count = check_count(records.take_whole("the number of flows"), MAX_COFLOWS, "coflows")
        for number in range(1, count + 1):
            what = f"flow {number} of {count} (`src dst priority_group dst_port bytes start_s`)"
            src, dst, group, dst_port, size, start = records.take(what, 6)
            whole(group, "the priority group")
            whole(dst_port, "the destination's transport port")
            _add(trace, str(number), src, dst, size, records.number(start, "the start in seconds"))
        if next(iter(records), None):
            warn(
                f"line {records.line}: the first line announces {counted(count, 'flow')}, "
                "so the file is not read from here on, as in HPCC"
            )
    return trace.finish(warn)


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
    if trace.records.number(values["size"], "the size in bytes") == 0:
        raise InputError("to htsim a flow of size 0 never ends; give it a size")
    src, _, dst = ends.partition("->")
    name = values.get("id", f"flow{len(trace.draft.index) + 1}")
    start_ps = trace.records.number(values["start"], "the start in picoseconds")
    _add(trace, name, src, dst, values["size"], start_ps / 1e12)


def _add(trace: Trace, name: str, src: str, dst: str, size: str, start: float) -> None:
    flow = trace.port(src), trace.port(dst), SIZE.check(trace.records.number(size, "the size in bytes"))
    trace.draft.add_flow(trace.draft.add_coflow(name, RELEASE.check(start)), *flow)
