"""`cofair tradeoff`: what each degree of fairness costs in CCT."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..experiments.defaults import LEARNER
from ..experiments.wording import (
    FOR_JOBS,
    JCT,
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
from ..scheduler.support.errors import InputError
from . import options
from .output import emit_json
from .tables import Line, print_table
from .terminal import line, say, stderr, working

if TYPE_CHECKING:
    from ..experiments.tradeoff import Point, Tradeoff
    from ..scheduler import Allocation, Phi


_OTHERS_FOR_JOBS = ["sincronia-jobs", "aalo-jobs", "cofair", "sincronia", "fair"]


def _share(text: str) -> float:
    # A bare 0.05 could mean 5% or 0.05%.
    try:
        if text.endswith("%") and 0 <= float(text[:-1]) < 1e6:
            return float(text[:-1]) / 100
    except ValueError:
        pass
    raise InputError(f"{text!r} is not a percentage such as 5%")


@click.command()
@options.workload_argument
@options.scheduler_option
@click.option(
    "--schedulers",
    "others",
    type=options.SCHEDULERS,
    default="sincronia,edd,varys,utopia,fair",
    help="The others, each shown as one point.",
)
@click.option("--points", type=click.IntRange(3, 1000), default=10, help="About how many targets to try.")
@click.option(
    "--within",
    type=options.Parsed("PERCENT", _share),
    default="5%",
    help="Find the tightest target whose average CCT is at most this much above Sincronia's.",
)
@options.phi_option
@options.rate_option
@options.allocation_option
@options.scheduler_settings()
@click.option("--plot", type=options.PLOT_FILE, help="Draw the curve, as .pdf, .svg or .png.")
@options.titles_option
@options.out_option
@options.json_option
def command(
    path: Path,
    scheduler: str,
    others: list[str],
    points: int,
    within: float,
    phi: Phi,
    rate: float | None,
    allocation: Allocation,
    plot: Path | None,
    titles: bool,
    out: Path | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Sweep the target E on WORKLOAD from the minimum up to none, in the fluid model.

    If its coflows are stages of jobs, the target and the figures are the jobs'. It then sweeps cofair-jobs by
    default, and sets the average JCT against that of sincronia-jobs.
    """
    from ..experiments import tradeoff
    from ..experiments.simulation import describe

    if not titles and plot is None:
        raise InputError("--no-titles is for the plot: add --plot FILE")
    workload = options.load_workload(path, rate)
    if workload.jobs:
        scheduler = scheduler if options.given("scheduler") else FOR_JOBS
        others = others if options.given("others") else _OTHERS_FOR_JOBS
    if workload.declared is not None and not options.given("others"):
        others = [LEARNER, *others]
    chosen = options.settings_for([scheduler, *others], settings)
    with working() as show:
        found = tradeoff.sweep(
            workload,
            scheduler,
            others=[name for name in others if name != scheduler],
            points=points,
            within=within,
            phi=phi,
            allocation=allocation,
            options=chosen,
            on_progress=lambda step: show(f"Simulating {step}"),
        )
    if not as_json:
        say(f"{SIMULATED}: {path.name}", style="bold")
        things = count(len(workload.jobs), "job") if workload.jobs else count(len(workload), "coflow")
        things += f" with {found.sizes}" * bool(found.sizes)
        say(
            f"{things}, {allocation} allocation, lower bound on the largest {found.words.slowdown}"
            f"{' (phi = volume)' * (phi == 'volume')} {number(found.min_slowdown)}"
        )
        _print(found, allocation)
    used = {
        "source": path.name,
        "phi": phi,
        "allocation": allocation,
        "options": chosen,
        **describe(workload),
    }
    document = {**found.document(), "settings": used}
    emit_json(document, as_json=as_json, out=out)
    if plot is not None:
        from ..experiments.report import tradeoff_curve
        from ..experiments.report.plots import drop_title, save

        figure = tradeoff_curve.plot(found, phi=phi)
        save(figure if titles else drop_title(figure), plot)
        line(f"Wrote {plot}", console=stderr)


def _change(point: Point) -> str:
    return f"{round(point.cct_vs_sincronia - 1, 3) + 0.0:+.1%}"  # adding 0.0 turns -0.0 into 0.0


def _print(found: Tradeoff, allocation: Allocation) -> None:
    any_rejects, words = any(point.rejected for point in found.others), found.words

    def row(point: Point, *, swept: bool) -> Line:
        chosen = swept and point == found.choice
        figures = [
            number(point.avg_cct),
            _change(point),
            number(point.max_slowdown),
            number(point.max_slowdown / found.min_slowdown),
        ]
        cells = [
            point.scheduler,
            ("> " if chosen else "") + point.slowdown if swept else "",
            *("-" if point.rejected else figure for figure in figures),
            str(point.violations) if swept and point.target else "",
        ]
        if point.in_time_share is not None:
            cells += [percent(point.in_time_share), *[str(point.rejected)] * any_rejects]
        return Line(cells, "bold" if chosen else None)

    headings = [
        ["", "", "avg", "CCT vs", "max", "", ""],
        ["scheduler", "target", "CCT s", "Sincronia", "slowdown", "× min", "violations"],
    ]
    if found.has_jobs:
        headings[0][2:6] = ["avg", "JCT vs", "max job", ""]
        headings[1][2:6] = ["JCT s", "baseline", "slowdown", "× bound"]
    if found.has_deadlines:
        headings[0] += ["in", *[""] * any_rejects]
        headings[1][-1:] = ["viol.", "time", *["rej."] * any_rejects]
    line()
    sweep = [row(point, swept=True) for point in found.sweep]
    print_table(headings, [*sweep, *(row(point, swept=False) for point in found.others)])
    line()
    held, tightest = ("jobs", "tightest") if found.has_jobs else ("coflows", "minimum")
    legend = [
        f"A target of 1.2x is 1.2 times the {words.least}, and inf is none.",
        *["> marks the one chosen below."] * (found.choice is not None),
        *([JCT, f"The baseline is {words.baseline}.", TIMES_BOUND] if found.has_jobs else [TIMES_MIN]),
        f"Violations{' (viol.)' * found.has_deadlines} are {held} above the target.",
        *["In time is the share of the deadlines that were met."] * found.has_deadlines,
        *[f"Rej. counts the rejected. {REJECTED}"] * any_rejects,
        *[f"{TRUE_SIZES} A scheduler took its target from the {words.least} that it believed."]
        * bool(found.sizes),
        allocation_used(allocation),
    ]
    say(" ".join(legend), style="dim")
    for note in found.notes:
        say(note)
    fairest, loosest, choice = found.sweep[0], found.sweep[-1], found.choice
    say(
        f"At the {tightest} target the average {words.time} is {_change(fairest)} against {words.baselines}, "
        f"and the largest {words.slowdown} is {number(fairest.max_slowdown)} "
        f"({number(loosest.max_slowdown)} with no target)."
    )
    allowed = f"the average {words.time} within {100 * found.within:.3g}% of {words.baselines}"
    if choice is None:
        say(f"No target keeps {allowed}.", style="bold")
    else:
        value = f"E = {number(choice.target)}" if choice.target else "no target"
        say(f"The tightest target tried that keeps {allowed} is", style="bold")
        say(f"--slowdown {choice.slowdown} ({value}).", style="bold")
