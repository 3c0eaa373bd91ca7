"""The paired statistics. The unit is the workload: each distinct one counts once in a row, or not at all."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from ..statistics import Estimate, estimate
from ..tasks.interface import Records
from ..wording import inexact_sizes
from .design import Point, Study
from .planning import Cell

FIGURES = ("avg_cct", "avg_cct_ratio", "max_slowdown", "max_over_min", "p95_slowdown", "violations", "jain")
JOB_FIGURES = (
    *("avg_jct", "avg_jct_ratio", "max_job_slowdown", "max_job_slowdown_ratio", "max_job_over_bound"),
    *("p95_job_slowdown", "job_violations"),
)
# With jobs the bound and the target are theirs, so the coflows have no figure that needs either.
STAGE_FIGURES = tuple(key for key in FIGURES if key not in ("max_over_min", "violations"))
RATIOS = {f"{key}_ratio": key for key in ("avg_cct", "avg_jct", "max_job_slowdown")}  # to the baseline's
# In a study with jobs, each coflow of a workload without any is a job of one stage.
_AS_JOBS = {
    "coflow_count": "job_count",
    "min_slowdown": "min_job_slowdown",
    "avg_cct": "avg_jct",
    "max_slowdown": "max_job_slowdown",
    "max_over_min": "max_job_over_bound",
    "p95_slowdown": "p95_job_slowdown",
    "violations": "job_violations",
    "median_error": "median_jct_error",
}
DEADLINE_FIGURES = ("in_time_share", "weighted_in_time_share", "rejected_share")
# Why a run is not in its row. It is unpaired if it is sound itself, and the baseline's run is not.
LEFT_OUT = ("failed", "untrusted", "unpaired", "duplicate")
ROUNDING = 1e-9  # Two ways to the same schedule differ in their last digits.


class Entry(NamedTuple):
    """One run. `use` is `counted` or one of `LEFT_OUT`. Only a counted run has a ratio in its record."""

    workload: str
    use: str
    record: Mapping[str, Any]


@dataclass(frozen=True)
class Row:
    """A scheduler at a point. `pairs` has its record and the baseline's, for each workload that counts."""

    point: Point
    scheduler: str
    is_baseline: bool
    entries: list[Entry]
    pairs: list[tuple[Mapping[str, Any], Mapping[str, Any]]]

    @property
    def n(self) -> int:
        return len(self.pairs)

    @cached_property
    def left_out(self) -> Counter[str]:
        return Counter(entry.use for entry in self.entries if entry.use in LEFT_OUT)

    @property
    def has_gaps(self) -> bool:
        """Whether it lacks a workload that the study was to have. A duplicate is no loss."""
        return self.left_out.total() > self.left_out["duplicate"]

    @cached_property
    def figures(self) -> dict[str, Estimate]:
        """Those that every workload of the row has. A mean CCT over only the workloads in which nothing was
        rejected would be one over the easy ones."""
        known = JOB_FIGURES + FIGURES + DEADLINE_FIGURES
        keys = [key for key in known if all(key in own for own, _ in self.pairs)]
        return {key: estimate(own[key] for own, _ in self.pairs) for key in keys if self.pairs}

    @cached_property
    def differences(self) -> dict[str, Estimate]:
        """Each figure less the baseline's, workload by workload. Empty for the baseline itself."""
        shared = [key for key in self.figures if all(key in base for _, base in self.pairs)]
        keys = () if self.is_baseline else shared
        return {key: estimate(own[key] - base[key] for own, base in self.pairs) for key in keys}

    def within_interval(self, key: str) -> bool | None:
        """Whether the difference from the baseline may be chance. None if it has no interval."""
        difference = self.differences.get(key)
        if difference is None or difference.margin is None:
            return None
        return abs(difference.mean) <= difference.margin + ROUNDING * abs(self.figures[key].mean)


def figures_of(rows: Sequence[Row]) -> tuple[str, ...]:
    """The figures that these rows are stated in."""
    has_deadlines = any("in_time_share" in entry.record for row in rows for entry in row.entries)
    return (JOB_FIGURES + STAGE_FIGURES if has_jobs(rows) else FIGURES) + DEADLINE_FIGURES * has_deadlines


def has_jobs(rows: Sequence[Row]) -> bool:
    return any("job_times" in entry.record for row in rows for entry in row.entries)


def sizes_of(rows: Sequence[Row]) -> str:
    """Such as `wrong sizes`. It is empty if every size was exact."""
    return inexact_sizes(*(entry.record for row in rows for entry in row.entries))


def has_coflows(rows: Sequence[Row]) -> bool:
    """Release 805924c kept no record of each coflow."""
    return any("coflows" in entry.record for row in rows for entry in row.entries)


def summarise(study: Study, cells: Sequence[Cell], records: Mapping[str, Records]) -> list[Row]:
    """A row for each point and scheduler."""
    runs: list[dict[str, dict[str, Mapping[str, Any]]]] = [{} for _ in study.points]
    any_has_jobs = any("job_times" in record for some in records.values() for record in some)
    for cell in cells:
        by_scheduler = runs[cell.point].setdefault(cell.workload, {})
        for record in records[cell.trial.key]:
            by_scheduler[record["scheduler"]] = _as_jobs(record) if any_has_jobs else record
    return [
        row
        for point, by_workload in zip(study.points, runs, strict=True)
        for row in paired(point, by_workload, study.schedulers, study.baseline)
    ]


def _as_jobs(record: Mapping[str, Any]) -> Mapping[str, Any]:
    if "job_times" in record:
        return record
    kept = {key: value for key, value in record.items() if key in STAGE_FIGURES or key not in FIGURES}
    return kept | {of_jobs: record[key] for key, of_jobs in _AS_JOBS.items() if key in record}


def paired(
    point: Point,
    runs: Mapping[str, Mapping[str, Mapping[str, Any]]],
    schedulers: Sequence[str],
    baseline: str,
) -> list[Row]:
    """The rows of one point, from the records of its runs by workload and by scheduler."""
    rows = [Row(point, name, name == baseline, [], []) for name in schedulers]
    seen: set[str] = set()
    for workload, records in runs.items():
        content = {record["workload_sha256"] for record in records.values() if "workload_sha256" in record}
        is_duplicate, base = bool(content & seen), records[baseline]
        seen |= content
        for row in rows:
            own = records[row.scheduler]
            if is_duplicate:
                use = "duplicate"
            elif own["status"] != "ok":
                use = own["status"]
            elif base["status"] != "ok":
                use = "unpaired"
            else:
                use = "counted"
                ratios = {
                    name: own[key] / base[key] for name, key in RATIOS.items() if key in own and key in base
                }
                own = {**own, **ratios}
                row.pairs.append((own, {**base, **dict.fromkeys(RATIOS, 1.0)}))
            row.entries.append(Entry(workload, use, own))
    return rows
