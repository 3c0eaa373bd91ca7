"""`cofair reproduce`: the experiments of the paper's numerical section."""

from __future__ import annotations

from itertools import groupby
from pathlib import Path

import click

from ..experiments.paper.cases import GENERATORS
from ..scheduler.support.errors import InputError
from . import options
from .tables import Line, print_table
from .terminal import line, say, stderr
from .worker_options import check_workers, worker_options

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
@options.formats_option("pdf,png")
@options.titles_option
@worker_options
def command(
    directory: Path,
    quick: bool,
    batches: int,
    generators: tuple[str, ...],
    workers: int | None,
    dask: str | None,
    formats: list[str],
    titles: bool,
    restart: bool,
) -> None:
    """Run the paper's experiments in the fluid model, and print its numbers beside ours.

    After an interruption, the same command goes on where it stopped. The numbers do not depend on the
    workers.
    """
    from ..experiments.paper import claims, reproduce
    from .progress import counting

    if quick and options.given("batches"):
        raise InputError("--quick sets the number of batches: leave out one of --quick and --batches")
    check_workers(workers, dask)
    with counting("batches") as on_progress:
        findings = reproduce.compute(
            directory,
            generators=list(dict.fromkeys(generators)) or (["standard"] if quick else list(GENERATORS)),
            batches=QUICK_BATCHES if quick else batches,
            workers=workers,
            dask=dask,
            restart=restart,
            on_progress=on_progress,
        )
    line("Drawing the figures", console=stderr)
    reproduce.write(directory, findings, formats=formats, titles=titles)

    header, rows = claims.table(findings)
    body = []
    for experiment, same in groupby(rows, key=lambda row: row[0]):
        body.append(Line([experiment], "bold"))
        body += (Line([f"  {quantity}", *figures]) for _, quantity, *figures in same)
    print_table([["", *header[2:]]], body)
    line()
    say(claims.legend(findings), style="dim")
    line(f"Wrote the figures, their data and this table to {directory}", console=stderr)
