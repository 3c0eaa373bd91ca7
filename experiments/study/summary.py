"""The paired statistics. The unit is the workload: each distinct one counts once in a row, or not at all."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from ..statistics import Estimate, estimate
from ..tasks.interface import Records
from .design import Point, Study
from .planning import Cell

FIGURES = ("avg_cct", "avg_cct_ratio", "max_slowdown", "max_over_min", "p95_slowdown", "violations", "jain")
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
        keys = [key for key in FIGURES + DEADLINE_FIGURES if all(key in own for own, _ in self.pairs)]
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
    return FIGURES + DEADLINE_FIGURES * has_deadlines


def has_coflows(rows: Sequence[Row]) -> bool:
    """Release 805924c kept no record of each coflow."""
    return any("coflows" in entry.record for row in rows for entry in row.entries)


def summarise(study: Study, cells: Sequence[Cell], records: Mapping[str, Records]) -> list[Row]:
    """A row for each point and scheduler."""
    runs: list[dict[str, dict[str, Mapping[str, Any]]]] = [{} for _ in study.points]
    for cell in cells:
        by_scheduler = runs[cell.point].setdefault(cell.workload, {})
        by_scheduler |= {record["scheduler"]: record for record in records[cell.trial.key]}
    return [
        row
        for point, by_workload in zip(study.points, runs, strict=True)
        for row in paired(point, by_workload, study.schedulers, study.baseline)
    ]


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
                if "avg_cct" in own and "avg_cct" in base:
                    own = {**own, "avg_cct_ratio": own["avg_cct"] / base["avg_cct"]}
                row.pairs.append((own, {**base, "avg_cct_ratio": 1.0}))
            row.entries.append(Entry(workload, use, own))
    return rows
