"""Tables in the terminal. A table that is too wide runs over or is split; no figure is ever cut short."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple

from rich.cells import cell_len
from rich.console import Console

from ..experiments.wording import plain
from .terminal import WIDTH, line, say, stdout

if TYPE_CHECKING:
    from ..experiments.report.table import Column, Row
    from ..experiments.results import Result


class Line(NamedTuple):
    cells: Sequence[str]
    style: str | None = None


def lay_out(
    headings: Sequence[Sequence[str]],
    body: Sequence[Line],
    *,
    groups: Sequence[str] | None = None,
    left: Sequence[int] = (0,),
) -> list[tuple[str, str | None]]:
    """Lines and their styles. `groups` has a caption per column; neighbours with the same one share it."""
    lines = [Line(heading, "bold") for heading in headings if any(heading)]
    rule = len(lines)
    lines += [Line([plain(cell) for cell in cells], style) for cells, style in body]
    full = [cells for cells, _ in lines if len(cells) > 1]  # a line of one cell is a subheading
    widths = [max(map(cell_len, column)) for column in zip(*full, strict=True)]
    captions = groups or [""] * len(widths)
    spans = [(name, list(span)) for name, span in groupby(range(len(widths)), key=captions.__getitem__)]

    # The gap before each column: as generous as fits, and widest between groups.
    starts = {span[0] for _, span in spans}
    for inner, outer in ((3, 3), (2, 3), (2, 2), (1, 2), (1, 1)):
        gaps = [0] + [outer if index in starts else inner for index in range(1, len(widths))]
        sized = list(widths)
        for name, span in spans:
            sized[span[-1]] += max(0, len(name) - _extent(span, sized, gaps))
        if sum(sized) + sum(gaps) <= WIDTH or (inner == 2 == outer and groups is None):
            break

    def joined(cells: Sequence[str]) -> str:
        text = ""
        for index, cell in enumerate(cells):
            padding = " " * (sized[index] - cell_len(cell))
            text += " " * gaps[index] + (cell + padding if index in left else padding + cell)
        return text.rstrip()

    laid = [(joined(cells), style) for cells, style in lines]
    laid.insert(rule, ("─" * min(sum(sized) + sum(gaps), max(WIDTH, len(laid[rule - 1][0]))), "dim"))
    if groups:
        banner = "".join(
            " " * gaps[span[0]] + _caption(name, _extent(span, sized, gaps)) for name, span in spans
        )
        laid.insert(0, (banner.rstrip(), "dim"))
    return laid


def _extent(span: list[int], widths: list[int], gaps: list[int]) -> int:
    return sum(widths[index] + gaps[index] for index in span) - gaps[span[0]]


def _caption(name: str, width: int) -> str:
    return f" {name} ".center(width, "─") if name and width >= len(name) + 4 else name.center(width)


def print_table(
    headings: Sequence[Sequence[str]], body: Sequence[Line], *, left: Sequence[int] = (0,)
) -> None:
    for style, lines in groupby(lay_out(headings, body, left=left), key=lambda laid: laid[1]):
        line(*(text for text, _ in lines), style=style)


def _comparison(table: list[Row], columns: list[Column], kind: str) -> list[tuple[str, str | None]]:
    body = []
    for row in table:
        figures, intervals = zip(*(row.cell(column.key) for column in columns), strict=True)
        name = row.scheduler if row.trusted else f"{row.scheduler} (!)"
        body.append(Line([name, *figures], None if row.trusted else "red"))
        if any(intervals):
            body.append(Line(["", *intervals], "dim"))
    headings = list(zip(("", "scheduler"), *(column.heading for column in columns), strict=True))
    groups = ["", *(column.group or kind for column in columns)]
    lines = lay_out(headings, body, groups=groups)
    if _fits(lines):
        return lines
    return lay_out(
        [[word.replace("violations", "viol.") for word in row] for row in headings], body, groups=groups
    )


def spell_out(legend: str) -> str:
    """For a table whose heading is shortened."""
    return legend.replace("Violations are", "Violations (viol.) are")


def _fits(lines: list[tuple[str, str | None]]) -> bool:
    return all(cell_len(text) <= WIDTH for text, _ in lines)


def _split(table: list[Row], columns: list[Column], kind: str) -> list[list[Column]]:
    """Whole groups of columns, in as few tables as fit. Once it is split, the result's own stand alone."""
    if _fits(_comparison(table, columns, kind)):
        return [columns]
    parts: list[list[Column]] = []
    for _, members in groupby(columns, key=lambda column: column.group):
        group = list(members)
        if len(parts) > 1 and _fits(_comparison(table, parts[-1] + group, kind)):
            parts[-1] += group
        else:
            parts.append(group)
    return parts


def print_result(result: Result) -> None:
    from ..experiments.report import jobs, trust
    from ..experiments.report import table as report

    say(report.title(result), style="bold")
    say(report.setting(result))
    say(report.carrier(result))
    say(report.goal(result))
    line()
    if result.is_mix:
        body = [Line(cells, None if trusted else "red") for cells, trusted in jobs.rows(result)]
        print_table(jobs.HEADINGS, body, left=(0, 1))
        line()
        say(jobs.LEGEND, style="dim")
        line()
    table = report.rows(result)
    if table:
        kind = report.kind(result)
        legend = " ".join(report.legend(result, table))
        for part in (part for columns in report.tables(table) for part in _split(table, columns, kind)):
            for text, style in _comparison(table, part, kind):
                if style == "bold" and "viol." in text:
                    legend = spell_out(legend)
                line(text, style=style)
            line()
        say(legend, style="dim")
    for note in report.notes(result):
        say(note)
    if result.trusted:
        say(trust.verdict(result) or "")
    print_warnings(result)


def print_warnings(result: Result, *, console: Console = stdout) -> None:
    """What must be seen even by someone who asked only for JSON."""
    from ..experiments.report import trust

    for number, text in enumerate(trust.set_aside(result)):
        say(text, indent="  " * (number > 0), hang="    " * (number > 0), console=console)
    say(trust.incomplete(result) or "", style="bold yellow", console=console)
    if not result.trusted:
        say(trust.verdict(result) or "", style="bold red", console=console)
    for doubt in trust.doubts(result):
        for text in (f"Cause ({', '.join(doubt.runs)}): {doubt.cause}", f"Remedy: {doubt.remedy}"):
            say(text, indent="  ", hang="    ", console=console)
