"""`cofair simulate`: schedulers side by side in the fluid model."""

from __future__ import annotations

import atexit
import gc
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from . import options
from .keeping import keep_schedule_option, keeps_schedule
from .output import emit_result
from .terminal import line, stderr, working

if TYPE_CHECKING:
    from ..experiments.results import Result
    from ..scheduler import Allocation, Phi, Target


@click.command()
@options.workload_argument
@options.schedulers_option
@options.phi_option
@options.slowdown_option
@options.rate_option
@options.allocation_option
@click.option(
    "--classes",
    type=click.IntRange(1, 1_000_000),
    help="Give each link only this many priority classes, as a real switch has. Implies --allocation fair.",
)
@options.scheduler_settings()
@click.option("--bound", is_flag=True, help="Show each weighted CCT over the bound of `cofair bound --cct`.")
@click.option(
    "--embed-workload/--no-embed-workload",
    default=None,
    help="Keep every flow in the JSON.  [default: up to 20,000 flows]",
)
@keep_schedule_option
@options.out_option
@click.option("--report", type=options.PAGE_FILE, help="Also write the page that `cofair report` makes.")
@options.json_option
def command(
    path: Path,
    schedulers: list[str],
    phi: Phi,
    slowdown: Target,
    rate: float | None,
    allocation: Allocation,
    classes: int | None,
    bound: bool,
    embed_workload: bool | None,
    keep_schedule: bool | None,
    out: Path | None,
    report: Path | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Compare schedulers on WORKLOAD in the fluid model. No packet is sent.

    If its coflows are stages of jobs, the jobs' figures come first, and cofair-jobs joins the default
    schedulers. If it declares wrong sizes, so does cofair-learn. If any size is unknown, the defaults are
    cofair-learn, aalo and fair.
    """
    _collect_garbage_rarely()
    from ..experiments.simulation import simulate_schedulers

    if classes is not None and not options.given("allocation"):
        allocation = "fair"
    workload = options.load_workload(path, rate)
    schedulers = options.schedulers_for(workload, schedulers)
    chosen = options.settings_for(schedulers, settings)
    so_far: list[Result] = []

    def publish(result: Result) -> None:
        result.settings.update(source=path.name, command=shlex.join(["cofair", *sys.argv[1:]]))
        emit_result(result, as_json=as_json, out=out)

    try:
        with working() as show:

            def on_progress(result: Result) -> None:
                so_far[:] = [result]
                show(f"Simulating {schedulers[len(result.runs)]}")

            result = simulate_schedulers(
                workload,
                schedulers,
                phi=phi,
                slowdown=slowdown,
                allocation=allocation,
                classes=classes,
                options=chosen,
                bound=bound,
                embed_workload=embed_workload if as_json or out else False,
                on_progress=on_progress,
                keep_schedule=keeps_schedule(keep_schedule, workload, out or report),
            )
    except KeyboardInterrupt:
        if so_far and so_far[0].runs:
            publish(so_far[0])
        raise
    publish(result)
    if report is not None:
        from ..experiments.report.page import write_report

        write_report([result], report)
        line(f"Wrote {report}", console=stderr)


def _collect_garbage_rarely() -> None:
    """Numba and the result are many objects that last to the end: searching them for cycles is wasted."""
    usual = gc.get_threshold()
    gc.set_threshold(200_000)
    click.get_current_context().call_on_close(lambda: gc.set_threshold(*usual))
    atexit.register(gc.freeze)
