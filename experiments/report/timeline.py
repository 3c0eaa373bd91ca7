"""The timeline of a result: when each coflow, or each stage of each job, waited and sent."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..results import CoflowResult, JobTime, Result, Run
from . import plots, sending
from .layout import Plot, clock, column, first_name, panel_grid
from .table import Row, violation_limit

NAMED_COFLOWS = 40
VECTOR_COFLOWS = 5000  # a timeline of more is drawn in pixels, or it would take 400 bytes for each
_REJECTED: dict[str, Any] = {"marker": "x", "color": "#555555", "linestyle": "", "clip_on": False}
_TICK: dict[str, Any] = {"marker": "|", "color": "black", "linestyle": ""}
_KEEP_IT = " With --keep-schedule, this shows when each one sent and when it waited."
_COMPUTING = "#f0b429"
_USUAL, _LATE = ("#cfdeea", "#7ba3c4", "#24455f"), ("#f7c9c9", "#e07b7b", "#9c0f20")  # by state of sending


def timeline(result: Result, table: list[Row]) -> Plot:
    return (_of_jobs if result.has_jobs else _of_coflows)(result, [row.runs[0] for row in table])


def _bars(run: Run, zero: float) -> list[tuple[int, float, float, int]]:
    """Each coflow's life, and then its spells of sending: its row, their times from `zero`, and the state."""
    release, cct = column([run], "release") - zero, column([run], "cct")
    bars = [(j, release[j], release[j] + cct[j], sending.WAITING) for j in range(len(cct))]
    if run.schedule:
        shift = run.schedule.origin - zero
        spells = sending.spells(run.schedule.opened())
        bars += [(j, start + shift, end + shift, state) for j, start, end, state in spells]
    return bars


def _title(result: Result, run: Run, runs: list[Run]) -> str:
    is_odd = not run.schedule and any(other.schedule for other in runs)
    return first_name(result, run) + ": sending not kept" * is_odd


def _keys(kept: bool) -> list[Patch | Line2D]:
    names = ("waiting", "sending on part of a link", "filling a link") if kept else ["release to finish"]
    return [Patch(color=one, label=name) for one, name in zip(_USUAL, names, strict=False)]


def _of_coflows(result: Result, runs: list[Run]) -> Plot:
    # One row order for all panels, so that a coflow can be followed across them.
    seen = {coflow.id: (coflow.release, coflow.isolation) for run in runs for coflow in run.coflows}
    place = {name: index for index, name in enumerate(sorted(seen, key=seen.__getitem__))}
    height = 0.5 + 0.105 * min(max(len(place), 5), NAMED_COFLOWS)
    zero, label = clock(runs)
    figure, panels = panel_grid(len(runs), height, label, extra=0.8)
    thickness = np.clip(0.68 * 72 * (height - 0.5) / len(place), 0.9, 7)
    # On a long trace most coflows are shorter than a pixel, and a square end keeps them in sight.
    ends = "butt" if thickness > 1.5 else "projecting"
    for axes, run in zip(panels, runs, strict=True):
        y = [place[coflow.id] for coflow in run.coflows]
        release, cct, slowdown = (column([run], key) for key in ("release", "cct", "slowdown"))
        release -= zero
        late = slowdown > violation_limit(result)
        deadline = cct * (result.target or np.nan) / slowdown
        if result.has_deadlines:
            late, deadline = column([run], "in_time") == 0, column([run], "deadline")
            axes.plot(np.where(np.isnan(cct), release, np.nan), y, **_REJECTED, markersize=max(thickness, 2))
        bars = _bars(run, zero)
        lines = axes.hlines(
            [y[j] for j, _, _, _ in bars],
            [start for _, start, _, _ in bars],
            [end for _, _, end, _ in bars],
            colors=[(_LATE if late[j] else _USUAL)[state] for j, _, _, state in bars],
            linewidth=thickness,
            capstyle=ends,
        )
        lines.set_rasterized(len(bars) > VECTOR_COFLOWS)
        if len(place) <= NAMED_COFLOWS:
            axes.plot(
                release + deadline, y, "|", color="black", markersize=thickness + 1, markeredgewidth=0.9
            )
        axes.set_title(_title(result, run, runs))
        axes.grid(False, axis="y")
    end = max(one.release - zero + (one.cct or one.isolation) for run in runs for one in run.coflows)
    panels[0].set(xlim=(0, 1.03 * end), ylim=(len(place) - 0.3, -0.7))
    panels[0].set_ylabel("coflow" if len(place) <= NAMED_COFLOWS else "coflows, by release")
    kept = [run.schedule is not None for run in runs]
    keys = _keys(any(kept))
    if result.has_deadlines:
        keys += [
            Patch(color=_LATE[any(kept)], label="late (reds)"),
            Line2D([], [], **_REJECTED, label="rejected"),
        ]
    elif result.target is not None:
        keys.append(Patch(color=_LATE[any(kept)], label="violation (reds)"))
    if len(place) <= NAMED_COFLOWS:
        panels[0].set_yticks(range(len(place)), [plots.label(name, longest=16) for name in place])
        for axes in panels:
            axes.tick_params(axis="y", labelsize=6.5, length=0)
        if result.target is not None or result.has_deadlines:
            keys.append(Line2D([], [], **_TICK, markersize=8, label="deadline"))
    figure.legend(handles=keys, loc="outside lower center", ncols=5)
    caption = "Each scheduler's first run. Coflows are in order of release, then of isolation time."
    if not any(kept) and not result.is_mix:
        caption += _KEEP_IT
    return Plot("timeline", "Timeline of coflows", caption, figure)


