"""A study's figures as text and the sentences around them, for the terminal, the page and LaTeX alike."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import PurePath
from typing import Any

from ...scheduler.support.units import format_rate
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
)
from .design import DECLARED_SETTINGS, Study, spelled
from .summary import LEFT_OUT, RATIOS, ROUNDING, Row, figures_of, has_coflows, has_jobs, sizes_of

WITHIN = "~"
HEADINGS = {
    "avg_cct": ("avg", "CCT s"),
    "avg_cct_ratio": ("CCT ×", "baseline"),
    "max_slowdown": ("max", "slowdown"),
    "max_over_min": ("max", "× min"),
    "p95_slowdown": ("p95", "slowdown"),
    "violations": ("", "violations"),
    "jain": ("", "Jain"),
}
JOB_HEADINGS = {
    "avg_jct": ("avg", "JCT s"),
    "avg_jct_ratio": ("JCT ×", "baseline"),
    "max_job_slowdown": ("max job", "slowdown"),
    "max_job_slowdown_ratio": ("max ×", "baseline"),
    "max_job_over_bound": ("max ×", "bound"),
    "p95_job_slowdown": ("p95 job", "slowdown"),
    "job_violations": ("", "violations"),
}
STAGE_HEADINGS = {
    "avg_cct": ("avg stage", "CCT s"),
    "avg_cct_ratio": ("CCT ×", "baseline"),
    "max_slowdown": ("max stage", "slowdown"),
    "p95_slowdown": ("p95 stage", "slowdown"),
    "jain": ("stage", "Jain"),
}
DEADLINE_HEADINGS = {
    "in_time_share": ("share", "in time"),
    "weighted_in_time_share": ("in time,", "by weight"),
    "rejected_share": ("share", "rejected"),
}
_HEADLINES = {
    "avg_cct_ratio": "average CCT",
    "max_over_min": "largest slowdown over the minimum",
    "in_time_share": "the share in time",
}
_JOB_HEADLINES = {
    "avg_jct_ratio": "average JCT",
    "max_job_slowdown_ratio": "largest job slowdown",
    "in_time_share": _HEADLINES["in_time_share"],
}
_DECIMALS = {
    **dict.fromkeys(("violations", "job_violations"), 1),
    **dict.fromkeys(("jain", "max_over_min", "max_job_over_bound", *RATIOS, *DEADLINE_HEADINGS), 3),
}
_MOST_LISTED = 6


def tables(rows: Sequence[Row]) -> list[dict[str, tuple[str, str]]]:
    """The headings of each table. Deadlines have one of their own, with weights only where they matter."""
    leading = [JOB_HEADINGS, STAGE_HEADINGS] if has_jobs(rows) else [HEADINGS]
    if "in_time_share" not in figures_of(rows):
        return leading
    records = [own for row in rows for own, _ in row.pairs if "in_time_share" in own]
    weighs = any(abs(one["weighted_in_time_share"] - one["in_time_share"]) > ROUNDING for one in records)
    shown = {key: words for key, words in DEADLINE_HEADINGS.items() if weighs or "weighted" not in key}
    return [*leading, shown]


def kind(study: Study) -> str:
    return "measured" if study.is_measured else "simulated"


def origin(study: Study) -> str:
    return "MEASURED on the testbed" if study.is_measured else SIMULATED


def source(study: Study, rows: Sequence[Row]) -> str:
    if study.generator is not None:
        return f"{study.generator}, {count(study.seeds, 'seed')}"
    is_set = study.settings_at(study.points[0]).keys() & DECLARED_SETTINGS  # and then shown as a setting
    sizes = f", with {kinds}" if not is_set and (kinds := sizes_of(rows)) else ""
    if len(study.loaded) == len(study.files):
        return count(len(study.files), "workload") + sizes
    names = _listed([PurePath(path).name for path in study.files], ", ")
    return f"{count(len(rows[0].entries), 'workload')} from {names}{sizes}"


def title(study: Study, rows: Sequence[Row]) -> str:
    return f"{origin(study)}: {source(study, rows)}"


def settings(study: Study, *, with_defaults: bool = True) -> str:
    """Those that hold at every point. The transport is always among them, unless it is varied."""
    defaults = {name: value for name, value in study.defaults.items() if with_defaults or name == "tcp"}
    options = (f"{name}={value}" for name, value in study.options.items())
    return ", ".join(filter(None, [spelled({**study.fixed, **defaults}), *options]))


def machines(rows: Sequence[Row]) -> dict[str, dict[str, Any]]:
    """By name, what is known of each machine that measured."""
    found: dict[str, dict[str, Any]] = {}
    for record in (entry.record for row in rows for entry in row.entries if "machine" in entry.record):
        found.setdefault(record["machine"], {}).update(record.get("system", {}))
    return found


def conditions(study: Study, rows: Sequence[Row]) -> str:
    """How a study was measured, if it was."""
    records = (entry.record for row in rows for entry in row.entries)
    rates = {record["link_rate"] for record in records if "link_rate" in record}
    if not rates:
        return ""
    links = " to ".join(map(format_rate, sorted({min(rates), max(rates)})))
    where = count(len(machines(rows)), "machine")
    return f"Links at {links} on {where}, in turns shuffled from seed {study.order_seed}"


def cell(row: Row, key: str) -> tuple[str, str]:
    """A mean, and its interval if it has one. An interval is shown as 0 only if it is 0."""
    if key not in row.figures:
        return "-", ""
    mean, margin, _ = row.figures[key]
    decimals = _DECIMALS.get(key)

    def show(value: float) -> str:
        return number(value, like=mean) if decimals is None else f"{value:.{decimals}f}"

    if margin is None or (row.is_baseline and key in RATIOS):
        return show(mean), ""
    shown = show(margin)
    if margin > ROUNDING * mean and not float(shown):
        shown = re.sub("0(?=e|$)", "1", shown, count=1)  # in the last place
    return show(mean), f"±{shown}"


def name(row: Row) -> str:
    return f"{row.scheduler} (!)" if row.has_gaps else row.scheduler


def legend(study: Study, rows: Sequence[Row] = (), *, for_latex: bool = False) -> str:
    ending, (times, held) = ".", ("Times", "jobs") if has_jobs(rows) else ("CCTs", "coflows")
    if study.is_measured:
        from ..measured.measurement import TOLERANCE

        ending = f" by more than {TOLERANCE:.0%}. {times} are scaled back to the workload's seconds."
    if "in_time_share" in figures_of(rows):
        ending += " The shares are of the coflows with a deadline."
    if any(own.get("rejected_share") for row in rows for own, _ in row.pairs):
        ending += f" {REJECTED}"
    elif any(not row.n for row in rows):
        ending += " A dash stands where no workload counts."
    if sizes_of(rows):
        ending += f" {TRUE_SIZES}"
    if "allocation" in study.varied:
        ending += (
            " The simulator's greedy allocation serves a coflow's flows one by one. With the fair one they "
            "share each link, as on the testbed."
        )
    elif not study.is_measured:
        ending += f" {allocation_used(study.settings_at({}).get('allocation'))}"
    over_min = TIMES_MIN.replace("× min", "Max slowdown / min") if for_latex else TIMES_MIN
    meanings = f"{over_min} p95 is the 95th percentile. {JAIN}"
    if has_jobs(rows):
        meanings = _meanings_with_jobs(study, rows, for_latex)
    return (
        "Each figure is a mean over n workloads, ± half its 95% interval (Student's t). "
        f"The baseline is {study.baseline}, and a ratio to it is taken for each workload. "
        f"{WITHIN} marks a figure whose paired difference from the baseline is within its interval. "
        f"{meanings} Violations are {held} above the target{ending}"
    )


def _meanings_with_jobs(study: Study, rows: Sequence[Row], for_latex: bool) -> str:
    said = [JCT]
    if any("job_times" not in own for row in rows for own, _ in row.pairs):
        said.append("In a workload without jobs, each coflow counts as a job.")
    said += [
        TIMES_BOUND.replace("× bound", "Max / bound") if for_latex else TIMES_BOUND,
        *[BELOW_BOUND] * study.is_measured,
        "p95 is the 95th percentile.",
    ]
    return " ".join(said if for_latex else [*said, OF_STAGES, JAIN])


def findings(study: Study, rows: Sequence[Row]) -> list[str]:
    """Where the study does not tell a scheduler from the baseline, in plain words."""
    sentences, headlines = [], _JOB_HEADLINES if has_jobs(rows) else _HEADLINES
    for scheduler in study.schedulers:
        for key, words in headlines.items():
            close = [
                spelled(row.point) for row in rows if row.scheduler == scheduler and row.within_interval(key)
            ]
            if not close:
                continue
            where = "every point" if len(close) == len(study.points) else _listed(close, "; ")
            sentences.append(
                f"No difference is shown between {scheduler} and {study.baseline} in {words}"
                f"{f' at {where}' if study.varied else ''}: it is within its interval."
            )
    if any(row.n == 1 for row in rows):
        sentences.append(
            "Where n is 1 there is no interval, and no difference is shown to be more than chance."
        )
    return sentences


def left_out(rows: Sequence[Row]) -> str:
    """Such as `2 failed, 1 unpaired`."""
    totals = sum((row.left_out for row in rows), Counter[str]())
    return ", ".join(f"{totals[use]:,} {use}" for use in LEFT_OUT if totals[use])


def cautions(study: Study, rows: Sequence[Row]) -> Iterator[str]:
    """What is not in the figures, and why."""
    entries = [(row, entry) for row in rows for entry in row.entries]
    if study.made_by:
        yield (
            f"These runs were made by ANOTHER VERSION of cofair (code {study.made_by[:12]}), and are shown "
            "as they stand. Add --restart to run them again."
        )
        if not has_coflows(rows):
            yield "That version kept no record of each coflow, so there are no pooled slowdowns."
    if lacking := left_out(rows):
        yield f"LEFT OUT of the figures, of {count(len(entries), 'run')}: {lacking}."
    if any(row.has_gaps for row in rows):
        yield "A row marked (!) lacks workloads, which may be the hardest ones."
    if any(row.left_out["unpaired"] for row in rows):
        yield f"A run is unpaired if {study.baseline}'s run on the same workload failed or is untrusted."
    if any(row.left_out["duplicate"] for row in rows):
        yield "A workload that is the same as an earlier one is a duplicate, and counts only once."
    if again := sum(len(entry.record.get("set_aside", ())) for _, entry in entries):
        yield f"SET ASIDE and tried again: {count(again, 'disturbed attempt')}. Each run is its last attempt."
    remarks: dict[tuple[str, str], list[str]] = {}
    for row, (workload, _, record) in entries:
        said_of_it = {
            record["status"]: record["cause"],
            "with a note": record.get("notes"),
            "tried again": "; ".join(attempt["cause"] for attempt in record.get("set_aside", ())),
        }
        for what, words in said_of_it.items():
            if words:
                place = ", ".join(filter(None, [workload, spelled(row.point)]))
                remarks.setdefault((row.scheduler, what), []).append(f"On {place}: {words}")
    for (scheduler, what), said in remarks.items():
        yield f"{scheduler}: {count(len(said), 'run')} {what}. {said[0]}"


def _listed(things: Sequence[str], separator: str) -> str:
    more = len(things) - _MOST_LISTED
    return separator.join(things[:_MOST_LISTED]) + f" and {more} more" * (more > 0)
