"""What the trace formats share: lines of numbers, separated by white space."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice

from ...scheduler.model.workload import Workload
from ...scheduler.support.errors import InputError
from ...scheduler.support.units import quoted
from .limits import MAX_TITLE_LINES
from .text import Numerals, Warn, is_plain_number, lines

_STARTS_WITH_NUMBER = re.compile(r"[\s\"]*[0-9]+(?:[\s;\"#]|$)")
_COMMENT = re.compile(r"(?<![0-9])#|#(?![0-9]+:)")  # and not the sign in Sunflow's `mapper#reducer:MB`


class Records:
    """The lines of a trace below any title, as lists of fields, without empty lines and `#` comments.

    The title ends at the first line that matches `start`. With `least_cells`, a line that has as many between
    tabs, semicolons or commas is split only there, so a cell may be empty or hold spaces.
    """

    def __init__(
        self, text: str, start: re.Pattern[str] = _STARTS_WITH_NUMBER, *, least_cells: int = 0
    ) -> None:
        self._text = text
        self._split = partial(_cells, least=least_cells) if least_cells else _fields
        self.title_line = 0  # the last line above the numbers that is not a comment
        self.lines_above = 0
        for line in islice(lines(self._text), MAX_TITLE_LINES):
            if start.match(line):
                break
            self.lines_above += 1
            if _fields(line):
                self.title_line = self.lines_above
        self._rest = self._scan()
        self.line = self.lines_above
        self._numerals = Numerals(
            lambda: (field.rpartition(":")[2] for fields in self.preview() for field in fields)
        )

    def _scan(self) -> Iterator[tuple[int, list[str]]]:
        for number, line in islice(enumerate(lines(self._text), start=1), self.lines_above, None):
            if fields := self._split(line):
                yield number, fields

    def preview(self) -> Iterator[list[str]]:
        """The records from the first, without consuming them."""
        return (fields for _, fields in self._scan())

    def __iter__(self) -> Iterator[list[str]]:
        for number, fields in self._rest:
            self.line = number
            yield fields

    def take(self, what: str, width: int) -> list[str]:
        fields = next(iter(self), None)
        if fields is None:
            raise InputError(f"the file ends here, before {what}; is it cut short?")
        if len(fields) != width:
            raise InputError(f"expected {what}, not {quoted(' '.join(fields))}")
        return fields

    def take_whole(self, what: str) -> int:
        return whole(self.take(what, 1)[0], what)

    def plain(self, field: str) -> str:
        return field if is_plain_number(field) else self._numerals.plain(field)

    def number(self, field: str, what: str) -> float:
        try:
            return float(self.plain(field))
        except InputError:
            raise
        except ValueError:
            raise InputError(f"{what} must be a number, not {quoted(field)}") from None

    @contextmanager
    def naming_the_line(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"line {self.line}: {error}") from None


def _cells(line: str, least: int) -> list[str]:
    line = _COMMENT.split(line, maxsplit=1)[0].strip(" \r\n")
    has_spaces = re.search(r"[^\s,]\s+[^\s,]", line)  # Then a comma belongs to a number.
    for separator in "\t;" if has_spaces else "\t;,":
        with suppress(csv.Error):
            cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator), [])]
            while cells and not cells[-1]:
                cells.pop()
            if len(cells) >= least or not cells:
                return cells
    return _fields(line)


def _fields(line: str) -> list[str]:
    if "#" in line:
        line = _COMMENT.split(line, maxsplit=1)[0]
    return line.replace(";", " ").replace('"', " ").split()


def is_whole(field: str) -> bool:
    return field.isascii() and field.isdigit() and len(field) < 20


def whole(field: str, what: str) -> int:
    if not is_whole(field):
        raise InputError(f"{what} must be a whole number from 0, not {quoted(field)}")
    return int(field)


def numbered_ids(workload: Workload, kind: str, warn: Warn) -> list[str]:
    """Ids for a trace, which has numbers where a workload may have names."""
    if workload.fabric.names:
        warn(f"{kind} holds no host names, so the ports are written as numbers")
    if all(map(is_whole, workload.ids)):
        return list(workload.ids)
    warn(f"{kind} has numbers for ids, so the coflows are numbered from 1")
    return [str(number) for number in range(1, len(workload) + 1)]
