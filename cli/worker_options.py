"""The flags that say where many tasks run, for `study` and `reproduce` alike."""

from __future__ import annotations

import click

from ..scheduler.support.errors import InputError
from .switch_options import Command

_OPTIONS = (
    click.option(
        "--workers", type=click.IntRange(1, 1024), help="Local processes.  [default: one for each CPU]"
    ),
    click.option("--dask", metavar="ADDRESS", help="Run on the Dask cluster whose scheduler is here."),
    click.option("--restart", is_flag=True, help="Discard the checkpoint in DIR."),
)


def worker_options(command: Command) -> Command:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def check_workers(workers: int | None, dask: str | None) -> None:
    if dask is not None and workers is not None:
        raise InputError("a Dask cluster has its own workers: leave out one of --dask and --workers")
