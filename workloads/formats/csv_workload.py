"""The CSV workload: a header, then one row for each flow."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from itertools import islice
from operator import itemgetter

from ...scheduler.model.workload import Fabric, Workload
from ...scheduler.support.errors import InputError
from ...scheduler.support.units import format_rate, parse_size, parse_time, quoted
from ..reading.clock import WRITTEN_DEADLINE, WRITTEN_RELEASE, settle_clock
from ..reading.draft import UNKNOWN, Draft, number_ports, port_label, warn_of_lookalikes
from ..reading.limits import COMPUTE, DECLARED, MAX_PORTS, SIZE, WEIGHT, Range, check_count
from ..reading.text import (
    Numerals,
    Warn,
    cell_text,
    counted,
    is_plain_number,
    lines,
    listed,
    number_text,
    spreadsheet_safe,
)
from .csv_header import Header, split_rows
from .csv_stages import StageColumns, after_text
from .csv_totals import Suspect, check_totals, is_suspect

_NAMES = ("job", "stage", "coflow", "after")


def read_csv(text: str, header: Header, warn: Warn) -> Workload:
    if header.unused:
        warn(f"line {header.line}: columns that are not used: {listed(header.unused)}")
    table = _Table(text, header, warn)
    for line, row in _rows(text, header):
        try:
            table.add(line, row)
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None
    if not table.draft.index:
        raise InputError(f"line {header.line}: there are no flows below the header")
    table.stages.finish()
    table.settle_arrivals()
    if header.is_flow_log:
        table.draft.release = _from_first_start(table.draft.release, warn)
    settle_clock(table.draft, warn, has_unit=bool(header.unit.get("release")), deadlines=header.deadline_kind)
    check_totals(table.draft, table.suspects, warn)
    warn_of_lookalikes(table.draft.index, "coflows", warn)
    warn_of_lookalikes(filter(None, table.draft.job), "jobs", warn)
    port_of, fabric = number_ports(table.labels, warn)
    return table.draft.finish(fabric, warn, port_of=port_of)


def has_sizes_with_units(text: str, header: Header) -> bool:
    at = header.position["size"]
    return any(row[at].strip()[-1:].isalpha() for _, row in _rows(text, header) if at < len(row))


def _from_first_start(unix_times: list[float], warn: Warn) -> list[float]:
    first = min(unix_times)
    if first > 1e11:  # the year 5138
        raise InputError(f"a per-flow log has Unix seconds, and {number_text(first)} is not: is it in ms?")
    warn("read as a per-flow log: KB is 1,024 bytes, and a coflow is released at its earliest start")
    return [round(time - first, 6) for time in unix_times]  # the rest of a difference is rounding error


def _rows(text: str, header: Header) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold something, each with the number of its first line."""
    reader = split_rows(islice(lines(text), header.line, None), header.separator)
    line = header.line + 1
    try:
        for row in reader:
            if "".join(row).strip():
                yield line, row
            line = header.line + reader.line_num + 1  # type: ignore[attr-defined]
    except csv.Error as error:
        cause = "a quote is never closed, or has text after it" if "limit" not in str(error) else error
        raise InputError(f"line {line}: {cause}") from None


def _numeric_cells(text: str, header: Header) -> Iterator[str]:
    """The numbers that may show the file's decimal mark. Most files need no second pass for them."""
    may_hold_commas = '"' in text if header.separator == "," else "," in text
    if may_hold_commas or header.separator == ";" or re.search(r"\.[0-9]{3}\.", text):
        numeric = [at for name, at in header.position.items() if name not in (*_NAMES, "src", "dst")]
        yield from (row[at] for _, row in _rows(text, header) for at in numeric if at < len(row))


