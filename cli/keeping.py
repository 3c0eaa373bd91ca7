"""Whether a command's runs keep their schedules."""

from __future__ import annotations

from pathlib import Path

import click

from ..scheduler import Workload

FEW_FLOWS = 500  # under max-min sharing, a schedule grows as the square of the flows

keep_schedule_option = click.option(
    "--keep-schedule/--no-keep-schedule",
    default=None,
    help="Keep who sent at what rate and when, for `cofair why` and the timeline.  "
    f"[default: with --out or --report, up to {FEW_FLOWS} flows]",
)


def keeps_schedule(flag: bool | None, workload: Workload, saved_in: Path | None) -> bool:
    return saved_in is not None and len(workload.size) <= FEW_FLOWS if flag is None else flag
