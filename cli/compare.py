"""`cofair compare`: the main job."""

from __future__ import annotations

import shlex
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from . import options
from .keeping import keep_schedule_option, keeps_schedule
from .switch_options import switch_options

if TYPE_CHECKING:
    from ..experiments.results import Result

remedies_option = click.option(
    "--remedies",
    type=click.Choice(["all", "turns", "windows", "none"]),
    default="all",
    help="What scheduled jobs do to suit a stock TCP; none is the paper's bare design.",
)
report_option = click.option("--report", type=options.PAGE_FILE, help="Also write the HTML report.")


def attempts_option(default: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    text = "Tries for a run that fails only checks of the machine or of timing. The result keeps them all."
    return click.option("--attempts", type=click.IntRange(1, 100), default=default, help=text)


def label(result: Result, source: str) -> None:
    result.settings |= {"source": source, "command": shlex.join(["cofair", *sys.argv[1:]])}


def finish(result: Result, *, as_json: bool, out: Path | None, report: Path | None) -> int:
    from .output import emit_result
    from .terminal import line, stderr

    status = emit_result(result, as_json=as_json, out=out)
    if report is not None:
        from ..experiments.report.page import write_report

        write_report([result], report)
        line(f"Saved {report}", console=stderr)
    return status


def _mix(path: str, workload: str | None, settings: dict[str, Any]) -> Callable[..., Result]:
    """Takes out of `settings` those that only a workload has."""
    from ..experiments.jobs.mix import compare_mix
    from ..experiments.jobs.mix_file import read_mix
    from .terminal import warn

    if workload is not None:
        raise click.UsageError("give either a workload or --mix")
    for name in ("seed", "scale", "duration", "remedies", "measure_isolation", "keep_schedule"):
        if options.given(name):
            raise click.UsageError(f"--{name.replace('_', '-')} is for a workload, and not for --mix")
        settings.pop(name, None)
    options.refuse_overwriting(Path(path))
    return partial(compare_mix, read_mix(path), warn=warn)


@click.command()
@click.argument("workload", required=False)
@click.option("--mix", metavar="FILE", help="Instead of a workload: real jobs, such as PyTorch or Spark.")
@options.schedulers_option
@options.phi_option
@options.slowdown_option
@options.rate_option
@click.option("--scale", type=options.POSITIVE, help="Multiply the sizes, and the times with them.")
@click.option(
    "--duration", type=options.POSITIVE, help="Scale the workload to about this many seconds a run."
)
@switch_options("calibrated")
@remedies_option
@click.option("--repeat", type=click.IntRange(1, 1000), default=1, help="Runs of each scheduler, in turn.")
@attempts_option(2)
@click.option("--measure-isolation", is_flag=True, help="Also run each coflow alone.")
@click.option("--seed", type=click.IntRange(0), default=0, help="Of the built-in jobs.")
@options.scheduler_settings("budget")
@keep_schedule_option
@options.out_option
@report_option
@options.json_option
def command(
    workload: str | None,
    mix: str | None,
    seed: int,
    out: Path | None,
    report: Path | None,
    as_json: bool,
    **settings: Any,
) -> int:
    """Start a testbed, run WORKLOAD as iperf traffic under each scheduler, and print measured slowdowns.

    Without a file, it runs 30 MapReduce jobs on 8 ports. Without --rate, it scales link rate, sizes and
    release times together, for a short run with the same slowdowns. With --rate, it sends the workload
    as written. With --mix, it runs the file's programs, each alone and then all together.

    A stage of a job starts when its parents' flows have ended and it has computed. With such jobs, the
    default schedulers include cofair-jobs.

    Jobs register the sizes that the workload declares, and iperf sends the true ones.
    """
    from ..experiments.measured.comparison import compare
    from ..experiments.saving import write_text
    from ..scheduler.support.errors import InputError, RunError
    from ..workloads import mapreduce
    from .progress import steps

    if workload is not None and options.given("seed"):
        raise InputError("--seed is for the built-in jobs: leave out either it or the workload file")
    measure: Callable[..., Result]
    if mix is None:
        jobs = mapreduce(seed=seed) if workload is None else options.load_workload(workload)
        settings["keep_schedule"] = keeps_schedule(settings["keep_schedule"], jobs, out or report)
        settings["schedulers"] = options.schedulers_for(jobs, settings["schedulers"])
        measure = partial(compare, jobs)
    else:
        measure = _mix(mix, workload, settings)
    flags = {name: settings.pop(name) for name in ("option", "budget")}
    settings["options"] = options.settings_for(settings["schedulers"], flags, on_packets=True)
    finished: list[Result] = []

    def keep(result: Result) -> None:
        label(result, mix or workload or f"built-in MapReduce jobs, seed {seed}")
        finished[:] = [result]
        if out is not None and out.is_file() == out.exists():  # a pipe takes one document
            write_text(out, result.to_json() + "\n")

    try:
        with steps() as show:
            result = measure(on_progress=show, on_run=keep, **settings)
    except (KeyboardInterrupt, RunError):
        for so_far in finished:
            finish(so_far, as_json=as_json, out=out, report=report)
        raise
    return finish(result, as_json=as_json, out=out, report=report)
