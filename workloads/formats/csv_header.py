"""Finds the header of a CSV workload: its line, its separator, and each column's meaning and unit."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from ...scheduler.support.errors import InputError
from ...scheduler.support.units import parse_size, parse_time, quoted
from ..reading.clock import DeadlineKind
from ..reading.limits import MAX_TITLE_LINES
from ..reading.text import lines

REQUIRED = ("coflow", "src", "dst", "size")

_SYNONYMS = {
    "coflow": "coflow coflowid coflowname cid",
    "job": "job jobid jobname",
    "stage": "stage stageid stagename",
    "after": "after",
    "compute": "compute computetime computingtime",
    "src": "src source srcport sourceport srchost sourcehost from sender ingress ingressport mapper",
    "dst": "dst dest destination dstport destport destinationport dsthost desthost destinationhost to "
    "receiver egress egressport reducer",
    "size": "size bytes volume flowsize flowbytes flowvolume",
    "declared": "declared declaredsize declaredbytes sizedeclared",
    "release": "release releasetime arrival arrivaltime start starttime",
    "weight": "weight coflowweight",
    "deadline": "deadline coflowdeadline relativedeadline absolutedeadline",
}
_MEANING = {word: column for column, words in _SYNONYMS.items() for word in words.split()}
# In a five-tuple, the hosts are in columns such as `src_ip`, and `src_port` is a TCP or UDP port.
_SIDES = {"src": "src|source", "dst": "dst|dest|destination"}
_ADDRESS = "(?:(?:ip(?:v[46])?|nw|host|node|server|machine)(?:addr|address|name|id)?|addr|address)"
# The per-flow log of sherry110534/coflow_trace: its KB is 1,024 bytes, and each flow has its own start.
_FLOW_LOG = {
    "coflowid": ("coflow", ""),
    "mapper": ("src", ""),
    "reducer": ("dst", ""),
    "datasizekb": ("size", "KiB"),
    "starttime": ("release", ""),
}
_UNIT_PARSERS: dict[str, Callable[[str], float]] = {
    "size": parse_size,
    "declared": parse_size,
    "release": parse_time,
    "deadline": parse_time,
    "compute": parse_time,
}
_LONGEST_HEADER = 10_000


@dataclass(frozen=True)
class Header:
    line: int
    separator: str
    cells: list[str]
    position: dict[str, int]
    unit: dict[str, str]

    @property
    def is_flow_log(self) -> bool:
        return _is_flow_log(self.cells)

    @property
    def deadline_kind(self) -> DeadlineKind:
        name = self.cells[self.position["deadline"]].lower() if "deadline" in self.position else ""
        return "relative" if "relative" in name else "absolute" if "absolute" in name else "unstated"

    @property
    def unused(self) -> list[str]:
        used = self.position.values()
        return [cell for index, cell in enumerate(self.cells) if cell and index not in used]


def split_rows(source: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        source = (line.strip() + "\n" for line in source)
    return csv.reader(source, delimiter=separator, skipinitialspace=True, strict=True)


def find_header(text: str) -> Header | None:
    """The first line that names the four required columns, or None if no line looks like a header."""
    nearest: tuple[int, list[str], set[str]] = (0, [], set())
    for number, line in enumerate(islice(lines(text), MAX_TITLE_LINES + 1), start=1):
        if len(line) > _LONGEST_HEADER or not re.search("[A-Za-z]", line):
            continue
        for separator in ",;\t| ":
            try:
                cells = [cell.strip() for cell in next(split_rows([line.lstrip("#")], separator), [])]
            except csv.Error:
                continue
            meanings = _meanings(cells)
            found = {column for column, _ in meanings.values()}
            if {"job", "stage"} <= found:
                found.add("coflow")
            if found.issuperset(REQUIRED) and not _is_prose(separator, cells, meanings):
                return _header(number, separator, cells, meanings)
            if separator != " " and len(found) > max(1, len(nearest[2])):
                nearest = number, cells, found
    number, cells, found = nearest
    if not number:
        return None
    missing = " or ".join(repr(column) for column in REQUIRED if column not in found)
    if missing == "'coflow'" and "stage" in found:
        raise InputError(f"line {number}: a stage is named within its job, so add a 'job' column")
    raise InputError(f"line {number}: the header has no {missing} column; it has {quoted(cells)}")


def _bare(cells: list[str]) -> list[str]:
    return [re.sub(r"[\W_]", "", cell).lower() for cell in cells]


def _is_flow_log(cells: list[str]) -> bool:
    return _FLOW_LOG.keys() <= set(_bare(cells))


def _is_prose(separator: str, cells: list[str], meanings: dict[int, tuple[str, str]]) -> bool:
    """Whether this is a title such as `Size of each coflow from rack A to rack B`."""
    return separator == " " and len(meanings) < len(cells) and not _is_flow_log(cells)


def _meanings(cells: list[str]) -> dict[int, tuple[str, str]]:
    """For each cell that names a column, by position: the column and the unit that the name gives it."""
    if _is_flow_log(cells):
        return {index: _FLOW_LOG[name] for index, name in enumerate(_bare(cells)) if name in _FLOW_LOG}
    meanings = {}
    for index, cell in enumerate(cells):
        words = re.findall(r"[^\W_]+", cell)
        if column := _MEANING.get("".join(words).lower()):
            meanings[index] = column, "B" if "bytes" in cell.lower() else ""
            continue
        # `size (MB)`, `arrival_ms`, `size in bytes`
        name = "".join(word for word in words[:-1] if word.lower() != "in").lower()
        column = _MEANING.get(name, "")
        if column in _UNIT_PARSERS and (cell.endswith((")", "]")) or _is_unit(column, words[-1])):
            meanings[index] = column, words[-1]
    for column in _SIDES:
        _prefer_address(column, cells, meanings)
    found = {column for column, _ in meanings.values()}
    if not found & {"coflow", "job"}:
        # Beside a coflow column these would name the flow.
        meanings |= {i: ("coflow", "") for i, cell in enumerate(cells) if cell.lower() in ("id", "name")}
    elif not found & {"coflow", "stage"}:
        meanings |= {i: ("coflow", "") for i, (column, _) in meanings.items() if column == "job"}
    if any(column == "coflow" for column, _ in meanings.values()):
        return {i: meaning for i, meaning in meanings.items() if meaning[0] != "stage"}
    return meanings


def _prefer_address(column: str, cells: list[str], meanings: dict[int, tuple[str, str]]) -> None:
    """Take one side's hosts from a column of addresses, unless a column plainly names the switch's port."""
    side, names = f"(?:{_SIDES[column]})", _bare(cells)
    named = [index for index, (meaning, _) in meanings.items() if meaning == column]
    ports = [index for index in named if re.fullmatch(f"{side}port", names[index])]
    address = re.compile(f"{side}{_ADDRESS}|{_ADDRESS}{side}|{column[0]}addr")
    addresses = [index for index, name in enumerate(names) if address.fullmatch(name)]
    if addresses and set(named) <= {*ports, *addresses}:
        for index in ports:
            del meanings[index]
        # A column such as `src_host` that is known by its own name needs no second opinion.
        meanings |= dict.fromkeys([index for index in addresses if index in named] or addresses, (column, ""))


def _is_unit(column: str, word: str) -> bool:
    try:
        _UNIT_PARSERS[column](f"1{word}")
    except InputError:
        return False
    return word.isalpha()


def _header(line: int, separator: str, cells: list[str], meanings: dict[int, tuple[str, str]]) -> Header:
    position: dict[str, int] = {}
    for index, (column, unit) in meanings.items():
        if column in position:
            both = f"{quoted(cells[position[column]])} and {quoted(cells[index])}"
            raise InputError(f"line {line}: both {both} could be the {column} column; rename one")
        if unit and not _is_unit(column, unit):
            raise InputError(f"line {line}: the unit of the column {quoted(cells[index])} is not known")
        position[column] = index
    if "after" in position and "job" not in position:
        has_jobs = _MEANING.get(_bare(cells)[position["coflow"]]) == "job"
        raise InputError(
            f"line {line}: `after` names stages of the same job, so the header needs a "
            f"{'stage' if has_jobs else 'job'!r} column too"
        )
    while not cells[-1]:
        cells.pop()
    units = dict(meanings.values())
    if units.get("declared") == "":  # Beside `size (MB)`, a bare number is no count of bytes.
        units["declared"] = units["size"]
    return Header(line, separator, cells, position, units)
