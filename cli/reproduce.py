"""`cofair reproduce`: the experiments of the paper's numerical section."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path

import click

from ..experiments.paper.cases import GENERATORS
from ..scheduler.errors import InputError
from . import options
from .tables import Line, print_table
from .terminal import line, say, stderr

QUICK_BATCHES = 3


@click.command()
@click.option(
    "--out",
    "directory",
    metavar="DIR",
    required=True,
    type=click.Path(path_type=Path),
    help="For the figures, their data, the table and the checkpoint.",
)
@click.option("--quick", is_flag=True, help=f"A smoke run: {QUICK_BATCHES} batches a point, one generator.")
@click.option("--batches", type=click.IntRange(2, 10_000), default=100, help="Batches for each point.")
@click.option(
    "--generator",
    "generators",
    type=click.Choice(list(GENERATORS)),
    multiple=True,
    help="A reading of the paper's generator; may be repeated.  [default: all]",
)
@click.option("--workers", type=click.IntRange(1, 1024), help="Local processes.  [default: one for each CPU]")
@click.option("--dask", metavar="ADDRESS", help="Run on the Dask cluster whose scheduler is here.")
@options.formats_option("pdf,png")
@click.option("--restart", is_flag=True, help="Discard the checkpoint in DIR.")
def command(
    directory: Path,
    quick: bool,
    batches: int,
    generators: tuple[str, ...],
    workers: int | None,
    dask: str | None,
    formats: list[str],
    restart: bool,
) -> None:
    """Run the paper's experiments in the fluid model, and print its numbers beside ours.

    After an interruption, the same command goes on where it stopped. The numbers do not depend on the
    workers.
    """
    from ..experiments.paper import claims, reproduce

    if quick and options.given("batches"):
        raise InputError("--quick sets the number of batches: leave out one of --quick and --batches")
    if dask is not None and workers is not None:
        raise InputError("a Dask cluster has its own workers: leave out one of --dask and --workers")
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with _progress() as on_progress:
        findings = reproduce.compute(
            directory,
            generators=list(dict.fromkeys(generators)) or (["standard"] if quick else list(GENERATORS)),
            batches=QUICK_BATCHES if quick else batches,
            workers=workers or cpus or 1,
            dask=dask,
            restart=restart,
            on_progress=on_progress,
        )
    line("Drawing the figures", console=stderr)
    reproduce.write(directory, findings, formats=formats)

    header, rows = claims.table(findings)
    body = []
    for experiment, same in groupby(rows, key=lambda row: row[0]):
        body.append(Line([experiment], "bold"))
        body += (Line([f"  {quantity}", *figures]) for _, quantity, *figures in same)
    print_table([["", *header[2:]]], body)
    line()
    say(claims.legend(findings), style="dim")
    line(f"Wrote the figures, their data and this table to {directory}", console=stderr)


@contextmanager
def _progress() -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal, and a line for each tenth in a log."""
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    columns = ("batches", BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    started, tenth = time.monotonic(), None
    with Progress(*columns, console=stderr, transient=True, disable=not stderr.is_terminal) as bar:
        task = bar.add_task("")

        def show(done: int, total: int) -> None:
            nonlocal tenth
            if tenth is None:
                bar.reset(task, total=total, completed=done)
                if done:
                    line(f"Resuming: the checkpoint has {done:,} of {total:,} batches", console=stderr)
            elif not stderr.is_terminal and 10 * done // total > tenth:
                line(f"{done:,} of {total:,} batches, {time.monotonic() - started:.0f} s", console=stderr)
            tenth = 10 * done // total
            bar.update(task, completed=done)

        yield show
