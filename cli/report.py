"""`cofair report`: tables and plots from saved results."""

from __future__ import annotations

from pathlib import Path

import click

from ..experiments.saving import make_directory
from ..scheduler.support.errors import InputError
from . import options
from .tables import print_result
from .terminal import line, stderr


@click.command()
@click.argument("paths", metavar="RESULT...", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option("--out", type=options.PAGE_FILE, help="Write one self-contained page.")
@click.option(
    "--export",
    "directory",
    metavar="DIR",
    type=click.Path(path_type=Path),
    help="Write each plot and each table (as CSV) to a file of its own.",
)
@options.formats_option("pdf,svg")
@options.titles_option
def command(
    paths: tuple[Path, ...], out: Path | None, directory: Path | None, formats: list[str], titles: bool
) -> None:
    """Make tables and plots from the results that compare, simulate or submit saved.

    Each RESULT keeps a section of its own: two are never pooled. Without --out or --export, the tables are
    printed.
    """
    from ..experiments.report.page import export, read_result, write_report

    if options.given("formats") and directory is None:
        raise InputError("--formats is for exported plots: add --export DIR")
    if not titles and directory is None:
        raise InputError("--no-titles is for exported plots: add --export DIR")
    for path in paths:
        options.refuse_overwriting(path)
    results = [read_result(path) for path in paths]
    if directory is not None:
        make_directory(directory)

    if out is not None:
        names = _distinct([path.name for path in paths])
        write_report(results, out, names=names)
        line(f"Wrote {out}", console=stderr)
    if directory is not None:
        for result, stem in zip(results, _distinct([path.stem for path in paths]), strict=True):
            for path in export(result, directory, stem, formats=formats, titles=titles):
                line(f"Wrote {path}", console=stderr)
    for index, (path, result) in enumerate(zip(paths, results, strict=True)):
        if out is None and directory is None:
            if index:
                line()
            print_result(result)
        elif not result.trusted:
            line(f"{path} holds untrusted runs: its tables and plots say so", style="red", console=stderr)
    if not all(result.trusted for result in results):
        raise click.exceptions.Exit(3)


def _distinct(names: list[str]) -> list[str]:
    """Results from two directories may share a name."""
    if len({name.casefold() for name in names}) == len(names):
        return names
    return [f"{index + 1}-{name}" for index, name in enumerate(names)]
