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
from ..report.plots import render, save
from ..saving import PLOT_FORMATS, write_csv, write_text
from ..statistics import Estimate
from ..tasks.checkpoint import code_fingerprint
from . import latex, text
from .design import Study, spelled, values
from .figures import AXES, MOST_PANELS, figures, has_plots
from .summary import LEFT_OUT, Row, figures_of

FORMAT = 1
FORMAT_WITH_DEADLINES = 2  # in which a row with workloads may lack a figure
_OF_A_MEASUREMENT = (
    *("machine", "date", "turn", "link_rate", "time_scale"),
    *("median_error", "drops", "retransmissions", "timeouts"),
    *("link_mtu", "retransmit_seconds", "attempts_set_aside"),
)


def document(study: Study, rows: Sequence[Row], command: str) -> dict[str, Any]:
    measured = {"order_seed": study.order_seed, "machines": text.machines(rows)}
    keys = figures_of(rows)
    packages = () if study.made_by else ("cofair", "numpy", "numba", "scipy")  # today's did not make its runs
    return {
        "format": FORMAT_WITH_DEADLINES if "in_time_share" in keys else FORMAT,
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
                **{key: _interval(row.figures.get(key)) for key in keys},
                "differences": {
                    key: _interval(difference) | {"within_interval": row.within_interval(key)}
                    for key, difference in row.differences.items()
                },
            }
            for row in rows
        ],
    }


def _set_aside(row: Row) -> list[dict[str, Any]]:
    return [
        {"workload": entry.workload, **attempt}
        for entry in row.entries
        for attempt in entry.record.get("set_aside", ())
    ]


def _interval(figure: Estimate | None) -> dict[str, Any]:
    return {"mean": figure.mean, "ci95": figure.margin} if figure else {"mean": None, "ci95": None}


def write(
    directory: Path, study: Study, rows: Sequence[Row], *, command: str, formats: Sequence[str]
) -> Path:
    """Write every file, and return the page."""

    def path(name: str) -> Path:
        return directory / f"{text.kind(study)}-{name}"

    whole = document(study, rows, command)
    write_text(path("study.json"), json.dumps(whole, indent=1, allow_nan=False) + "\n")
    _write_tables(study, rows, path("runs.csv"), path("summary.csv"))
    write_text(path("table.tex"), latex.tables(study, rows))
    for stale in (path(f"{key}.{format}") for key in AXES for format in PLOT_FORMATS):
        if stale.is_file():  # An earlier study's plot would pass for one of these.
            stale.unlink()
    plots = {}
    for key, figure in figures(study, rows) if has_plots(study) else ():
        for format in formats:
            save(figure, path(f"{key}.{format}"))
        plots[AXES[key]] = base64.b64encode(render(figure, "svg")).decode()
    page = render_page(
        Path(__file__).with_name("study.html"),
        study=study,
        rows=rows,
        points=[(name, list(same)) for name, same in groupby(rows, key=lambda row: spelled(row.point))],
        plots=plots,
        most_panels=MOST_PANELS,
        facts={name: whole[name] for name in ("command", "code_sha256", "versions")},
        say=text,
    )
    write_text(path("study.html"), page)
    return path("study.html")


def _write_tables(study: Study, rows: Sequence[Row], runs: Path, summary: Path) -> None:
    """Every line says where it came from and under which settings, since lines get copied."""
    keys = figures_of(rows)
    fields = ["status", "coflow_count", "min_slowdown", *keys, "cause", "notes", "workload_sha256"]
    fields += _OF_A_MEASUREMENT if study.is_measured else ()
    names = list(study.settings_at(study.points[0]))
    head = ["backend", *names, *study.options, "scheduler", "baseline"]

    def start(row: Row) -> list[object]:
        settings = [*study.settings_at(row.point).values(), *study.options.values()]
        return [study.backend, *settings, row.scheduler, study.baseline]

    write_csv(
        runs,
        [*head, "workload", "use", *fields],
        (
            [*start(row), entry.workload, entry.use, *map(entry.record.get, fields)]
            for row in rows
            for entry in row.entries
        ),
    )
    write_csv(
        summary,
        [*head, "n", *LEFT_OUT, "figure", "mean", "ci95", "difference", "difference_ci95", "within_interval"],
        (
            [
                *(*start(row), row.n, *(row.left_out[use] for use in LEFT_OUT), key),
                *_interval(row.figures.get(key)).values(),
                *_interval(row.differences.get(key)).values(),
                row.within_interval(key),
            ]
            for row in rows
            for key in keys
        ),
    )
