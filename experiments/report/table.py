"""A result's comparison table and the sentences around it, for the terminal, the page and CSV alike."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...scheduler.support.units import format_rate
from ..results import DEADLINE_FIGURES, JOB_FIGURES, SIZE_COUNTS, Result, Run, Summary
from ..statistics import Estimate, estimate
from ..wording import (
    BELOW_BOUND,
    JAIN,
    JCT,
    OF_STAGES,
    REJECTED,
    SIMULATED,
    TIMES_BOUND,
    TIMES_MIN,
    TRUE_SIZES,
    allocation_used,
    count,
    number,
    percent,
)
from . import transport

ERROR = "error vs model"
MODEL = "model's max"
TCP = "TCP, measured"
DEADLINES = "deadlines"


@dataclass(frozen=True)
class Column:
    key: str
    heading: tuple[str, str]
    group: str | None = None  # None is the result's own figures, measured or simulated


COLUMNS = (
    Column("avg_cct", ("avg", "CCT s")),
    Column("cct_over_bound", ("CCT", "× bound")),
    Column("max_slowdown", ("max", "slowdown")),
    Column("max_over_min", ("", "× min")),
    Column("violations", ("", "violations")),
    Column("jain", ("", "Jain")),
    Column("in_time_share", ("", "in time"), DEADLINES),
    Column("weighted_in_time_share", ("by", "weight"), DEADLINES),
    Column("rejected", ("", "rejected"), DEADLINES),
    Column("predicted_in_time_share", ("in time,", "model"), DEADLINES),
    Column("median_error", ("", "median"), ERROR),
    Column("p95_error", ("", "p95"), ERROR),
    Column("predicted_max_slowdown", ("", "ideal"), MODEL),
    Column("predicted_max_slowdown_7_classes", ("7", "classes"), MODEL),
    Column("drops", ("", "drops"), TCP),
    Column("retransmissions", ("", "retransmissions"), TCP),
    Column("timeouts", ("", "timeouts"), TCP),
    Column("idle_share", ("", "idle"), TCP),
)
# With jobs the bound and the target are theirs, so the stages stand in a table of their own.
JOB_COLUMNS = (
    Column("avg_jct", ("avg", "JCT s")),
    Column("max_job_slowdown", ("max job", "slowdown")),
    Column("max_job_over_bound", ("", "× bound")),
    Column("violations", ("", "violations")),
    Column("median_jct_error", ("median", "of JCTs"), ERROR),
    Column("predicted_max_job_slowdown", ("", "ideal"), MODEL),
    Column("predicted_max_job_slowdown_7_classes", ("7", "classes"), MODEL),
)
STAGE_COLUMNS = (
    Column("avg_cct", ("avg stage", "CCT s")),
    Column("max_slowdown", ("max stage", "slowdown")),
    Column("jain", ("stage", "Jain")),
    Column("median_error", ("median", "of CCTs"), ERROR),
    Column("p95_error", ("p95", "of CCTs"), ERROR),
    *(column for column in COLUMNS if column.group in (DEADLINES, TCP)),
)


@dataclass(frozen=True)
class Row:
    """One scheduler, over all its repeats. An untrusted repeat is counted too, and marks the row."""

    scheduler: str
    runs: list[Run]
    figures: dict[str, Estimate]

    @property
    def trusted(self) -> bool:
        return all(run.trusted for run in self.runs)

    def cell(self, key: str) -> tuple[str, str]:
        """A figure and its interval, as text."""
        if key not in self.figures:
            return "-", ""
        mean, margin, _ = self.figures[key]
        show = _style(key, mean, repeated=margin is not None)
        exact = margin is None or (key.startswith("predicted") and margin <= 1e-9 * mean)
        strict = self.figures.get("strict_violations") if key == "violations" else None
        figure = f"{show(mean)} ({show(strict.mean)})" if strict else show(mean)
        return figure, "" if margin is None or exact else f"±{show(margin)}"


def _style(key: str, mean: float, *, repeated: bool) -> Callable[[float], str]:
    if key.endswith(("_error", "_share")):
        return percent
    if key in ("violations", "rejected"):
        return "{:.1f}".format if repeated else "{:.0f}".format
    if key in transport.COUNTS:
        return "{:.0f}".format
    if key in ("jain", "cct_over_bound"):
        return "{:.3f}".format
    return lambda value: number(value, like=mean)


def _is_tolerant(result: Result) -> bool:
    return result.tolerance > 1e-6


def kind(result: Result) -> str:
    return "measured" if result.backend == "testbed" else "simulated"


def rows(result: Result) -> list[Row]:
    by_scheduler: dict[str, list[Run]] = {}
    for run in result.runs:
        by_scheduler.setdefault(run.scheduler, []).append(run)
    return [Row(name, runs, _figures(result, runs)) for name, runs in by_scheduler.items()]


def _figures(result: Result, runs: list[Run]) -> dict[str, Estimate]:
    summaries = [run.summary.model_dump() | transport.counts(run) for run in runs]
    if result.is_mix:  # it has no bound and no one target, though formats 1 and 2 store some
        summaries = [summary | {"violations": None, "stretch_index": None} for summary in summaries]
    elif result.min_job_slowdown:
        for summary in summaries:
            summary["max_job_over_bound"] = summary["max_job_slowdown"] / result.min_job_slowdown
    elif result.min_slowdown:
        for summary in summaries:
            if summary["max_slowdown"] is not None:
                summary["max_over_min"] = summary["max_slowdown"] / result.min_slowdown
    for summary in summaries:
        if result.weighted_cct_bound and summary["weighted_cct"] is not None:
            summary["cct_over_bound"] = summary["weighted_cct"] / result.weighted_cct_bound
    # The strict count is shown only where there is a tolerance. Older results do not store it.
    for run, summary in zip(runs, summaries, strict=True):
        if result.target is None or not _is_tolerant(result):
            summary["strict_violations"] = None
        elif summary["strict_violations"] is None:
            held = [job.slowdown for job in run.job_times] or [one.slowdown_or_inf for one in run.coflows]
            summary["strict_violations"] = sum(slowdown > result.target for slowdown in held)
    keys = [*Summary.model_fields, "max_over_min", "max_job_over_bound", "cct_over_bound", *transport.COUNTS]
    return {
        key: estimate(summary[key] for summary in summaries)
        for key in keys
        if all(summary.get(key) is not None for summary in summaries)
    }


def summary_fields(result: Result) -> list[str]:
    left_out = JOB_FIGURES + DEADLINE_FIGURES * (not result.has_deadlines)
    return [*JOB_FIGURES * result.has_jobs, *(key for key in Summary.model_fields if key not in left_out)]


def tables(table: list[Row]) -> list[list[Column]]:
    """The columns of the one table or, with jobs, of theirs and then of their stages'."""
    has_jobs = any("avg_jct" in row.figures for row in table)
    return [_known(table, some) for some in ((JOB_COLUMNS, STAGE_COLUMNS) if has_jobs else (COLUMNS,))]


