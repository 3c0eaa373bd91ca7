"""Saved results as one self-contained page, and as plots and CSV for a paper. Results are never pooled."""

from __future__ import annotations

import base64
import json
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...scheduler.support.errors import InputError
from ..frames import Sheet, frame
from ..results import SIZE_COUNTS, JobTime, Result, load_result
from ..saving import PLOT_FORMATS, make_directory, together, write_csv, write_text
from ..wording import number, plain
from . import jobs, transport, trust
from . import table as report_table

if TYPE_CHECKING:
    import pandas

COFLOW_FIELDS = (
    "id",
    "release",
    "weight",
    "bytes",
    "cct",
    "isolation",
    "slowdown",
    "static_progress",
    "predicted_cct",
    "predicted_cct_7_classes",
    "measured_isolation",
)
DEADLINE_FIELDS = ("deadline", "in_time", "rejected")
STAGE_FIELDS = ("job", "after", "compute")
LISTED_COFLOWS = 200
_OCCASIONAL_PLOTS = ("jobs", "deadlines", "model", "ports")


def read_result(path: str | Path) -> Result:
    """`load_result`, and the further checks without which a table or a plot would be nonsense."""
    result = load_result(path)
    positive: list[float | None] = [result.min_slowdown, 1.0 if result.target is None else result.target]
    positive.append(result.min_job_slowdown)
    for run in result.runs:
        positive += (run.summary.avg_cct, run.summary.max_slowdown)
        positive += (run.summary.avg_jct, run.summary.max_job_slowdown)
        positive += (value for one in run.job_times for value in (one.jct, one.isolation, one.slowdown))
        positive += (value for one in run.coflows for value in (one.cct, one.isolation, one.slowdown))
        use = run.port_use
        if use and (
            len(use.ingress) != len(use.egress)
            or any(len(shares) != len(use.times) for shares in use.ingress + use.egress)
        ):
            raise InputError(f"{path}: the port use of {run.scheduler!r} lacks a port or a time")
    for value in positive:
        if value is not None and not 1e-100 < value < 1e100:
            raise InputError(f"{path}: times and slowdowns are above 0 and below 1e100, unlike {value:g}")
    return result


def render_page(template: Path, **context: Any) -> str:
    """A template, with users' text escaped. It may include this folder's files."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([template.parent, Path(__file__).parent]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(plain=plain, number=number, fact=_fact)
    return environment.get_template(template.name).render(context)


def write_report(results: Sequence[Result], path: str | Path, *, names: Sequence[str] | None = None) -> None:
    """Write a page with a section for each result. `names` head the sections."""
    names = names or [f"Result {index + 1}" if len(results) > 1 else "" for index in range(len(results))]
    sections = [
        _section(result, name) | {"plots": _pictures(result)}
        for result, name in zip(results, names, strict=True)
    ]
    page = render_page(
        Path(__file__).with_name("page.html"), sections=sections, say=report_table, jobs=jobs, trust=trust
    )
    write_text(path, page)


def fragment(result: Result) -> str:
    """The page's heading and tables, for a notebook."""
    return render_page(
        Path(__file__).with_name("notebook.html"),
        tables="result_tables.html",
        result=result,
        section=_section(result, ""),
        say=report_table,
        jobs=jobs,
        trust=trust,
    )


def result_frame(result: Result, table: str) -> pandas.DataFrame:
    return frame({name: Sheet(*parts) for name, parts in _tables(result).items()}, table)


def _pictures(result: Result) -> list[tuple[Any, str]]:
    from .figures import result_plots
    from .plots import render

    return [(plot, base64.b64encode(render(plot.figure, "svg")).decode()) for plot in result_plots(result)]


def _section(result: Result, name: str) -> dict[str, Any]:
    table = report_table.rows(result)
    apart = report_table.DEADLINES, report_table.TCP  # they would make one table too wide
    tables = [[one for one in columns if one.group not in apart] for columns in report_table.tables(table)]
    tables += ([one for one in report_table.columns(table) if one.group == group] for group in apart)
    parts = []
    for part in filter(None, tables):
        groups = groupby(column.group or report_table.kind(result) for column in part)
        parts.append((part, [(group, len(list(span))) for group, span in groups]))
    checks: dict[str, dict[int, Any]] = {}
    for index, run in enumerate(result.runs):
        for check in run.evidence:
            checks.setdefault(check.name, {})[index] = check
    coflows, job_times = (_most_slowed_first(table, field) for field in ("coflows", "job_times"))
    return {
        "name": name,
        "result": result,
        "table": table,
        "parts": parts,
        "checks": checks,
        "coflows": coflows[:LISTED_COFLOWS],
        "coflow_count": len(coflows),
        "job_times": job_times[:LISTED_COFLOWS],
        "job_count": len(job_times),
    }


