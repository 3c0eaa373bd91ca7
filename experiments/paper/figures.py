"""The figures of the paper's numerical section, drawn from our batches."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..report import plots
from ..statistics import Estimate, ccdf, estimate
from ..wording import SIMULATED
from .cases import COMPARED, LOOSER, MULTIPLES, OVER_N, OVER_Q, PHIS, SCHEDULERS, SWEPT, Case
from .claims import NAMES
from .findings import Findings

_PHI = {"plain": "φ = 1", "volume": "φ = V"}
_LOOSER_COLOUR = "#cc79a7"
_SERIES = (("#0072b2", "o"), ("#d55e00", "s"), ("#555555", "^"))


def figures(found: Findings) -> Iterator[tuple[str, Figure]]:
    families = {"wide-narrow": COMPARED[:2], "mapreduce": COMPARED[2:]}
    drawings: list[tuple[str, Any, tuple]] = [
        ("bound-error", _bound_error, ()),
        ("cct-against-e", _sweep, ()),
    ]
    for phi in PHIS:
        drawings.append((f"cct-and-jain-{phi}", _cct_and_jain, (phi,)))
        for family, cases in families.items():
            drawings.append((f"ccdf-{family}-{phi}", _ccdfs, (cases, phi)))
            drawings.append((f"scatter-{family}-{phi}", _scatter, (cases, phi)))
    for name, draw, arguments in drawings:
        with plots.styled():
            figure = draw(found, *arguments)
            plots.stamp(
                figure,
                f"{SIMULATED} · {found.batches} batches a point · {found.generator} generator",
                mark="simulated",
            )
        yield name, figure


def _with_intervals(axes: Axes, x: Sequence[Any], values: Sequence[Estimate], **style: Any) -> None:
    means, margins = [value.mean for value in values], [value.margin or 0 for value in values]
    axes.errorbar(x, means, yerr=margins, capsize=2, elinewidth=0.8, **style)


def _bound_error(found: Findings) -> Figure:
    figure = Figure(figsize=(7.2, 3))
    over_q, over_n = figure.subplots(1, 2, sharey=True)
    top = 3e-3  # at least the paper's range, so that a solver's rounding is not blown up into a curve
    for phi, (colour, marker) in zip(PHIS, _SERIES, strict=False):
        for axes, cases, field in ((over_q, OVER_Q, "q"), (over_n, OVER_N, "coflows")):
            errors = [estimate(found.errors(case, phi)) for case in cases]
            top = max(top, *(1.05 * (error.mean + (error.margin or 0)) for error in errors))
            x = [getattr(case, field) for case in cases]
            _with_intervals(axes, x, errors, color=colour, marker=marker, mfc="none", label=_PHI[phi])
    over_q.set(title="M = N = 10", xlabel="share of wide coflows, q", ylabel="mean of (E* − Eᵖ) / E*")
    over_n.set(title="M = 10, q = 0.2", xlabel="coflows, N")
    over_q.set_ylim(-0.03 * top, top)
    over_n.legend()
    return figure


def _cct_and_jain(found: Findings, phi: str) -> Figure:
    figure = Figure(figsize=(7.2, 4.8))
    cct, jain = figure.subplots(2, 1, sharex=True)
    for axes, field in ((cct, "cct_vs_sincronia"), (jain, "jain")):
        for index, name in enumerate(SCHEDULERS):
            values = [found.mean(field, case, phi, name) for case in COMPARED]
            _bars(
                axes, np.arange(len(COMPARED)) + 0.27 * (index - 1), values, plots.look(name)[0], NAMES[name]
            )
    cct.set(title=f"M = 30, {_PHI[phi]}, E = Eᵖ", ylabel="average CCT / Sincronia's")
    jain.set_ylabel("Jain index of progress")
    jain.set_xticks(range(len(COMPARED)), [case.title for case in COMPARED])
    figure.legend(*cct.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _bars(
    axes: Axes, x: Any, values: Sequence[Estimate], colour: Any, name: str, width: float = 0.25
) -> None:
    means, margins = [value.mean for value in values], [value.margin or 0 for value in values]
    bars = axes.bar(x, means, width, yerr=margins, capsize=2, color=colour, label=name)
    axes.bar_label(bars, fmt="%.2f", size=8, padding=2)
    axes.margins(y=0.15)
    axes.grid(False, axis="x")


def _ccdfs(found: Findings, cases: Sequence[Case], phi: str) -> Figure:
    figure = Figure(figsize=(7.2, 5))
    grid = figure.subplots(len(cases), 3)
    for (slowdown, stretch, total), case in zip(grid, cases, strict=True):
        for name in SCHEDULERS:
            normalised = found.normalised(case, phi, name).ravel()
            plots.draw_ccdf(slowdown, name, normalised, name=NAMES[name])
            _tail(stretch, name, normalised - 1)
            _tail(total, name, found.values("stretch_index", case, phi, name))
        slowdown.axvline(1, color="black", linewidth=1, linestyle="--", label="target, Eᵖ")
        slowdown.set(xlabel="slowdown / Eᵖ", ylabel="share of coflows at or above")
        stretch.set(xlabel="stretch of a coflow", title=f"{case.title}, {_PHI[phi]}")
        total.set(xlabel="stretch index of a batch", ylabel="share of batches at or above")
        for axes, samples in (
            (slowdown, len(normalised)),
            (stretch, len(normalised)),
            (total, found.batches),
        ):
            axes.set(yscale="log", ylim=(0.7 / samples, 1.3))
            plots.log_ticks(axes.yaxis)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _tail(axes: Axes, scheduler: str, values: Any) -> None:
    """The CCDF above zero, so that a curve starts at the share that violates the target at all."""
    x, share = ccdf(values)
    above = x > 1e-9
    if above.any():
        colour, dashes, marker = plots.look(scheduler)
        steps = ([0, *x[above]], [share[above][0], *share[above]])
        axes.plot(
            *steps, drawstyle="steps-pre", color=colour, ls=dashes, marker=marker, markevery=[above.sum()]
        )


def _scatter(found: Findings, cases: Sequence[Case], phi: str) -> Figure:
    figure = Figure(figsize=(7.2, 6.6))
    for part, case in zip(figure.subfigures(1, len(cases), squeeze=False)[0], cases, strict=True):
        runs = [(name, 1.0, NAMES[name], plots.look(name)[0]) for name in SCHEDULERS]
        runs.insert(1, ("cofair", LOOSER[case], f"CoFair {LOOSER[case]}x", _LOOSER_COLOUR))
        # Thousands of points hide one another, so each scheduler has a panel to itself.
        mosaic = part.subplot_mosaic("ab;cd;ee")
        first = mosaic["a"]
        sincronia = found.values("avg_cct", case, phi, "sincronia")[:, None]
        for key, (name, multiple, title, colour) in zip("abcd", runs, strict=True):
            axes = mosaic[key]
            if axes is not first:
                axes.sharex(first)
                axes.sharey(first)
            cct = found.values("cct", case, phi, name, multiple) / sincronia
            slowdown = found.normalised(case, phi, name, multiple)
            axes.scatter(slowdown, cct, s=2, color=colour, alpha=0.35, linewidths=0, rasterized=True)
            axes.axvline(1, color="black", linewidth=0.8, linestyle="--")
            axes.set_title(title)
            axes.tick_params(labelleft=key in "ac", labelbottom=key in "cd", labelsize=8)
            axes.set(xlabel="slowdown / Eᵖ" * (key in "cd"), ylabel="CCT / Sincronia's mean" * (key in "ac"))
        means = [found.mean("cct_vs_sincronia", case, phi, name, multiple) for name, multiple, _, _ in runs]
        titles = [title.replace(" ", "\n") for _, _, title, _ in runs]
        _bars(mosaic["e"], titles, means, [colour for *_, colour in runs], "", width=0.6)
        mosaic["e"].set_ylabel("mean CCT / Sincronia's")
        part.suptitle(f"{case.title}, {_PHI[phi]}", size=9, weight="bold")
    return figure


def _sweep(found: Findings) -> Figure:
    figure = Figure(figsize=(7.2, 5.4))
    grid = figure.subplots(len(PHIS), len(SWEPT), sharex=True, sharey="row")
    for row, phi in zip(grid, PHIS, strict=True):
        for axes, (family, cases) in zip(row, SWEPT.items(), strict=True):
            for case, (colour, marker) in zip(cases, _SERIES, strict=False):
                means = [
                    found.mean("cct_vs_sincronia", case, phi, "cofair", multiple) for multiple in MULTIPLES
                ]
                name = case.title.removeprefix(family).strip(", ")
                _with_intervals(axes, MULTIPLES, means, color=colour, marker=marker, ms=3, lw=1, label=name)
            axes.axhline(1, color="black", linewidth=0.7)
            axes.set_title(f"{family}, {_PHI[phi]}")
            axes.legend()
        row[0].set_ylabel("average CCT, CoFair / Sincronia")
    for axes in grid[-1]:
        axes.set_xlabel("target E / Eᵖ")
    return figure
