"""Whether a command's runs keep their schedules."""

from __future__ import annotations

from pathlib import Path

import click

from ..scheduler import Workload

FEW_FLOWS = 500  # under max-min sharing, a schedule grows as the square of the flows
FEW_FLOWS_OF_JOBS = 2000  # only some of a job's stages are live at a time

keep_schedule_option = click.option(
    "--keep-schedule/--no-keep-schedule",
    default=None,
    help="Keep who sent at what rate and when, for `cofair why` and the timeline.  "
    f"[default: with --out or --report, up to {FEW_FLOWS} flows, or {FEW_FLOWS_OF_JOBS:,} with jobs]",
)


def keeps_schedule(flag: bool | None, workload: Workload, saved_in: Path | None) -> bool:
    most = FEW_FLOWS_OF_JOBS if workload.jobs else FEW_FLOWS
    return saved_in is not None and len(workload.size) <= most if flag is None else flag
