"""`cofair submit`: jobs for a standing testbed."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from . import options
from .compare import attempts_option, finish, label, remedies_option, report_option
from .keeping import keep_schedule_option, keeps_schedule


@click.command()
@click.argument("workload")
@options.api_option
@click.option(
    "--scale", type=options.POSITIVE, default=1.0, help="Multiply the sizes, and all times with them."
)
@click.option(
    "--scheduler", type=options.Parsed("NAME", options.parse_scheduler), help="Change the scheduler."
)
@click.option("--phi", type=click.Choice(["plain", "volume"]), help="Change phi.")
@click.option(
    "--slowdown",
    type=options.Parsed("min|1.2x|7.5|peak|inf", options.parse_target),
    help="Change the target.",
)
@options.scheduler_settings("budget")
@remedies_option
@attempts_option(1)
@keep_schedule_option
@options.out_option
@report_option
@options.json_option
def command(workload: str, out: Path | None, report: Path | None, as_json: bool, **settings: Any) -> int:
    """Run WORKLOAD as simulated MapReduce jobs on the testbed that `cofair testbed` keeps up.

    Each job waits out its release time, registers its coflow, shuffles with iperf, and reports. Sizes are
    sent as written, at the testbed's rates. A change of policy holds for every job on the testbed. A stage
    of a job starts when its parents' flows have ended and it has computed.
    """
    from ..experiments.measured.comparison import submit
    from .progress import steps
    from .terminal import warn

    flags = {name: settings.pop(name) for name in ("option", "budget")}
    if any(map(options.given, flags)):
        if not settings["scheduler"]:
            raise click.UsageError("an option belongs to a scheduler: name it with --scheduler")
        settings["options"] = options.settings_for([settings["scheduler"]], flags, on_packets=True)
    jobs = options.load_workload(workload)
    settings["keep_schedule"] = keeps_schedule(settings["keep_schedule"], jobs, out or report)
    with steps() as show:
        result = submit(jobs, on_progress=show, warn=warn, **settings)
    label(result, workload)
    return finish(result, as_json=as_json, out=out, report=report)
