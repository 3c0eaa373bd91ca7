"""A study's plots: each figure against the first varied setting, and the pooled slowdowns at each point."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..report.plots import StyledFigure, draw_ccdf, label, log_ticks, look, stamp, styled
from . import coflow_records, text
from .design import Study, Value, spelled
from .summary import Row, has_coflows, has_jobs

MOST_PANELS = 24
_LONGEST_AXIS = 28  # characters up the side of a panel
MOST_IN_A_COLUMN = 9  # schedulers; more need both columns
AXES = {
    "max_job_over_bound": "largest job slowdown / bound",
    "avg_jct_ratio": "average JCT / baseline's",
    "max_job_slowdown_ratio": "largest job slowdown / baseline's",
    "max_job_slowdown": "largest job slowdown",
    "avg_jct": "average JCT (s)",
    "p95_job_slowdown": "95th percentile of job slowdown",
    "job_violations": "jobs above the target",
    "avg_cct_ratio": "average CCT / baseline's",
    "max_over_min": "largest slowdown / minimum",
    "avg_cct": "average CCT (s)",
    "max_slowdown": "largest slowdown",
    "p95_slowdown": "95th percentile of slowdown",
    "violations": "coflows above the target",
    "jain": "Jain's index",
    "in_time_share": "share of coflows in time",
    "weighted_in_time_share": "share of weight in time",
    "rejected_share": "share of coflows rejected",
}
POOLED, POOLED_JOBS = "slowdowns", "job_slowdowns"
MEANINGS = {
    **AXES,
    POOLED: "pooled distribution of slowdowns",
    POOLED_JOBS: "pooled distribution of job slowdowns",
}
_OF_STAGES = {
    "avg_cct_ratio": "stages' average CCT / baseline's",
    "avg_cct": "stages' average CCT (s)",
    "max_slowdown": "largest stage slowdown",
    "p95_slowdown": "95th percentile of stage slowdown",
    "jain": "Jain's index of the stages",
}
_SETTINGS = {
    "size_error": "σ of the error in each coflow's size",
    "flow_error": "σ of the error in each flow's size",
}
_MAGNITUDES = {*text.HEADINGS, *text.JOB_HEADINGS} - {"violations", "job_violations"}


def plot_names(study: Study, rows: Sequence[Row]) -> list[str]:
    if math.prod(map(len, list(study.varied.values())[1:])) > MOST_PANELS:
        return []
    shown = {key for headings in text.tables(rows) for key in headings}
    can_pool = len(study.points) <= MOST_PANELS and has_coflows(rows) and any(row.n for row in rows)
    names = [key for key in AXES if key in shown] + [POOLED] * can_pool
    if can_pool and has_jobs(rows):
        names.insert(len(text.JOB_HEADINGS), POOLED_JOBS)
    return names


def figures(study: Study, rows: Sequence[Row], names: Sequence[str] = ()) -> Iterator[tuple[str, Figure]]:
    for key in names or plot_names(study, rows):
        with styled():
            figure = (_means if key in AXES else _pooled)(study, rows, key)
        yield key, figure


def _canvas(
    study: Study, rows: Sequence[Row], panels: int, *, what: str, gaps: str, more: str
) -> tuple[Figure, int, int]:
    """A stamped figure, and how many panels it has down and across."""
    across = min(panels, 2 if panels == 4 else 3)
    down = math.ceil(panels / across)
    is_narrow = across == 1 and len(study.schedulers) <= MOST_IN_A_COLUMN
    width = 3.5 if is_narrow else 7.2  # a column of a paper, or both
    left_out = text.left_out(rows)
    said = [
        f"{text.origin(study)}, {what}",
        ", ".join(filter(None, [text.source(study, rows), text.settings(study, with_defaults=False)])),
        f"Runs left out: {left_out}" if left_out else "",
        gaps if any(row.has_gaps and row.n for row in rows) else "",
        more,
    ]
    lines = [line for part in said for line in textwrap.wrap(label(part, longest=200), int(13.5 * width))]
    figure = StyledFigure(figsize=(width, 0.7 + 0.14 * len(lines) + 2.2 * down))
    mark = text.kind(study) + f" · runs left out: {left_out}" * bool(left_out)
    stamp(figure, "\n".join(lines), mark=mark, alarm=any(row.has_gaps for row in rows))
    return figure, down, across


def _legend(figure: Figure) -> None:
    lines: dict[str, Any] = {}
    for axes in figure.axes:
        for line in axes.containers or axes.lines:
            lines.setdefault(str(line.get_label()), line)
    across = 3 if figure.get_figwidth() < 4 else 6
    figure.legend(list(lines.values()), list(lines), loc="outside lower center", ncols=across)


def _means(study: Study, rows: Sequence[Row], key: str) -> Figure:
    panels: dict[str, list[Row]] = {}
    for row in rows:
        panels.setdefault(spelled(dict(list(row.point.items())[1:])), []).append(row)
    lacks = any(row.n and key not in row.figures for row in rows) and key not in text.DEADLINE_HEADINGS
    meaning = (AXES | _OF_STAGES if has_jobs(rows) else AXES)[key].replace("baseline", label(study.baseline))
    meaning = textwrap.fill(meaning, _LONGEST_AXIS, break_on_hyphens=False) if has_jobs(rows) else meaning
    figure, down, across = _canvas(
        study,
        rows,
        len(panels),
        what="95% intervals",
        gaps="Hollow marks lack workloads",
        more="No mark where coflows were rejected" * lacks,
    )
    scales: dict[str, tuple[Axes, list[Row]]] = {}
    for index, (name, members) in enumerate(panels.items()):
        unit = _unit(members, key)
        first, alike = scales.get(unit, (None, []))
        axes = figure.add_subplot(down, across, index + 1, sharey=first)
        scales[unit] = (first or axes, alike + members)
        _draw(axes, study, members, key)
        axes.set_title(label(name, longest=40))
        axes.set_ylabel("" if index % across else meaning)
    for axes, alike in scales.values():
        _scale(axes, alike, key)
    if study.varied:
        _legend(figure)
    return figure


def _pooled(study: Study, rows: Sequence[Row], key: str) -> Figure:
    """The share of coflows or jobs at or above each slowdown, over all the workloads that count in a row."""
    thing = "job" if key == POOLED_JOBS else "stage" if has_jobs(rows) else "coflow"
    slowdown = f"{text.kind(study)} {f'{thing} ' * has_jobs(rows)}slowdown"

    def slowdowns(record: Mapping[str, Any]) -> np.ndarray:
        found = (
            coflow_records.jobs(record)[1] if thing == "job" else coflow_records.columns(record["coflows"])
        )
        return found["slowdown"]

    figure, down, across = _canvas(
        study,
        rows,
        len(study.points),
        what=f"{thing}s pooled",
        gaps="A curve marked (!) lacks workloads",
        more="A curve with no end has rejected coflows"
        * any(own.get("rejected_share", 0) > 0 for row in rows for own, _ in row.pairs),
    )
    lacking = {row.scheduler for row in rows if row.has_gaps}
    by_phi: dict[str, list[tuple[Axes, Row, np.ndarray]]] = {}
    firsts: dict[str, Axes] = {}
    for index, point in enumerate(study.points):
        phi = study.settings_at(point)["phi"]  # the unit of a slowdown
        top = next(iter(firsts.values()), None)
        axes = figure.add_subplot(down, across, index + 1, sharex=firsts.get(phi), sharey=top)
        firsts.setdefault(phi, axes)
        axes.set(xscale="log", yscale="log", title=label(spelled(point), longest=40))
        axes.minorticks_off()  # In many panels they take longer to draw than all else.
        axes.set_xlabel(slowdown + " (φ = volume)" * (phi == "volume"))
        axes.set_ylabel("" if index % across else f"share of {thing}s at or above")
        for row in rows:
            if row.point == point and row.n:
                each = [slowdowns(own) for own, _ in row.pairs]
                by_phi.setdefault(phi, []).append((axes, row, np.concatenate(each)))
    for phi, curves in by_phi.items():
        ended = np.concatenate([values[~np.isnan(values)] for *_, values in curves])
        low, high = (ended.min(), ended.max()) if ended.size else (1, 1)
        for axes, row, values in curves:  # A rejected coflow is beyond the right edge.
            name = label(row.scheduler) + " (!)" * (row.scheduler in lacking)
            draw_ccdf(axes, row.scheduler, np.nan_to_num(values, nan=100 * high), name=name)
        margin = max(1.05, (high / low) ** 0.05)
        firsts[phi].set_xlim(low / margin, high * margin)
    for axes in firsts.values():
        log_ticks(axes.xaxis, most=8 if across < 3 else 5)
    log_ticks(figure.axes[0].yaxis)
    _legend(figure)
    return figure


def _unit(panel: Sequence[Row], key: str) -> str:
    """Panels share a y axis only if they share its unit: with phi = volume, a slowdown counts bytes."""
    phi = panel[0].point.get("phi")
    return phi.text if phi and key.endswith("_slowdown") else ""


def _draw(axes: Axes, study: Study, rows: Sequence[Row], key: str) -> None:
    setting, swept = next(iter(study.varied.items()), ("", []))
    is_numeric = bool(swept) and all(map(_is_plain_number, swept))
    for turn, scheduler in enumerate(study.schedulers):
        own = [row for row in rows if row.scheduler == scheduler]
        if is_numeric:
            places = [value.value for value in swept]
        else:  # side by side
            shift = 0.6 * ((turn + 0.5) / len(study.schedulers) - 0.5)
            places = [index + shift for index in range(len(swept))] or [turn]
        _draw_scheduler(
            axes, sorted(zip(places, own, strict=True), key=lambda pair: pair[0]), key, is_numeric
        )
    axes.set_xlabel(_SETTINGS.get(setting, setting.replace("_", " ")))
    if not is_numeric:
        names = [label(name, longest=16) for name in [value.text for value in swept] or study.schedulers]
        is_crowded = len(names) * max(map(len, names)) > 30
        axes.set_xticks(
            range(len(names)),
            names,
            rotation=45 * is_crowded,
            rotation_mode="anchor",
            ha="right" if is_crowded else "center",
        )
        axes.set_xlim(-0.5, len(names) - 0.5)
        axes.grid(False, axis="x")
        return
    numbers = [value.value for value in swept]
    if 0 < 20 * min(numbers) <= max(numbers):
        axes.set_xscale("log")
        log_ticks(axes.xaxis)
    elif all(isinstance(number, int) for number in numbers):
        axes.locator_params(axis="x", integer=True, nbins=6)
    elif setting in _SETTINGS and 1 < len(numbers) < 7 and np.ptp(np.diff(sorted(numbers))) < 1e-9:
        axes.set_xticks(numbers, [f"{number:g}" for number in numbers])


def _is_plain_number(value: Value) -> bool:
    """One with a unit is shown as it was written."""
    try:
        return not isinstance(value.value, str | bool) and float(value.text) == value.value
    except ValueError:
        return False


def _draw_scheduler(axes: Axes, marks: Sequence[tuple[float, Row]], key: str, joined: bool) -> None:
    scheduler = marks[0][1].scheduler
    colour, dashes, marker = look(scheduler)
    means = [row.figures[key].mean if key in row.figures else math.nan for _, row in marks]
    axes.errorbar(
        [place for place, _ in marks],
        means,
        [(row.figures[key].margin or 0) if key in row.figures else 0 for _, row in marks],
        color=colour,
        linestyle=dashes if joined else "none",
        marker=marker,
        elinewidth=0.9,
        capsize=2,
        label=label(scheduler),
    )
    for (place, row), mean in zip(marks, means, strict=True):
        if row.has_gaps:
            axes.plot(place, mean, marker=marker, color=colour, markerfacecolor="white", zorder=3)


def _scale(axes: Axes, rows: Sequence[Row], key: str) -> None:
    """Logarithmic, where one scheduler would otherwise flatten the rest."""
    shown = [row.figures[key] for row in rows if key in row.figures]
    lowest = min((mean - (margin or 0) for mean, margin, _ in shown), default=0)
    if key in _MAGNITUDES and lowest > 0 and max(one.mean for one in shown) > 4 * lowest:
        axes.set_yscale("log")
        log_ticks(axes.yaxis)