def _parse_weight(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{quoted(text)} is not a weight: write a number above 0") from None


def _parse_time_in(column: str, text: str) -> float:
    try:
        return parse_time(text)
    except InputError as error:
        raise InputError(f"{column}: {error}") from None


def parse_declared(text: str) -> float:
    try:
        return parse_size(text)
    except InputError as error:
        raise InputError(f"declared: {error}. For a size that is not known, write `{UNKNOWN}`") from None


class _Table:
    """Takes the rows one by one."""

    def __init__(self, text: str, header: Header, warn: Warn) -> None:
        self.draft = Draft()
        self.stages = StageColumns(header, self.draft)
        self.labels: list[int | str] = []
        self.suspects: list[Suspect] = []
        self._suspect_coflows: set[int] = set()
        self._header = header
        self._is_flow_log = header.is_flow_log
        self._warn = warn
        self._width = len(header.cells)
        self._fewest_cells = max(header.position.values()) + 1
        self._label_of_cell: dict[str, int] = {}
        self._line_that_set: dict[tuple[str, int], int] = {}

        self._numerals = Numerals(
            lambda: _numeric_cells(text, header), point_is_usual=header.separator != ";"
        )
        self._size = self._reader("size", parse_size, SIZE)
        self._declared_at = header.position.get("declared")
        if self._declared_at is not None:
            self._declared = self._reader("declared", parse_declared, DECLARED)
        self._optional = [
            (name, header.position[name], self._reader(name, parse, allowed), values)
            for name, parse, allowed, values in (
                ("release", parse_time, WRITTEN_RELEASE, self.draft.release),
                ("weight", _parse_weight, WEIGHT, self.draft.weight),
                ("deadline", partial(_parse_time_in, "deadline"), WRITTEN_DEADLINE, self.draft.deadline),
                ("compute", partial(_parse_time_in, "compute"), COMPUTE, self.draft.compute),
            )
            if name in header.position
        ]
        self._flow_cells = itemgetter(*(header.position[name] for name in ("src", "dst", "size")))
        self._names = [header.position[name] for name in _NAMES if name in header.position]
        self._coflow_cells = itemgetter(*self._names, *(at for _, at, _, _ in self._optional))
        self._last_cells: object = None
        self._last_coflow = 0

    def _reader(self, column: str, parse: Callable[[str], float], allowed: Range) -> Callable[[str], float]:
        unit = self._header.unit[column]

        @lru_cache(maxsize=1024)
        def read(cell: str) -> float:
            if not unit and is_plain_number(cell):
                return allowed.check(float(cell))
            text = self._numerals.plain(cell)
            if not text:
                raise InputError(f"the {column} is empty")
            return allowed.check(parse(text + unit if text[-1] in "0123456789." else text))

        return read

    def add(self, line: int, row: list[str]) -> None:
        if len(row) != self._width:
            if row[0].startswith("#") and len(row) < self._fewest_cells:
                return
            self._check_width(row)
        # Nearly every row says of its coflow what the row above did.
        if (cells := self._coflow_cells(row)) != self._last_cells:
            self._last_cells, self._last_coflow = cells, self._coflow(line, row)
        src, dst, size = self._flow_cells(row)
        self.draft.add_flow(self._last_coflow, self._port(src), self._port(dst), self._size(size))
        if self._declared_at is not None and (cell := row[self._declared_at].strip()):
            self.draft.declare(math.nan if cell.lower() == UNKNOWN else self._declared(cell))

    def _coflow(self, line: int, row: list[str]) -> int:
        id = self.stages.id_in(row)
        coflow = self.draft.index.get(id)
        if coflow is None:
            coflow = self.draft.add_coflow(id)
            if (cell := row[self._names[0]]).startswith("#"):
                self._warn(f"line {line}: {quoted(cell)} is read as a coflow's id, not as a comment")
            # A stage called `sum` may well send all that those before it did.
            if is_suspect(id) and not self.stages.waits(row):
                self._suspect_coflows.add(coflow)
        self.stages.add(line, row, coflow)
        if coflow in self._suspect_coflows:
            self.suspects.append(Suspect(line, id, len(self.draft.size)))
        for name, position, read, values in self._optional:
            if row[position].strip() or self._is_flow_log:
                value = read(row[position])
                first = self._line_that_set.setdefault((name, coflow), line)
                if first == line:
                    values[coflow] = value
                elif self._is_flow_log:
                    values[coflow] = min(value, values[coflow])
                elif value != values[coflow]:
                    raise InputError(
                        f"coflow {quoted(id)} has the {name} {number_text(value)} "
                        f"here and {number_text(values[coflow])} on line {first}; a coflow has only one"
                    )
        return coflow

    def settle_arrivals(self) -> None:
        """A job's release need be on only one of its rows."""
        line_of = {coflow: line for (name, coflow), line in self._line_that_set.items() if name == "release"}
        first_of: dict[str, int] = {}
        release = self.draft.release
        for coflow, line in line_of.items():
            if (job := self.draft.job[coflow]) and release[coflow] != release[
                first_of.setdefault(job, coflow)
            ]:
                ids, first = list(self.draft.index), first_of[job]
                raise InputError(
                    f"line {line}: job {quoted(job)} has two arrivals: {quoted(ids[coflow])} has the release "
                    f"{number_text(release[coflow])} here and {quoted(ids[first])} has "
                    f"{number_text(release[first])} on line {line_of[first]}. A stage's release is its job's "
                    "arrival, and `compute` delays it"
                )
        self.draft.share_arrivals(line_of)

    def _check_width(self, row: list[str]) -> None:
        # A cell too few or too many may have moved every later value into the wrong column.
        width = self._width
        if len(row) < self._fewest_cells:
            raise InputError(f"{counted(len(row), 'cell')} where the header has {width}; is it cut short?")
        if len(row) > width and "".join(row[width:]).strip():
            hint = "; a number with a comma in it needs quotes" if self._header.separator == "," else ""
            raise InputError(f"{len(row)} cells where the header has {width}{hint}")

    def _port(self, cell: str) -> int:
        """A stand-in, since ports get their numbers only once all the host names are known."""
        if cell not in self._label_of_cell:
            # Padding and `3.0` give one port several spellings.
            self._label_of_cell[cell] = check_count(len(self.labels), 4 * MAX_PORTS, "spellings of ports")
            self.labels.append(port_label(cell_text(cell)))
        return self._label_of_cell[cell]


def warn_of_lost_capacities(fabric: Fabric, kind: str, warn: Warn) -> None:
    rates = set(fabric.ingress + fabric.egress)
    if len(rates) > 1:
        warn(f"{kind} holds no capacities, and these ports differ in theirs: write JSON to keep them")
    elif rates != set(Fabric.uniform(1).ingress):
        rate = format_rate(rates.pop(), exact=True)
        warn(f"{kind} holds no capacities: read it with --rate {rate}, or write JSON to keep them")


def write_csv(workload: Workload, warn: Warn) -> Iterator[str]:
    warn_of_lost_capacities(workload.fabric, "CSV", warn)
    ports = [_cell(name) for name in _port_names(workload.fabric, warn)]
    has_deadlines = workload.deadline is not None
    has_declared = workload.declared is not None
    header = f"coflow,src,dst,size{',declared' * has_declared},release,weight{',deadline' * has_deadlines}"
    # Older releases refuse `job` beside `coflow`. Beside `stage` they would merge a job's stages.
    yield f"job,{header},after,compute\n" if workload.jobs else f"{header}\n"
    for index in range(len(workload)):
        coflow = workload.coflow(index)
        name, rest = _cell(coflow.id), f"{number_text(coflow.release)},{number_text(coflow.weight)}"
        if has_deadlines:
            rest += "," if coflow.deadline is None else f",{number_text(coflow.deadline)}"
        if coflow.job is not None:
            name = f"{_cell(coflow.job)},{name}"
            rest += f",{_in_quotes(after_text(coflow.after))},{number_text(coflow.compute)}"
        sizes = [number_text(flow.size) for flow in coflow.flows]
        if has_declared:
            told = [UNKNOWN if one is None else number_text(one) for one in coflow.declared or ()] or sizes
            sizes = list(map(",".join, zip(sizes, told, strict=True)))
        yield "".join(
            f"{name},{ports[src]},{ports[dst]},{size},{rest}\n"
            for (src, dst, _), size in zip(coflow.flows, sizes, strict=True)
        )


def _port_names(fabric: Fabric, warn: Warn) -> list[str]:
    numbers = [str(port) for port in range(fabric.ports)]
    names = list(fabric.names or numbers)
    try:
        if all(str(port_label(name)) == name for name in names):
            return names
    except InputError:
        pass
    warn("some host names would not read back from CSV, so the ports are written as numbers")
    return numbers


def _cell(text: str) -> str:
    return _in_quotes(spreadsheet_safe(text))


def _in_quotes(text: str) -> str:
    # Semicolons and tabs are quoted too, or a spreadsheet that splits on them would start a new cell there.
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', text) else text
