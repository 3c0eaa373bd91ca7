"""What the plots of one result share: their width, their panels and their clock."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...scheduler.support.arrays import Floats
from ..results import Result, Run
from . import plots
from .trust import run_name

WIDTH = 7.2  # inches: the two columns of a paper


class Plot(NamedTuple):
    name: str
    title: str
    caption: str
    figure: Figure


def column(runs: list[Run], field: str, of: str = "coflows") -> Floats:
    """Of the `coflows` or the `job_times`. NaN stands where one has no such figure."""
    return np.array([getattr(one, field) for run in runs for one in getattr(run, of)], dtype=np.float64)


def first_name(result: Result, run: Run) -> str:
    return plots.label(run_name(result, run)) + ("" if run.trusted else " (!)")


def clock(runs: list[Run]) -> tuple[float, str]:
    """The zero of a time axis, and its label. Releases may be Unix times, far from 0."""
    of, start = ("job_times", "arrival") if runs[0].job_times else ("coflows", "release")
    zero = float(column(runs, "release", of).min())
    return zero, f"time since the first {start} (s)" if zero else "time (s)"


def panel_grid(count: int, height: float, label: str, *, extra: float) -> tuple[Figure, list[Axes]]:
    across = 2 if count == 4 else min(count, 3)
    down = -(-count // across)
    figure = Figure(figsize=(WIDTH, extra + down * height))
    panels = list(figure.subplots(down, across, sharex=True, sharey=True, squeeze=False).flat)
    for spare in panels[count:]:
        spare.remove()
    for lowest in panels[max(0, count - across) : count]:
        lowest.xaxis.set_tick_params(labelbottom=True)
        lowest.set_xlabel(label)
    return figure, panels[:count]
