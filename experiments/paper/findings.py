"""What the paper's experiments found under one generator: the one source of its figures, table and CSV."""

from __future__ import annotations

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from ...scheduler.support.arrays import Floats
from ..saving import write_csv
from ..statistics import Estimate, estimate
from .cases import Case, Task

_BOUND = ("primal", "exact", "error")
_BATCH = (
    "min_slowdown",
    "avg_cct",
    "cct_vs_sincronia",
    "max_over_min",
    "violation_share",
    "stretch_index",
    "jain",
)


class Findings:
    def __init__(self, generator: str, batches: int, records: dict[Task, list[dict[str, Any]]]) -> None:
        self.generator = generator
        self.batches = batches
        # Each list has one record per batch, in the order of the seeds.
        self._bounds: dict[tuple[Case, str], list[dict[str, Any]]] = defaultdict(list)
        self._runs: dict[tuple[Case, str, str, float], list[dict[str, Any]]] = defaultdict(list)
        for task, found in records.items():
            for record in found:
                if task.kind == "bound":
                    self._bounds[task.case, record["phi"]].append(record)
                else:
                    self._runs[task.case, record["phi"], record["scheduler"], record["multiple"]].append(
                        record
                    )

    def errors(self, case: Case, phi: str) -> Floats:
        """(E* - E^p) / E* for each batch."""
        return np.array([record["error"] for record in self._bounds[case, phi]])

    def values(self, field: str, case: Case, phi: str, scheduler: str, multiple: float = 1.0) -> Floats:
        """A value for each batch, or for `cct` and `slowdown` a row of values for each batch."""
        return np.array([record[field] for record in self._runs[case, phi, scheduler, multiple]])

    def mean(self, field: str, case: Case, phi: str, scheduler: str, multiple: float = 1.0) -> Estimate:
        return estimate(self.values(field, case, phi, scheduler, multiple))

    def normalised(self, case: Case, phi: str, scheduler: str, multiple: float = 1.0) -> Floats:
        """Each coflow's slowdown over its batch's E^p."""
        run = (case, phi, scheduler, multiple)
        return self.values("slowdown", *run) / self.values("min_slowdown", *run)[:, None]

    def write_data(self, folder: Path) -> None:
        run = ["case", "phi", "scheduler", "multiple"]
        runs = [([case.name, *rest], records) for (case, *rest), records in self._runs.items()]
        write_csv(
            folder / "bounds.csv",
            ["case", "phi", "seed", *_BOUND],
            (
                [case.name, phi, seed, *(record[field] for field in _BOUND)]
                for (case, phi), records in self._bounds.items()
                for seed, record in enumerate(records)
            ),
        )
        write_csv(
            folder / "means.csv",
            [*run, "batches", *(name for field in _BATCH for name in (field, f"{field}_ci95"))],
            (
                [
                    *lead,
                    len(records),
                    *(x for field in _BATCH for x in estimate(r[field] for r in records)[:2]),
                ]
                for lead, records in runs
            ),
        )
        write_csv(
            folder / "batches.csv",
            [*run, "seed", *_BATCH],
            (
                [*lead, seed, *(record[field] for field in _BATCH)]
                for lead, records in runs
                for seed, record in enumerate(records)
            ),
        )
        write_csv(
            folder / "coflows.csv",
            [*run, "seed", "coflow", "cct", "slowdown"],
            (
                [*lead, seed, index, *pair]
                for lead, records in runs
                for seed, record in enumerate(records)
                for index, pair in enumerate(
                    zip(record.get("cct", ()), record.get("slowdown", ()), strict=True)
                )
            ),
        )
