"""CoflowLib's instances, in normalised units: a volume reads as bytes and a capacity as bytes per second.

trace_type
n_coflows
id weight arrival deadline n_flows     for each coflow, and then
flow_id volume 2 ingress egress        for each of its flows
n_links
link capacity                          ingress links first, then egress; counted from 0 or from 1

A deadline is a time on the clock of the arrivals, and 0 is none.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from decimal import Context, Decimal

from ...scheduler.model.workload import Coflow, Fabric, Workload
from ...scheduler.support.errors import InputError
from ..reading.draft import Draft
from ..reading.limits import CAPACITY, DEADLINE, MAX_COFLOWS, MAX_PORTS, RELEASE, SIZE, WEIGHT, check_count
from ..reading.records import Records, numbered_ids, whole
from ..reading.text import Warn, counted, number_text

_EXACT = Context(prec=60)  # so that a deadline late in a trace keeps its digits


def read_coflowlib(records: Records, warn: Warn) -> Workload:
    draft = Draft()
    first_use: dict[tuple[int, int], int] = {}  # (side, link) -> line
    with records.naming_the_line():
        records.take_whole("the trace type")
        count = records.take_whole("the number of coflows")
        for number in range(1, check_count(count, MAX_COFLOWS, "coflows") + 1):
            what = f"coflow {number} of {count} (`id weight arrival deadline n_flows`)"
            _add_coflow(draft, records, records.take(what, 5), first_use)
        fabric, base = _read_fabric(records)
        for _ in records:
            raise InputError("there is more after the last port's capacity")

    for (side, link), line in first_use.items():
        low = base + side * fabric.ports
        if not low <= link < low + fabric.ports:
            kind = ("ingress", "egress")[side]
            raise InputError(f"line {line}: {link} is not an {kind} port ({low} to {low + fabric.ports - 1})")
    port_of = [(link - base) % fabric.ports for link in range(base + 2 * fabric.ports)]
    return draft.finish(fabric, warn, port_of=port_of)


def _add_coflow(
    draft: Draft, records: Records, head: list[str], first_use: dict[tuple[int, int], int]
) -> None:
    name, weight, arrival, deadline, flows = head
    whole(name, "the coflow's id")
    coflow = draft.add_coflow(
        name,
        RELEASE.check(records.number(arrival, "the arrival time")),
        WEIGHT.check(records.number(weight, "the weight")),
        _from_arrival(records, deadline, arrival),
    )
    draft.check_room(count := whole(flows, "the number of flows"))
    what = f"one of the {counted(count, 'flow')} of coflow {name} (`flow_id volume 2 ingress egress`)"
    for _ in range(count):
        _, volume, used, ingress, egress = records.take(what, 5)
        if used != "2":
            raise InputError(f"expected {what}, whose third number is always 2")
        src, dst = (check_count(whole(link, "a port"), 2 * MAX_PORTS, "links") for link in (ingress, egress))
        first_use.setdefault((0, src), records.line)
        first_use.setdefault((1, dst), records.line)
        draft.add_flow(coflow, src, dst, SIZE.check(records.number(volume, "the volume")))


def _from_arrival(records: Records, deadline: str, arrival: str) -> float:
    if not math.isfinite(due := records.number(deadline, "the deadline")):
        raise InputError(f"the deadline must be a finite number, or 0 for none, not {due}")
    if due == 0:
        return math.inf
    seconds = float(_EXACT.subtract(Decimal(records.plain(deadline)), Decimal(records.plain(arrival))))
    if seconds < 0:
        raise InputError(
            f"the deadline {deadline} is before the arrival at {arrival}: in CoflowLib's format both count "
            "from time 0, and a deadline of 0 is none"
        )
    return DEADLINE.check(seconds)


def _due(coflow: Coflow) -> str:
    if coflow.deadline is None:
        return "0"
    return f"{_EXACT.add(Decimal(repr(coflow.release)), Decimal(repr(coflow.deadline))).normalize(_EXACT):f}"


def _read_fabric(records: Records) -> tuple[Fabric, int]:
    """The fabric, and the number of its first link."""
    links = records.take_whole("the number of ports, which follows the last coflow")
    if links % 2 or not links:
        raise InputError(f"{links} ports do not split into as many ingress as egress ports")
    ports = check_count(links // 2, MAX_PORTS, "ports")
    base = 1
    capacities = []
    for index in range(links):
        link, capacity = records.take(f"`port capacity` (row {index + 1} of {links})", 2)
        if index == 0 and link == "0":
            base = 0
        if whole(link, "a port") != base + index:
            raise InputError(f"expected the capacity of port {base + index}, not of port {link}")
        capacities.append(CAPACITY.check(records.number(capacity, "the capacity")))
    return Fabric(tuple(capacities[:ports]), tuple(capacities[ports:])), base


def write_coflowlib(workload: Workload, warn: Warn) -> Iterator[str]:
    if workload.deadline is not None and (workload.release + workload.deadline == 0).any():
        warn("in CoflowLib's format a deadline at time 0 means none, so those deadlines are lost")
    ports = workload.fabric.ports
    yield f"0\n{len(workload)}\n"
    for index, name in enumerate(numbered_ids(workload, "CoflowLib's format", warn)):
        coflow = workload.coflow(index)
        times = f"{number_text(coflow.release)} {_due(coflow)}"
        yield f"\n{name} {number_text(coflow.weight)} {times} {len(coflow.flows)}\n"
        yield "".join(
            f"{number} {number_text(size)} 2 {src + 1} {ports + dst + 1}\n"
            for number, (src, dst, size) in enumerate(coflow.flows, start=int(workload.offsets[index]) + 1)
        )
    yield f"\n{2 * ports}\n"
    for link, capacity in enumerate(workload.fabric.capacity.tolist(), start=1):
        yield f"{link} {number_text(capacity)}\n"
