"""What a study writes. The name of every file says whether it is measured or simulated."""

from __future__ import annotations

import base64
import json
from collections.abc import Sequence
from importlib.metadata import version
from itertools import groupby
from pathlib import Path
from typing import Any

from ..report.page import render_page
from ..report.plots import drop_title, render, save
from ..results import SIZE_COUNTS
from ..saving import PLOT_FORMATS, together, write_csv, write_text
from ..tasks.checkpoint import code_fingerprint
from . import latex, text
from .design import Study, spelled, values
from .figures import MEANINGS, MOST_PANELS, figures
from .sheets import interval, sheets
from .summary import LEFT_OUT, Row, figures_of, has_jobs, sizes_of

FORMAT = 1
FORMAT_WITH_DEADLINES = 2  # in which a row with workloads may lack a figure
FORMAT_WITH_JOBS = 3  # in which the bound and the violations are the jobs', under other names
# Declared sizes take that format too, and then each row counts them.


def document(study: Study, rows: Sequence[Row], command: str) -> dict[str, Any]:
    measured = {"order_seed": study.order_seed, "machines": text.machines(rows)}
    keys, is_inexact = figures_of(rows), bool(sizes_of(rows))
    packages = () if study.made_by else ("cofair", "numpy", "numba", "scipy")  # today's did not make its runs
    format = FORMAT_WITH_DEADLINES if "in_time_share" in keys else FORMAT
    return {
        "format": FORMAT_WITH_JOBS if has_jobs(rows) or is_inexact else format,
        "backend": study.backend,
        "baseline": study.baseline,
        "generator": study.generator,
        "workloads": [entry.workload for entry in rows[0].entries],
        "settings": study.settings_at({}),
        "options": study.options,
        **(measured if study.is_measured else {}),
        "command": command,
        "code_sha256": study.made_by or code_fingerprint(),
        "versions": {package: version(package) for package in packages},
        "rows": [
            {
                "point": values(row.point),
                "scheduler": row.scheduler,
                "n": row.n,
                **{use: row.left_out[use] for use in LEFT_OUT},
                **({"set_aside": _set_aside(row)} if study.is_measured else {}),
                **(_size_counts(row) if is_inexact else {}),
                **{key: interval(row.figures.get(key)) for key in keys},
                "differences": {
                    key: interval(difference) | {"within_interval": row.within_interval(key)}
                    for key, difference in row.differences.items()
                },
            }
            for row in rows
        ],
    }


def _size_counts(row: Row) -> dict[str, int]:
    return {name: sum(own.get(name, 0) for own, _ in row.pairs) for name in SIZE_COUNTS}


def _set_aside(row: Row) -> list[dict[str, Any]]:
    return [
        {"workload": entry.workload, **attempt}
        for entry in row.entries
        for attempt in entry.record.get("set_aside", ())
    ]


def write(
    directory: Path,
    study: Study,
    rows: Sequence[Row],
    *,
    command: str,
    formats: Sequence[str],
    titles: bool = True,
    label: str | None = None,
) -> Path:
    """Write every file or none, and return the page."""

    def path(name: str) -> Path:
        return directory / f"{text.kind(study)}-{name}"

    whole, plots = document(study, rows, command), {}
    # An earlier study's file would pass for one of these.
    stale = ["coflows.csv", "job_times.csv", *(f"{key}.{end}" for key in MEANINGS for end in PLOT_FORMATS)]
    with together(list(map(path, stale))):
        write_text(path("study.json"), json.dumps(whole, indent=1, allow_nan=False) + "\n")
        write_text(path("table.tex"), latex.tables(study, rows, label))
        for name, sheet in sheets(study, rows).items():
            write_csv(path(f"{name}.csv"), *sheet)
        for key, figure in figures(study, rows):
            plots[MEANINGS[key]] = base64.b64encode(render(figure, "svg")).decode()
            if titles:
                figure.set_layout_engine("none")  # It is laid out now, which is most of the work.
            else:
                drop_title(figure)
            for format in formats:
                save(figure, path(f"{key}.{format}"))
        facts = {name: whole[name] for name in ("command", "code_sha256", "versions")}
        page = _render("study.html", study, rows, plots=plots, most_panels=MOST_PANELS, facts=facts)
        write_text(path("study.html"), page)
    return path("study.html")


def fragment(study: Study, rows: Sequence[Row]) -> str:
    """The page's heading and tables, for a notebook."""
    return _render("notebook.html", study, rows, tables="study_tables.html")


def _render(template: str, study: Study, rows: Sequence[Row], **more: Any) -> str:
    points = [(name, list(same)) for name, same in groupby(rows, key=lambda row: spelled(row.point))]
    return render_page(
        Path(__file__).with_name(template), study=study, rows=rows, points=points, say=text, **more
    )
