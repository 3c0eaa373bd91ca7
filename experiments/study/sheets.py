"""A study as rows and columns, for CSV and pandas alike. Each line says where it came from."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import repeat
from typing import Any

import numpy as np

from ..frames import Sheet
from ..statistics import Estimate
from . import coflow_records
from .design import Study
from .summary import LEFT_OUT, Row, figures_of, has_coflows

_OF_A_MEASUREMENT = (
    *("machine", "date", "turn", "link_rate", "time_scale"),
    *("median_error", "drops", "retransmissions", "timeouts"),
    *("link_mtu", "retransmit_seconds", "attempts_set_aside"),
)
_TYPES = {"flows": int, "in_time": bool, "rejected": bool}


def interval(figure: Estimate | None) -> dict[str, Any]:
    return {"mean": figure.mean, "ci95": figure.margin} if figure else {"mean": None, "ci95": None}


def sheets(study: Study, rows: Sequence[Row]) -> dict[str, Sheet]:
    """The lines of each can be read once."""
    keys = figures_of(rows)
    fields = ["status", "coflow_count", "min_slowdown", *keys, "cause", "notes", "workload_sha256"]
    fields += _OF_A_MEASUREMENT if study.is_measured else ()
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
        **({"coflows": _coflows(study, rows)} if has_coflows(rows) else {}),
    }


def _coflows(study: Study, rows: Sequence[Row]) -> Sheet:
    """Of the settings that never vary, only `phi` is repeated on each line: it is a slowdown's unit."""
    names = list(dict.fromkeys([*study.varied, "phi"]))
    fields = coflow_records.FIELDS + coflow_records.OF_A_MEASUREMENT * study.is_measured
    fields += coflow_records.OF_DEADLINES * ("in_time_share" in figures_of(rows))

    def lines() -> Iterator[Sequence[object]]:
        for row in rows:
            start = [study.backend, *map(study.settings_at(row.point).get, names), str(row.scheduler)]
            for workload, use, record in row.entries:
                if packed := record.get("coflows"):
                    lead, found = (
                        (*start, workload, use, record["min_slowdown"]),
                        coflow_records.columns(packed),
                    )
                    cells = [_cells(found[name], name) if name in found else repeat(None) for name in fields]
                    yield from (lead + line for line in zip(coflow_records.ids(packed), *cells, strict=False))

    return Sheet(["backend", *names, "scheduler", "workload", "use", "min_slowdown", "id", *fields], lines())


def _cells(column: np.ndarray, name: str) -> list[object]:
    kind = _TYPES.get(name, float)
    return [kind(value) if value == value else None for value in column.tolist()]
