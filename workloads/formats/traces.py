"""The traces that have a line for each coflow, below an optional `ports coflows`.

Facebook:   id arrival_ms n_mappers mapper... n_reducers reducer:MB...
weighted:   id weight arrival_ms n_mappers mapper... n_reducers reducer:MB...
Sunflow:    id arrival_ms n_mappers n_reducers mapper,...#reducer:MB,...
Sincronia:  id arrival_ms n_flows n_sources n_destinations (src dst MB)...
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from decimal import Decimal

from ...scheduler.model.workload import Coflow, Fabric, Workload
from ...scheduler.support.errors import InputError
from ...scheduler.support.units import parse_time, quoted
from ..reading.draft import Draft
from ..reading.limits import MAX_COFLOWS, MAX_PORTS, RELEASE, SIZE, WEIGHT, check_count
from ..reading.records import Records, numbered_ids, whole
from ..reading.text import Warn, counted, number_text
from .csv_workload import warn_of_lost_capacities

MEGABYTE = 2**20  # in both CoflowSim and Sincronia's own parser
_SUNFLOW_MEGABYTE = 10**6


class Trace:
    """A draft that is filled from records whose ports are numbers."""

    def __init__(self, records: Records, megabyte: int = MEGABYTE) -> None:
        self.records = records
        self.megabyte = megabyte
        self.draft = Draft()
        self.declared_ports: int | None = None
        self.ports: dict[str, int] = {}

    def port(self, field: str) -> int:
        if field not in self.ports:
            port = whole(field, "a port")
            if self.declared_ports is not None and port >= self.declared_ports:
                raise InputError(
                    f"port {port} is not among the header's {self.declared_ports}, counted from 0"
                )
            self.ports[field] = check_count(port + 1, MAX_PORTS, "ports") - 1
        return self.ports[field]

    def size(self, field: str, parts: int = 1) -> float:
        return SIZE.check(self.records.number(field, "a size in MB") * self.megabyte / parts)

    def add_coflow(self, fields: list[str]) -> int:
        whole(fields[0], "the coflow's id")
        self.records.number(fields[1], "the arrival time in ms")
        return self.draft.add_coflow(
            fields[0], RELEASE.check(parse_time(self.records.plain(fields[1]) + "ms"))
        )

    def finish(self, warn: Warn) -> Workload:
        ports = self.declared_ports or max(self.ports.values(), default=0) + 1
        return self.draft.finish(Fabric.uniform(ports), warn)


def _add_facebook(trace: Trace, fields: list[str]) -> None:
    if len(fields) < 4:
        raise InputError("expected `id arrival_ms n_mappers mapper... n_reducers reducer:MB...`")
    end = 3 + whole(fields[2], "the number of mappers")
    if len(fields) <= end:
        raise InputError(f"the line ends before its {counted(end - 3, 'mapper')} do; is it cut short?")
    mappers = [trace.port(field) for field in fields[3:end]]
    pairs = [field.partition(":") for field in fields[end + 1 :]]
    if (count := whole(fields[end], "the number of reducers")) != len(pairs):
        raise InputError(f"the line announces {counted(count, 'reducer')} and has {len(pairs)}")
    for port, colon, size in pairs:
        if not size:
            raise InputError(f"a reducer is written `port:MB`, not {quoted(port + colon)}")
    if pairs and not mappers:
        raise InputError("the coflow has reducers and no mappers")
    reducers = [trace.port(port) for port, _, _ in pairs]
    sizes = [trace.size(size, len(mappers)) for _, _, size in pairs]
    trace.draft.add_shuffle(trace.add_coflow(fields), mappers, reducers, sizes)


def _add_weighted(trace: Trace, fields: list[str]) -> None:
    if len(fields) < 5:
        raise InputError("expected `id weight arrival_ms n_mappers mapper... n_reducers reducer:MB...`")
    _add_facebook(trace, [fields[0], *fields[2:]])
    trace.draft.weight[-1] = WEIGHT.check(trace.records.number(fields[1], "the weight"))


def _is_weighted(records: Records) -> bool:
    """The first line whose count of mappers fits only one of the two layouts decides."""
    for fields in records.preview():
        if before := next((index for index, field in enumerate(fields) if ":" in field and index > 3), 0):
            plain, weighted = fields[2] == str(before - 4), fields[3] == str(before - 5)
            if plain != weighted:
                return weighted
    return False


def _add_sunflow(trace: Trace, fields: list[str]) -> None:
    if len(fields) != 5 or "#" not in fields[4]:
        raise InputError("expected `id arrival_ms n_mappers n_reducers mapper,...#reducer:MB,...`")
    mappers, reducers = (side.split(",") for side in fields[4].split("#", 1))
    if (count := whole(fields[2], "the number of mappers")) != len(mappers):
        raise InputError(f"the line announces {counted(count, 'mapper')} and has {len(mappers)}")
    _add_facebook(trace, [*fields[:3], *mappers, fields[3], *reducers])


def _add_sincronia(trace: Trace, fields: list[str]) -> None:
    if len(fields) < 5:
        raise InputError("expected `id arrival_ms n_flows n_sources n_destinations (src dst MB)...`")
    # The published traces miscount their sources and destinations, so those two are not held against them.
    count, _, _ = (whole(field, "a count") for field in fields[2:5])
    if len(fields) - 5 != 3 * count:
        raise InputError(
            f"the line announces {counted(count, 'flow')}, which takes {3 * count} numbers (src dst MB), "
            f"and has {len(fields) - 5}"
        )
    coflow = trace.add_coflow(fields)
    for src, dst, size in zip(fields[5::3], fields[6::3], fields[7::3], strict=True):
        trace.draft.add_flow(coflow, trace.port(src), trace.port(dst), trace.size(size))


def read_facebook(records: Records, warn: Warn) -> Workload:
    return _read(Trace(records), _add_weighted if _is_weighted(records) else _add_facebook, warn)


def read_sunflow(records: Records, warn: Warn) -> Workload:
    return _read(Trace(records, _SUNFLOW_MEGABYTE), _add_sunflow, warn)


def read_sincronia(records: Records, warn: Warn) -> Workload:
    return _read(Trace(records), _add_sincronia, warn)


def _read(trace: Trace, add: Callable[[Trace, list[str]], None], warn: Warn) -> Workload:
    records = trace.records
    announced = None
    with records.naming_the_line():
        if len(next(records.preview())) == 2:
            ports, coflows = records.take("the header", 2)
            trace.declared_ports = check_count(whole(ports, "the number of ports"), MAX_PORTS, "ports")
            announced = check_count(whole(coflows, "the number of coflows"), MAX_COFLOWS, "coflows")
        elif records.title_line:  # with no count to check, a damaged first coflow would pass for one
            warn(f"line {records.title_line} is skipped as a title")
        for fields in records:
            if len(trace.draft.index) == announced:
                raise InputError(f"the header announces {counted(announced, 'coflow')}, and this is one more")
            add(trace, fields)
        if announced is not None and len(trace.draft.index) < announced:
            raise InputError(
                f"the file ends after {len(trace.draft.index):,} of the header's {announced:,} coflows; "
                "if it was cut on purpose, correct or remove the header"
            )
    return trace.finish(warn)


def write_facebook(workload: Workload, warn: Warn) -> Iterator[str]:
    return _write(workload, "the Facebook format", _facebook_flows, warn)


def write_sincronia(workload: Workload, warn: Warn) -> Iterator[str]:
    return _write(workload, "Sincronia's format", _sincronia_flows, warn)


def _write(workload: Workload, kind: str, flows: Callable[[Coflow], str], warn: Warn) -> Iterator[str]:
    # Made in full first, so that a coflow that does not fit is refused before anything is written.
    bodies = [flows(workload.coflow(index)) for index in range(len(workload))]
    warn_of_lost_capacities(workload.fabric, kind, warn)
    if (workload.weight != 1).any():
        warn(f"{kind} holds no weights, so they are lost")
    if workload.deadline is not None:
        warn(f"{kind} holds no deadlines, so they are lost")
    ids = numbered_ids(workload, kind, warn)
    yield f"{workload.fabric.ports} {len(workload)}\n"
    for name, release, body in zip(ids, workload.release.tolist(), bodies, strict=True):
        yield f"{name} {Decimal(repr(release)).scaleb(3).normalize():f} {body}\n"


def _facebook_flows(coflow: Coflow) -> str:
    mappers: dict[int, list[int]] = {}
    sizes: dict[int, set[float]] = {}
    for src, dst, size in coflow.flows:
        mappers.setdefault(dst, []).append(src)
        sizes.setdefault(dst, set()).add(size)
    first = next(iter(mappers.values()))
    if any(len(sizes[dst]) > 1 or sorted(mappers[dst]) != sorted(first) for dst in mappers):
        raise InputError(
            f"coflow {quoted(coflow.id)} does not fit the Facebook format, where each reducer takes an "
            "equal share from every mapper; the other formats hold any coflow"
        )
    reducers = [f"{dst}:{_total(share.pop() / MEGABYTE, len(first))}" for dst, share in sizes.items()]
    return " ".join(map(str, [len(first), *first, len(reducers), *reducers]))


def _total(share: float, parts: int) -> float:
    """share * parts, without the rounding error of the division that made `share`."""
    short = float(f"{share * parts:.14g}")
    return short if short / parts == share else share * parts


def _sincronia_flows(coflow: Coflow) -> str:
    sources, destinations = {flow.src for flow in coflow.flows}, {flow.dst for flow in coflow.flows}
    flows = " ".join(f"{src} {dst} {number_text(size / MEGABYTE)}" for src, dst, size in coflow.flows)
    return f"{len(coflow.flows)} {len(sources)} {len(destinations)} {flows}"
