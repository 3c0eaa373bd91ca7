"""The CSV columns `job` and `after`, which tie a row's coflow to others."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

from ...scheduler.support.errors import InputError
from ...scheduler.support.units import quoted
from ..reading.draft import Draft, check_name
from ..reading.text import cell_text, escaped, spreadsheet_safe
from .csv_header import Header


class StageColumns:
    """Collects what the rows say of each coflow. `after` may name a later row, so `finish` reads it."""

    def __init__(self, header: Header, draft: Draft) -> None:
        self._position = header.position
        self._draft = draft
        self._job_line: dict[int, int] = {}
        self._after: dict[int, dict[str, int]] = {}  # by coflow, each spelling with its first line

    def _cell(self, row: list[str], column: str) -> str:
        return row[self._position[column]] if column in self._position else ""

    def id_in(self, row: list[str]) -> str:
        if "stage" not in self._position:
            return cell_text(self._cell(row, "coflow"))
        return "/".join(check_name(cell_text(self._cell(row, name)), name) for name in ("job", "stage"))

    def waits(self, row: list[str]) -> bool:
        return bool(self._cell(row, "after").strip())

    def add(self, line: int, row: list[str], coflow: int) -> None:
        if job := cell_text(self._cell(row, "job")):
            first = self._job_line.setdefault(coflow, line)
            if first == line:
                self._draft.job[coflow] = check_name(job, "job")
            elif job != self._draft.job[coflow]:
                advice = "to name coflows within their jobs, call the column `stage`"
                raise InputError(
                    f"coflow {quoted(self.id_in(row))} has the job {quoted(job)} here and "
                    f"{quoted(self._draft.job[coflow])} on line {first}; "
                    f"{'rename one' if 'stage' in self._position else advice}"
                )
        if self.waits(row):
            self._after.setdefault(coflow, {}).setdefault(self._cell(row, "after"), line)

    def finish(self) -> None:
        ids = list(self._draft.index)
        for coflow, spellings in self._after.items():
            first = min(spellings.values())
            for cell, line in spellings.items():
                try:
                    parents = tuple(self._parents(cell, self._draft.job[coflow]))
                    if line == first:
                        self._draft.after[coflow] = parents
                    elif set(parents) != set(self._draft.after[coflow]):
                        raise InputError(f"{quoted(cell)} here and others on line {first}; give one list")
                except InputError as error:
                    raise InputError(f"line {line}: {quoted(ids[coflow])} comes after {error}") from None

    def _parents(self, cell: str, job: str | None) -> Iterator[str]:
        if job is None:
            raise InputError(f"{quoted(cell)}, so both need the same `job`")
        prefix = f"{job}/" if "stage" in self._position else ""

        def is_stage(name: str) -> bool:
            row = self._draft.index.get(prefix + name)
            return row is not None and self._draft.job[row] == job

        for piece in cell.split(";"):
            whole, names = cell_text(piece.strip()), [cell_text(word) for word in piece.split()]
            if len(names) > 1 and is_stage(whole) and not all(map(is_stage, names)):
                names = [whole]
            for name in names:
                if not is_stage(name):
                    hint = "; separate stages by spaces or semicolons" * ("," in name)
                    raise InputError(f"{quoted(name)}, which is not a stage of its job {quoted(job)}{hint}")
                yield prefix + name


def after_text(parents: Iterable[str]) -> str:
    """An `after` cell, not yet quoted, that reads back as these ids whatever they hold."""
    return " ".join(
        escaped(id, r"\s;") if re.search(r"[\s;]", id) else spreadsheet_safe(id) for id in parents
    )
