"""A study as rows and columns, for CSV and pandas alike. Each line says where it came from."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import repeat
from typing import Any

import numpy as np

from ..frames import Sheet
from ..results import SIZE_COUNTS
from ..statistics import Estimate
from . import coflow_records
from .design import Study
from .summary import LEFT_OUT, Row, figures_of, has_coflows, has_jobs, sizes_of

_OF_A_MEASUREMENT = (
    *("machine", "date", "turn", "link_rate", "time_scale"),
    *("median_error", "drops", "retransmissions", "timeouts"),
    *("link_mtu", "retransmit_seconds", "attempts_set_aside"),
)
_TYPES = {"flows": int, "stages": int, "in_time": bool, "rejected": bool}


def interval(figure: Estimate | None) -> dict[str, Any]:
    return {"mean": figure.mean, "ci95": figure.margin} if figure else {"mean": None, "ci95": None}


def sheets(study: Study, rows: Sequence[Row]) -> dict[str, Sheet]:
    """The lines of each can be read once."""
    keys = figures_of(rows)
    facts = ["job_count", "min_job_slowdown"] if has_jobs(rows) else ["min_slowdown"]
    facts += SIZE_COUNTS * bool(sizes_of(rows))
    fields = ["status", "coflow_count", *facts, *keys, "cause", "notes", "workload_sha256"]
    fields += _OF_A_MEASUREMENT + ("median_jct_error",) * has_jobs(rows) if study.is_measured else ()
    names = list(study.settings_at(study.points[0]))
    head = ["backend", *names, *study.options, "scheduler", "baseline"]

    def start(row: Row) -> list[object]:
        settings = [*study.settings_at(row.point).values(), *study.options.values()]
        return [study.backend, *settings, str(row.scheduler), str(study.baseline)]

    runs = (
        [*start(row), entry.workload, entry.use, *map(entry.record.get, fields)]
        for row in rows
        for entry in row.entries
    )
    summary = (
        [
            *(*start(row), row.n, *(row.left_out[use] for use in LEFT_OUT), key),
            *interval(row.figures.get(key)).values(),
            *interval(row.differences.get(key)).values(),
            row.within_interval(key),
        ]
        for row in rows
        for key in keys
    )
    estimates = ["figure", "mean", "ci95", "difference", "difference_ci95", "within_interval"]
    return {
        "summary": Sheet([*head, "n", *LEFT_OUT, *estimates], summary),
        "runs": Sheet([*head, "workload", "use", *fields], runs),
        **({"job_times": _job_times(study, rows)} if has_jobs(rows) else {}),
        **({"coflows": _coflows(study, rows)} if has_coflows(rows) else {}),
    }


def _coflows(study: Study, rows: Sequence[Row]) -> Sheet:
    fields = coflow_records.FIELDS + coflow_records.OF_A_MEASUREMENT * study.is_measured
    fields += coflow_records.OF_DEADLINES * ("in_time_share" in figures_of(rows))
    fields += coflow_records.OF_DECLARED_SIZES * bool(sizes_of(rows))
    are_stages = has_jobs(rows)

    def columns(record: Mapping[str, Any]) -> list[Iterable[object]]:
        packed = record["coflows"]
        first = coflow_records.job_of_each(packed) if are_stages else repeat(record["min_slowdown"])
        return [first, coflow_records.ids(packed), *_columns(coflow_records.columns(packed), fields)]

    return _of_each_run(study, rows, ["job" if are_stages else "min_slowdown", "id", *fields], columns)


def _job_times(study: Study, rows: Sequence[Row]) -> Sheet:
    fields = coflow_records.JOB_FIELDS + coflow_records.OF_A_MEASURED_JOB * study.is_measured

    def columns(record: Mapping[str, Any]) -> list[Iterable[object]]:
        ids, found = coflow_records.jobs(record)
        return [repeat(record["min_job_slowdown"]), ids, *_columns(found, fields)]

    return _of_each_run(study, rows, ["min_job_slowdown", "id", *fields], columns)


def _of_each_run(
    study: Study,
    rows: Sequence[Row],
    header: list[str],
    columns: Callable[[Mapping[str, Any]], list[Iterable[object]]],
) -> Sheet:
    """Of the settings that never vary, only `phi` is repeated on each line: it is a slowdown's unit."""
    names = list(dict.fromkeys([*study.varied, "phi"]))

    def lines() -> Iterator[Sequence[object]]:
        for row in rows:
            start = [study.backend, *map(study.settings_at(row.point).get, names), str(row.scheduler)]
            for workload, use, record in row.entries:
                if "coflows" in record:
                    yield from (
                        (*start, workload, use, *line) for line in zip(*columns(record), strict=False)
                    )

    return Sheet(["backend", *names, "scheduler", "workload", "use", *header], lines())


def _columns(found: Mapping[str, np.ndarray], fields: Sequence[str]) -> list[Iterable[object]]:
    return [_cells(found[name], name) if name in found else repeat(None) for name in fields]


def _cells(column: np.ndarray, name: str) -> list[object]:
    kind = _TYPES.get(name, float)
    return [kind(value) if value == value else None for value in column.tolist()]
