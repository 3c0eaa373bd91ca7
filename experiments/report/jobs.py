"""The table of a result's real jobs: each alone, and then under each scheduler."""

from __future__ import annotations

from collections.abc import Callable

from ..results import JobResult, Result
from ..statistics import estimate
from ..wording import number, percent

HEADINGS = (
    ("", "", "", "", "median", "median", "max", ""),
    ("job", "scheduler", "time s", "coflows", "CCT s", "slowdown", "slowdown", "overlap"),
)
LEGEND = (
    "A job's time runs from the start of its command to its exit, and includes waiting for this machine's "
    "cores. Overlap is the share of its coflows that met another job's. A figure after ± is half of the "
    "95% interval over repeats, a dash is no figure, and (!) marks an untrusted run."
)
FIELDS = tuple(name for name in JobResult.model_fields if not name.startswith("output"))


def rows(result: Result) -> list[tuple[list[str], bool]]:
    """The cells of each row, and whether it is trusted. Over repeats a figure is a mean and an interval."""
    runs: dict[str, dict[str, list[tuple[JobResult, bool]]]] = {}
    for run in result.runs:
        for job in run.jobs:
            runs.setdefault(job.name, {}).setdefault(run.scheduler, []).append((job, run.trusted))
    table = []
    for name, under in runs.items():
        first = [next(iter(under.values()))[0][0]]
        alone = [_cell(first, "seconds_alone"), "", _cell(first, "median_cct_alone"), "", "", ""]
        table.append(([name, "alone", *alone], True))
        for scheduler, repeats in under.items():
            jobs, trusted = [job for job, _ in repeats], all(trusted for _, trusted in repeats)
            cells = [_cell(jobs, "seconds"), _cell(jobs, "coflows", "{:.0f}".format)]
            cells += [_cell(jobs, key) for key in ("median_cct", "median_slowdown", "max_slowdown")]
            cells.append(_cell(jobs, "overlap", percent))
            table.append((["", scheduler + ("" if trusted else " (!)"), *cells], trusted))
    return table


def _cell(jobs: list[JobResult], key: str, show: Callable[[float], str] | None = None) -> str:
    values = [getattr(job, key) for job in jobs]
    if None in values:
        return "-"
    mean, margin, _ = estimate(values)
    if show:
        return show(mean)
    return number(mean) + ("" if margin is None else f" ±{number(margin, like=mean)}")