def columns(table: list[Row]) -> list[Column]:
    return [column for some in tables(table) for column in some]


def _known(table: list[Row], wanted: tuple[Column, ...]) -> list[Column]:
    """TCP's counts are left out for the ideal transport, where a loss is a fault that the verdict reports."""
    is_stock = any(run.transport and run.transport.tcp != "ideal" for row in table for run in row.runs)
    known = [column for column in wanted if any(column.key in row.figures for row in table)]
    if len({one.weight for row in table for one in row.runs[0].coflows if one.deadline is not None}) < 2:
        known = [column for column in known if column.key != "weighted_in_time_share"]
    return [column for column in known if is_stock or column.group != TCP]


def origin(result: Result) -> str:
    return "MEASURED on the testbed" if result.backend == "testbed" else SIMULATED


def title(result: Result) -> str:
    source = result.settings.get("source")
    return f"{origin(result)}: {source}" if source else origin(result)


def violation_limit(result: Result) -> float:
    return math.inf if result.target is None else result.target * (1 + max(result.tolerance, 1e-9))


def setting(result: Result) -> str:
    settings = result.settings
    parts = [count(len(result.runs[0].coflows), "coflow")] if result.runs else []
    if result.runs and (jobs := result.runs[0].job_times):
        parts = [f"{count(len(jobs), 'job')} with {count(len(result.runs[0].coflows), 'stage')}"]
    if isinstance(settings.get("ports"), int | float):
        parts.append(count(settings["ports"], "port"))
    if isinstance(settings.get("rate"), int | float) and 0 < settings["rate"] < 1e30:
        up_to = "up to " if settings.get("equal_links") is False else ""
        parts.append(f"links at {up_to}{format_rate(settings['rate'])}")
    for name in SIZE_COUNTS:
        if isinstance(flows := settings.get(name), int) and flows:
            parts.append(f"{name.replace('_', ' ')} for {count(flows, 'flow')}")
    scale = settings.get("time_scale")
    if isinstance(scale, int | float) and abs(scale - 1) > 1e-9:
        parts.append(f"times are {number(scale)} × the workload's")
    if settings.get("datapath") == "kernel":
        parts.append("kernel datapath")
    if result.backend == "simulator":
        if settings.get("allocation"):
            parts.append(f"{settings['allocation']} allocation")
        if settings.get("classes"):
            parts.append(f"{settings['classes']} classes")
    if isinstance(settings.get("options"), dict):
        parts += (f"{name} = {value}" for name, value in settings["options"].items())
    return ", ".join(parts)


