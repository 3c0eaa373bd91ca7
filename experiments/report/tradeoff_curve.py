"""The plot of `cofair tradeoff`."""

from __future__ import annotations

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ...scheduler.model.workload import Phi
from ..tradeoff import Tradeoff
from ..wording import SIMULATED, number
from . import plots


def plot(tradeoff: Tradeoff, *, phi: Phi = "plain") -> Figure:
    with plots.styled():
        figure = Figure(figsize=(7.2, 3.4))
        front, cost, *third = figure.subplots(
            1, 2 + tradeoff.has_deadlines, width_ratios=(3, 2, 2)[: 2 + tradeoff.has_deadlines]
        )
        swept, words = tradeoff.sweep, tradeoff.words
        multiples = f"target E / {words.least}"
        colour, _, marker = plots.look(swept[0].scheduler)
        curve: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 3.5, "linewidth": 1}
        name = f"{plots.label(swept[0].scheduler)}, as E grows"
        front.plot([p.max_slowdown for p in swept], [p.avg_cct for p in swept], label=name, **curve)
        for other in tradeoff.others:
            shade, _, shape = plots.look(other.scheduler)
            mark: dict[str, Any] = {"marker": shape, "markersize": 7, "mec": shade, "mfc": "none", "mew": 1.4}
            name = plots.label(other.scheduler) + " (rejects: no CCT)" * bool(other.rejected)
            front.plot(other.max_slowdown, other.avg_cct, ls="", label=name, **mark)
            for in_time in third:
                in_time.plot(1, other.in_time_share, **mark)
        least = f"{words.least}{' possible' * (not tradeoff.has_jobs)}, {number(tradeoff.min_slowdown)}"
        front.axvline(tradeoff.min_slowdown, color="black", linewidth=1, linestyle=":", label=least)
        front.set(xscale="log", ylabel=f"average {words.time} (s)")
        front.set_xlabel(f"largest {words.slowdown}" + " (φ = volume)" * (phi == "volume"))

        finite = [(p.target / tradeoff.min_slowdown, p.cct_vs_sincronia) for p in swept if p.target]
        cost.plot(*zip(*finite, strict=True), **curve)
        allowed = f"{words.baseline} + {100 * tradeoff.within:.3g}%"
        cost.axhline(1 + tradeoff.within, color="black", linewidth=1, linestyle="--", label=allowed)
        cost.set(xscale="log", xlabel=multiples, ylabel=f"average {words.time} / {words.baselines}")
        if (choice := tradeoff.choice) and choice.target:
            ring: dict[str, Any] = {"marker": "o", "markersize": 11, "mfc": "none", "mec": "black", "ls": ""}
            front.plot(choice.max_slowdown, choice.avg_cct, **ring)
            at = (choice.target / tradeoff.min_slowdown, choice.cct_vs_sincronia)
            cost.plot(*at, label=f"--slowdown {choice.slowdown}", **ring)
        for in_time in third:
            in_time.plot(
                [multiple for multiple, _ in finite], [p.in_time_share for p in swept if p.target], **curve
            )
            in_time.set(xscale="log", xlabel=multiples, ylabel="coflows in time")
            in_time.yaxis.set_major_formatter(PercentFormatter(1))
        for axes in (front, cost, *third):
            plots.log_ticks(axes.xaxis)
        figure.legend(
            loc="outside lower center", ncols=4 if third or tradeoff.has_jobs else 5, columnspacing=1.2
        )
        plots.stamp(figure, " · ".join(filter(None, [SIMULATED, tradeoff.sizes])), mark="simulated")
    return figure
