"""A study's plots: each figure against the first varied setting, in a panel for each value of the others."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..report.plots import label, log_ticks, look, stamp, styled
from . import text
from .design import Study, Value, spelled
from .summary import Row

MOST_PANELS = 24
MOST_IN_A_COLUMN = 9  # schedulers; more need both columns
AXES = {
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


def has_plots(study: Study) -> bool:
    return math.prod(map(len, list(study.varied.values())[1:])) <= MOST_PANELS


def figures(study: Study, rows: Sequence[Row]) -> Iterator[tuple[str, Figure]]:
    panels: dict[str, list[Row]] = {}
    for row in rows:
        panels.setdefault(spelled(dict(list(row.point.items())[1:])), []).append(row)
    across = min(len(panels), 2 if len(panels) == 4 else 3)
    down = math.ceil(len(panels) / across)
    is_narrow = across == 1 and len(study.schedulers) <= MOST_IN_A_COLUMN
    width = 3.5 if is_narrow else 7.2  # a column of a paper, or both
    said = [
        f"{text.origin(study)}, 95% intervals",
        ", ".join(filter(None, [text.source(study, rows), text.settings(study, with_defaults=False)])),
        f"Runs left out: {text.left_out(rows)}" if text.left_out(rows) else "",
        "Hollow marks lack workloads" if any(row.has_gaps and row.n for row in rows) else "",
    ]
    lines = [line for part in said for line in textwrap.wrap(label(part, longest=200), int(13.5 * width))]
    shown = {key for headings in text.tables(rows) for key in headings}
    for key, meaning in AXES.items():
        if key not in shown:
            continue
        lacks = any(row.n and key not in row.figures for row in rows) and key in text.HEADINGS
        with styled():
            figure = Figure(figsize=(width, 0.7 + 0.14 * len(lines) + 2.2 * down))
            scales: dict[str, tuple[Axes, list[Row]]] = {}
            for index, (name, members) in enumerate(panels.items()):
                unit = _unit(members, key)
                first, alike = scales.get(unit, (None, []))
                axes = figure.add_subplot(down, across, index + 1, sharey=first)
                scales[unit] = (first or axes, alike + members)
                _draw(axes, study, members, key)
                axes.set_title(label(name, longest=40))
                axes.set_ylabel("" if index % across else meaning.replace("baseline", label(study.baseline)))
            for axes, alike in scales.values():
                _scale(axes, alike, key)
            if study.varied:
                handles, names = figure.axes[0].get_legend_handles_labels()
                figure.legend(handles, names, loc="outside lower center", ncols=3 if is_narrow else 6)
            stamp(
                figure,
                "\n".join(lines + ["No mark where coflows were rejected"] * lacks),
                alarm=any(row.has_gaps for row in rows),
            )
        yield key, figure


def _unit(panel: Sequence[Row], key: str) -> str:
    """Panels share a y axis only if they share its unit: with phi = volume, a slowdown counts bytes."""
    phi = panel[0].point.get("phi")
    return phi.text if phi and key in ("max_slowdown", "p95_slowdown") else ""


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
    axes.set_xlabel(setting.replace("_", " "))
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


def _is_plain_number(value: Value) -> bool:
    """One with a unit is shown as it was written."""
    try:
        return not isinstance(value.value, str) and float(value.text) == value.value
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
    if (
        key != "violations"
        and key in text.HEADINGS
        and lowest > 0
        and max(one.mean for one in shown) > 4 * lowest
    ):
        axes.set_yscale("log")
        log_ticks(axes.yaxis)