def _of_jobs(result: Result, runs: list[Run]) -> Plot:
    """A band for each job. Of many, only the most slowed, since no stage could be seen among them all."""
    jobs, (zero, label) = _most_slowed(runs), clock(runs)
    is_part = len(jobs) < len(runs[0].job_times)
    place, bands = _places(runs[0], jobs)
    depth = bands[-1][1]
    height = 0.5 + float(np.clip(0.06 * depth, 0.9, 5))
    label = "time since the job's arrival (s)" if is_part else label
    figure, panels = panel_grid(len(runs), height, label, extra=0.9)
    start = {job.id: job.release - zero if is_part else 0.0 for job in jobs}
    band, last = dict(zip(start, bands, strict=True)), 0.0
    for axes, run in zip(panels, runs, strict=True):
        own = [job for job in run.job_times if job.id in band]
        late = {job.id for job in own if job.slowdown > violation_limit(result)}
        _draw_stages(axes, run, place, late, zero, start)
        for job in own:
            arrival = job.release - zero - start[job.id]
            last = max(last, arrival + job.jct)
            if result.target is not None:
                due = arrival + job.jct * result.target / job.slowdown
                axes.plot([due, due], band[job.id], color="black", linewidth=0.9, solid_capstyle="butt")
        for top, bottom in bands[::2]:
            axes.axhspan(top, bottom, color="#f4f4f4", linewidth=0, zorder=0)
        axes.set_title(_title(result, run, runs))
        axes.grid(False, axis="y")
        axes.tick_params(axis="y", labelsize=6.5, length=0)
    panels[0].set(xlim=(0, 1.03 * last), ylim=(depth, 0))
    panels[0].set_ylabel(
        f"each scheduler's most slowed jobs, of {len(runs[0].job_times):,}" if is_part else "job"
    )
    panels[0].set_yticks(np.mean(bands, axis=1), [plots.label(job.id, longest=16) for job in jobs])
    kept = any(run.schedule for run in runs)
    keys = [Patch(color=_COMPUTING, label="computing"), *_keys(kept)]
    if result.target is not None:
        keys.append(Patch(color=_LATE[kept], label="job above the target (reds)"))
        keys.append(Line2D([], [], **_TICK, markersize=8, label="job's end at the target"))
    figure.legend(handles=keys, loc="outside lower center", ncols=3 if len(keys) > 4 else 4)
    caption = (
        "Each scheduler's first run. A job has a band, with a bar for each stage: those that follow each "
        "other share a line. Jobs are in order of arrival, then of isolation time."
    )
    return Plot("timeline", "Timeline of jobs and their stages", caption + _KEEP_IT * (not kept), figure)


def _most_slowed(runs: list[Run]) -> list[JobTime]:
    """As many as can be named, in order of arrival. Each scheduler has its share of them."""
    in_turn = zip(*(sorted(run.job_times, key=lambda job: -job.slowdown) for run in runs), strict=False)
    distinct = {job.id: job for jobs in in_turn for job in jobs}
    return sorted(list(distinct.values())[:NAMED_COFLOWS], key=lambda job: (job.release, job.isolation))


def _places(run: Run, jobs: list[JobTime]) -> tuple[dict[str, float], list[tuple[float, float]]]:
    """The middle of each stage's bar, and the top and bottom of each job's band, in lines."""
    stages: dict[str | None, list[CoflowResult]] = {}
    for stage in sorted(run.coflows, key=lambda one: one.release):
        stages.setdefault(stage.job, []).append(stage)
    place: dict[str, float] = {}
    bands, top = [], 0.0
    for job in jobs:
        lines = _lines(stages.get(job.id, ()))
        count = 1 + max(lines.values(), default=0)
        depth = max(count + 0.6, 2.0)  # room for its name
        place |= {id: top + (depth - count + 1) / 2 + line for id, line in lines.items()}
        bands.append((top, top := top + depth))
    return place, bands


def _lines(parents_first: Iterable[CoflowResult]) -> dict[str, int]:
    """A stage continues the line of a parent where it can, so two on one line overlap in no run."""
    line: dict[str, int] = {}
    ends: set[str] = set()
    for stage in parents_first:
        parent = min(ends.intersection(stage.after or ()), key=line.__getitem__, default=None)
        line[stage.id] = len(ends) if parent is None else line[parent]
        ends.discard(parent)
        ends.add(stage.id)
    return line


def _draw_stages(
    axes: Axes, run: Run, place: dict[str, float], late: set[str], zero: float, start: dict[str, float]
) -> None:
    """`start` has, by job, the time from `zero` that is drawn at 0."""
    boxes, colours, lives = [], [], []
    for j, begin, end, state in _bars(run, zero):
        stage = run.coflows[j]
        if stage.id not in place or stage.job not in start:
            continue
        y, begin, end = place[stage.id], begin - start[stage.job], end - start[stage.job]
        boxes.append(_box(begin, end, y, 0.42))
        colours.append((_LATE if stage.job in late else _USUAL)[state])
        if state == sending.WAITING:
            lives.append(boxes[-1])
            boxes.append(_box(begin - (stage.compute or 0), begin, y, 0.26))
            colours.append(_COMPUTING)
    in_pixels = len(boxes) > VECTOR_COFLOWS
    axes.add_collection(PolyCollection(boxes, facecolors=colours, linewidths=0, rasterized=in_pixels))
    # An outline parts a stage from the next, and keeps one in sight that is shorter than a pixel.
    axes.add_collection(
        PolyCollection(lives, facecolors="none", edgecolors="#555555", linewidths=0.25, rasterized=in_pixels)
    )


def _box(left: float, right: float, y: float, half: float) -> list[tuple[float, float]]:
    return [(left, y - half), (right, y - half), (right, y + half), (left, y + half)]