def carrier(result: Result) -> str:
    name = transport.name(result)
    return f"Transport: {name}" if name else ""


def goal(result: Result) -> str:
    phi = " (phi = volume)" if result.settings.get("phi") == "volume" else ""
    if result.is_mix or result.min_slowdown is None:
        return f"Slowdowns{phi} are against each coflow's measured time when its job ran alone"
    target = "no target" if result.target is None else f"target {number(result.target)}"
    if result.min_job_slowdown:
        return f"Lower bound on the largest job slowdown{phi} {number(result.min_job_slowdown)}, {target}"
    return f"Minimum possible slowdown{phi} {number(result.min_slowdown)}, {target}"


def legend(result: Result, table: list[Row]) -> list[str]:
    """How to read the table."""
    sentences = [TIMES_MIN] if any("max_over_min" in row.figures for row in table) else []
    if result.has_jobs:
        sentences = [JCT, TIMES_BOUND, *[BELOW_BOUND] * (result.backend == "testbed")]
    if result.target is not None:
        held = "jobs" if result.has_jobs else "coflows"
        allowance = f" by more than {100 * result.tolerance:.3g}%, and in brackets by any amount"
        sentences.append(f"Violations are {held} above the target{allowance * _is_tolerant(result)}.")
    sentences += [OF_STAGES, JAIN] if result.has_jobs else [JAIN]
    if result.has_declared_sizes:
        sentences.append(TRUE_SIZES)
    if not all(row.trusted for row in table):
        sentences.append("(!) marks a row with an untrusted run.")
    if result.weighted_cct_bound:
        sentences.append("CCT × bound is the sum of weight × CCT over a bound that no schedule is below.")
    shown = {column.group for column in columns(table)}
    if DEADLINES in shown:
        coflows = table[0].runs[0].coflows
        having = sum(coflow.deadline is not None for coflow in coflows)
        sentences.append(
            f"In time is the share of the {count(having, 'deadline')} that {kind(result)} coflows met"
            f"{', with no tolerance' * _is_tolerant(result)}."
        )
        if any("predicted_in_time_share" in row.figures for row in table):
            sentences.append("The model's share is simulated, with the same coflows admitted.")
    if any(run.summary.rejected for row in table for run in row.runs):
        sentences.append(REJECTED)
    elif any(column.key not in row.figures for column in columns(table) for row in table):
        sentences.append("A dash stands where a run has no such figure.")
    if ERROR in shown:
        each = "per job or stage" if result.has_jobs else "per coflow"
        sentences.append(
            f"Error is {each}, against the fluid model with ideal priorities and the fair allocation; "
            "p95 is its 95th percentile."
        )
    if MODEL in shown:
        sentences.append(
            f"Model's max is its largest {'job ' * result.has_jobs}slowdown: simulated, not measured."
        )
    if TCP in shown and not result.is_mix:
        sentences.append("Idle is the share of unfinished flows' time with both their links idle.")
        bare = [row.scheduler for row in table if not transport.remedies(row.runs)]
        if 0 < len(bare) < len(table):
            sentences.append(f"No remedy applies to {', '.join(bare)}.")
    repeats = {len(row.runs) for row in table}
    if max(repeats, default=1) > 1:
        each = ", ".join(f"{row.scheduler} {len(row.runs)}" for row in table)
        runs = f"{max(repeats)} runs" if len(repeats) == 1 else f"the runs ({each})"
        sentences.append(
            f"Figures are means of {runs} of this one workload, ± their 95% interval. That covers only the "
            "jitter from run to run: to compare schedulers over workloads, use `cofair study`."
        )
    if result.backend == "simulator" and (used := allocation_used(result.settings.get("allocation"))):
        sentences.append(used)
    return sentences


def isolation_note(result: Result) -> str | None:
    # Every run carries the same isolation measurements, so each coflow counts once.
    ratios = {
        coflow.id: coflow.measured_isolation / coflow.isolation
        for run in result.runs
        for coflow in run.coflows
        if coflow.measured_isolation is not None and coflow.isolation > 0
    }
    if not ratios or result.is_mix:
        return None
    low, median, high = np.percentile(list(ratios.values()), [0, 50, 100])
    return (
        f"Run alone, coflows took {median:.3f} × their computed isolation time at the median "
        f"({low:.3f} to {high:.3f} over {len(ratios)}). Slowdowns use the computed times."
    )


def notes(result: Result) -> list[str]:
    said = dict.fromkeys(f"{run.scheduler}: {note}" for run in result.runs for note in run.notes)
    isolation = isolation_note(result)
    return [*([isolation] if isolation else []), *said]
