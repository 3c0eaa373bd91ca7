"""The plots of one result. Nothing here ever mixes two results."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ..results import Result
from ..wording import inexact_sizes, number, percent
from . import plots, transport
from .layout import WIDTH, Plot, clock, column, first_name, panel_grid
from .table import Row, kind, origin, rows
from .timeline import timeline

_BACKING = {"fc": "white", "lw": 0, "pad": 0.8}
_OUTCOMES = {"in time": "#8fb8d8", "late": "#f2a9a9", "rejected": "#d9d9d9"}


def result_plots(result: Result) -> Iterator[Plot]:
    """Every plot that the result has the data for."""
    table = [row for row in rows(result) if all(run.coflows for run in row.runs)]
    if not table:
        return
    flaws = [
        word
        for word, flawed in (("UNTRUSTED", not result.trusted), ("INCOMPLETE", not result.complete))
        if flawed
    ]
    carrier = [plots.label(name, longest=90)] if (name := transport.name(result)) else []
    sizes = [inexact_sizes(result.settings)] * result.has_declared_sizes
    stamp = "\n".join([" · ".join([origin(result), *sizes, *flaws]), *carrier])
    for draw in (_jobs, _in_time, _summary, _slowdown, timeline, _against_model, _port_use):
        with plots.styled():
            plot = draw(result, table)
            if plot is None:
                continue
            plots.stamp(plot.figure, stamp, mark=" · ".join([kind(result), *flaws]), alarm=bool(flaws))
        yield plot


def _name(row: Row) -> str:
    return plots.label(row.scheduler) + ("" if row.trusted else " (!)")


def _slowdown_label(result: Result) -> str:
    return "job " * result.has_jobs + "slowdown" + " (φ = volume)" * (result.settings.get("phi") == "volume")


def _subject(result: Result) -> tuple[str, str, str]:
    """What the plots are of: its field in a run, its name, and the name of its completion time."""
    return ("job_times", "job", "jct") if result.has_jobs else ("coflows", "coflow", "cct")


def _mark_goal(axes: Axes, result: Result) -> list[Line2D]:
    if result.is_mix or result.min_slowdown is None:
        return []
    minimum, target = result.min_job_slowdown or result.min_slowdown, result.target
    least = "lower bound" if result.has_jobs else "minimum possible"
    same = target is not None and abs(target - minimum) <= 1e-9 * minimum
    marks = [] if same else [(minimum, least, ":")]
    if target is not None:
        marks.append((target, f"target = {least}" if same else "target", "--"))
    return [
        axes.axvline(value, color="black", linewidth=1, linestyle=dashes, label=f"{name}, {number(value)}")
        for value, name, dashes in marks
    ]


def _jobs(result: Result, table: list[Row]) -> Plot | None:
    names = [job.name for job in table[0].runs[0].jobs if job.coflows]
    if not names:
        return None
    figure, panels = panel_grid(len(names), 2.3, "time since the mix began (s)", extra=0.7)
    for axes, name in zip(panels, names, strict=True):
        for row in table:
            own = [coflow for coflow in row.runs[0].coflows if coflow.id.partition("/")[0] == name]
            colour, _, marker = plots.look(row.scheduler)
            points = [coflow.release for coflow in own], [coflow.slowdown_or_inf for coflow in own]
            axes.plot(*points, marker, color=colour, markersize=3.5, mew=0, label=_name(row))
        axes.set_title(plots.label(name))
    panels[0].set_ylim(bottom=0)
    panels[0].set_ylabel(f"measured {_slowdown_label(result)}")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    caption = "One point for each coflow, at its release, in each scheduler's first run."
    return Plot("jobs", "Each job's coflows", caption, figure)


def _in_time(result: Result, table: list[Row]) -> Plot | None:
    if not all("in_time_share" in row.figures for row in table):
        return None
    figure = Figure(figsize=(WIDTH, 1.3 + 0.32 * len(table)))
    axes = figure.subplots()
    for place, row in enumerate(table):
        in_time = row.figures["in_time_share"].mean
        rejected = float(np.nanmean(column(row.runs, "rejected")))
        shares = in_time, max(1 - in_time - rejected, 0.0), rejected
        bars = axes.barh(place, shares, 0.62, left=np.cumsum(shares) - shares, color=list(_OUTCOMES.values()))
        texts = [percent(share) if share > 0.06 else "" for share in shares]
        axes.bar_label(bars, texts, label_type="center", size=8)
    axes.set_yticks(range(len(table)), [_name(row) for row in table])
    axes.invert_yaxis()
    axes.set(xlim=(0, 1), xlabel=f"{kind(result)} share of the coflows with a deadline")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(False, axis="y")
    keys = [Patch(color=colour, label=name) for name, colour in _OUTCOMES.items()]
    figure.legend(handles=keys, loc="outside lower center", ncols=3)
    caption = "Over all repeats. A late coflow is still served to its end, and a rejected one sends nothing."
    return Plot("deadlines", "Coflows in time", caption, figure)


def _summary(result: Result, table: list[Row]) -> Plot:
    figure = Figure(figsize=(WIDTH, 1.15 + 0.32 * len(table)))
    left, right = figure.subplots(1, 2, sharey=True)
    _, _, time = _subject(result)
    for axes, key in (
        (left, f"avg_{time}"),
        (right, "max_job_slowdown" if result.has_jobs else "max_slowdown"),
    ):
        for place, row in enumerate(table):
            mean, margin, _ = row.figures.get(key, (0.0, None, 0))
            bars = axes.barh(place, mean, 0.62, xerr=margin, capsize=3, color=plots.look(row.scheduler)[0])
            text = number(mean) if key in row.figures else "none: it rejected coflows"
            axes.bar_label(bars, [text], padding=3, size=8, bbox=_BACKING)
        axes.margins(x=0.16)
        axes.set_xlim(left=0)
        axes.grid(False, axis="y")
    left.set_yticks(range(len(table)), [_name(row) for row in table])
    left.invert_yaxis()
    left.set_xlabel(f"{kind(result)} average {time.upper()} (s)")
    right.set_xlabel(f"{kind(result)} largest {_slowdown_label(result)}")
    if marks := _mark_goal(right, result):
        right.legend(handles=marks, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0)
    repeated = any(len(row.runs) > 1 for row in table)
    caption = "Lower is better in both." + " Whiskers are 95% intervals over the repeats." * repeated
    return Plot("summary", "Efficiency and fairness", caption, figure)


def _slowdown(result: Result, table: list[Row]) -> Plot:
    # The curve of a scheduler that rejects levels off at their share, and leaves the plot on the right.
    of, thing, _ = _subject(result)
    everyone = column([run for row in table for run in row.runs], "slowdown", of)
    edge = 1.3 * np.nanmax([*everyone, result.target or result.min_slowdown or 0])
    beyond, has_rejections = 10 * edge, bool(np.isnan(everyone).any())
    figure = Figure(figsize=(WIDTH, 3.2))
    axes = figure.subplots()
    for row in table:
        slowdown = np.nan_to_num(column(row.runs, "slowdown", of), nan=beyond)
        plots.draw_ccdf(axes, row.scheduler, slowdown, name=_name(row))
    _mark_goal(axes, result)
    axes.set(xscale="log", yscale="log", ylabel=f"share of {thing}s at or above")
    axes.set_xlabel(f"{kind(result)} {_slowdown_label(result)}")
    if has_rejections:
        axes.set_xlim(0.9 * np.nanmin([*everyone, result.min_slowdown or np.nan]), edge)
    plots.log_ticks(axes.xaxis)
    plots.log_ticks(axes.yaxis)
    axes.legend(loc="lower left", frameon=True, edgecolor="none", framealpha=0.9)
    caption = f"The share of {thing}s with at least this slowdown, over all repeats. A marker is the largest."
    caption += (
        " A rejected coflow is above every slowdown, so its scheduler's curve has no end." * has_rejections
    )
    return Plot("slowdown", "Slowdown CCDF", caption, figure)


def _against_model(result: Result, table: list[Row]) -> Plot | None:
    of, thing, time = _subject(result)
    table = [row for row in table if (column(row.runs, f"predicted_{time}", of) > 0).any()]
    if result.backend != "testbed" or not table:
        return None
    figure = Figure(figsize=(WIDTH, 3.3))
    times, errors = figure.subplots(1, 2)
    for row in table:
        predicted, measured = column(row.runs, f"predicted_{time}", of), column(row.runs, time, of)
        colour, _, marker = plots.look(row.scheduler)
        mark = {
            "color": colour,
            "marker": marker,
            "linestyle": "",
            "markersize": 3.5,
            "alpha": 0.75,
            "mew": 0,
        }
        times.plot(predicted, measured, label=_name(row), **mark)
        errors.plot(predicted, measured / predicted - 1, **mark)
    times.set(xscale="log", yscale="log", ylabel=f"measured {time.upper()} (s)")
    span = (min(times.get_xlim()[0], times.get_ylim()[0]), max(times.get_xlim()[1], times.get_ylim()[1]))
    times.plot(span, span, color="black", linewidth=0.7, zorder=1)
    times.set(xlim=span, ylim=span)
    times.legend(loc="upper left", handletextpad=0)
    errors.set(xscale="log", xlim=span, ylabel="measured / predicted − 1")
    errors.axhline(0, color="black", linewidth=0.7, zorder=1)
    errors.yaxis.set_major_formatter(PercentFormatter(1))
    for axes in (times, errors):
        axes.set_xlabel(f"{time.upper()} predicted by the model (s)")
        plots.log_ticks(axes.xaxis)
    plots.log_ticks(times.yaxis)
    caption = (
        f"One point for each {thing} and repeat. The prediction is the fluid model's, with ideal priorities."
    )
    return Plot("model", "Measured against predicted", caption, figure)


def _port_use(result: Result, table: list[Row]) -> Plot | None:
    sampled = [
        (row.runs[0], use) for row in table if (use := row.runs[0].port_use) and use.times and use.ingress
    ]
    if not sampled:
        return None
    figure = Figure(figsize=(WIDTH, 0.9 + 1.15 * len(sampled)))
    grid = figure.subplots(len(sampled), 2, sharex=True, sharey=True, squeeze=False)
    zero, label = clock([run for run, _ in sampled])
    for pair, (run, use) in zip(grid, sampled, strict=True):
        ends = [time - zero for time in use.times]
        edges = [min(0.0, ends[0]), *ends]
        for axes, side, shares in zip(pair, ("ingress", "egress"), (use.ingress, use.egress), strict=True):
            ports = np.arange(len(shares) + 1) - 0.5
            mesh = axes.pcolormesh(edges, ports, shares, vmin=0, vmax=1, cmap="Blues", rasterized=True)
            axes.set_title(f"{first_name(result, run)}, {side}")
            axes.yaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
            axes.grid(False)
        pair[0].set_ylabel("port")
    grid[0, 0].invert_yaxis()
    for axes in grid[-1]:
        axes.set_xlabel(label)
    figure.colorbar(mesh, ax=grid, label="share of capacity", format=PercentFormatter(1), aspect=30, pad=0.02)
    return Plot("ports", "Port use over time", "Each scheduler's first run.", figure)