def _most_slowed_first(table: list[report_table.Row], field: str) -> list[tuple[str, dict[str, Any]]]:
    """Each coflow's or job's id, and its record in each scheduler's first run."""
    under: dict[str, dict[str, Any]] = {}
    for row in table:
        for one in getattr(row.runs[0], field):
            under.setdefault(one.id, {})[row.scheduler] = one
    return sorted(under.items(), key=lambda item: -max(one.slowdown or 0 for one in item[1].values()))


def _fact(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.10g}"
    return plain(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str))


def export(
    result: Result,
    directory: str | Path,
    name: str,
    *,
    formats: Sequence[str] = ("pdf",),
    titles: bool = True,
) -> list[Path]:
    """Write each plot and table to a file whose name says whether it is measured or simulated."""
    from .figures import result_plots
    from .plots import drop_title, save

    directory = make_directory(directory)
    prefix = f"{name}-{report_table.kind(result)}"
    tables, written = _tables(result), []
    # An earlier result may have had more.
    stale = [directory / f"{prefix}-{table}.csv" for table in {*tables, "job_times"}]
    with together(stale):
        for table, (header, rows) in tables.items():
            if rows:
                written.append(directory / f"{prefix}-{table}.csv")
                write_csv(written[-1], header, rows)
        absent = set(_OCCASIONAL_PLOTS)
        for plot in result_plots(result):
            absent.discard(plot.name)
            figure = plot.figure if titles else drop_title(plot.figure)
            for format in formats:
                written.append(directory / f"{prefix}-{plot.name}.{format}")
                save(figure, written[-1])
        stale += (directory / f"{prefix}-{plot}.{format}" for plot in absent for format in PLOT_FORMATS)
    return written


def _cell(value: object) -> object:
    return ";".join(value) if isinstance(value, list) else value


def _tables(result: Result) -> dict[str, tuple[list[str], list[list[object]]]]:
    """Every row says where it came from, on what transport, and whether it is trusted: rows get copied."""
    figures = [*report_table.summary_fields(result), *transport.COUNTS]
    fields = COFLOW_FIELDS + DEADLINE_FIELDS * result.has_deadlines
    fields += STAGE_FIELDS * result.has_jobs + ("declared_bytes",) * result.has_declared_sizes
    sizes = {name: result.settings.get(name) for name in SIZE_COUNTS if result.has_declared_sizes}
    bound = "min_job_slowdown" if result.has_jobs else "min_slowdown"
    origin = ["backend", "scheduler", "trusted", "complete", *sizes]
    head = [*origin, bound, "target"]
    coflow_head = origin if result.has_jobs else head  # the jobs' bound and target say nothing of a stage
    summary: list[list[object]] = []
    runs: list[list[object]] = []
    coflows: list[list[object]] = []
    evidence: list[list[object]] = []
    of_jobs: list[list[object]] = []
    job_times: list[list[object]] = []

    def start(scheduler: str, trusted: bool) -> list[object]:
        least = None if result.is_mix else getattr(result, bound)
        return [result.backend, scheduler, trusted, result.complete, *sizes.values(), least, result.target]

    for row in report_table.rows(result):
        cells = [cell for key in figures for cell in row.figures.get(key, (None, None))[:2]]
        summary.append(
            [*start(row.scheduler, row.trusted), len(row.runs), *cells, *transport.cells(result, row.runs)]
        )
    checked = ["name", "value", "limit", "unit", "ok", "cause", "remedy"]
    for run in result.runs:
        lead = [*start(run.scheduler, run.trusted), run.repeat]
        tail, own = transport.cells(result, [run]), run.summary.model_dump() | transport.counts(run)
        runs.append([*lead, *(own[key] for key in figures), *tail, len(run.set_aside)])
        short = [*lead[: len(coflow_head)], run.repeat]
        coflows += ([*short, *(_cell(getattr(one, key)) for key in fields), *tail] for one in run.coflows)
        job_times += (
            [*lead, *(getattr(one, key) for key in JobTime.model_fields), *tail] for one in run.job_times
        )
        evidence += ([*lead, *(getattr(check, key) for key in checked), *tail] for check in run.evidence)
        of_jobs += ([*lead, *(getattr(job, key) for key in jobs.FIELDS), *tail] for job in run.jobs)
    with_intervals = [name for key in figures for name in (key, f"{key}_ci95")]
    of_each_job = [*head, "repeat", *JobTime.model_fields, *transport.FIELDS]
    return {
        "summary": ([*head, "runs", *with_intervals, *transport.FIELDS], summary),
        "runs": ([*head, "repeat", *figures, *transport.FIELDS, "set_aside"], runs),
        **({"job_times": (of_each_job, job_times)} if result.has_jobs else {}),
        "coflows": ([*coflow_head, "repeat", *fields, *transport.FIELDS], coflows),
        "jobs": ([*head, "repeat", *jobs.FIELDS, *transport.FIELDS], of_jobs),
        "evidence": ([*head, "repeat", *checked, *transport.FIELDS], evidence),
    }
