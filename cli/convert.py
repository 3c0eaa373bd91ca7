"""`cofair convert`: a workload in another format, or a part of it."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import click

from ..scheduler.support.errors import InputError
from ..scheduler.support.units import parse_time, quoted
from .generate import (
    COUNT,
    SIZE,
    chosen_format,
    deadlines_option,
    declared_options,
    emit_workload,
    format_option,
    take_declared,
)
from .options import (
    POSITIVE,
    Parsed,
    given,
    json_option,
    load_reading,
    out_option,
    rate_option,
    read_as_option,
)
from .terminal import line, stderr


def _parse_window(text: str) -> tuple[float, float]:
    start, colon, end = text.partition(":")
    if not colon:
        raise InputError(f"{quoted(text)} is not START:END, such as 60:120, :10min or 300:")
    return parse_time(start or "0"), parse_time(end) if end else math.inf


@click.command()
@click.argument("path", metavar="WORKLOAD")
@read_as_option
@click.option(
    "--stages",
    is_flag=True,
    help="Read the logs of Spark, Hadoop or PyTorch's profiler as jobs, with their dependencies and "
    "computing times. Without it, coflows are released at their recorded times.",
)
@click.option("--window", type=Parsed("START:END", _parse_window), help="Keep coflows released in this time.")
@click.option("--ports", type=COUNT, metavar="M", help="Fold onto M ports: port p becomes p mod M.")
@click.option("--merge", is_flag=True, help="Join a coflow's flows between the same two ports.")
@click.option("--min-size", type=SIZE, help="Leave out coflows with fewer bytes.")
@click.option("--max-size", type=SIZE, help="Leave out coflows with more bytes.")
@click.option("--max-width", type=COUNT, metavar="N", help="Leave out coflows with more flows.")
@click.option("--first", type=COUNT, metavar="N", help="Keep the N earliest coflows.")
@click.option("--max-flows", type=COUNT, metavar="N", help="Keep the earliest coflows, up to N flows in all.")
@click.option("--load", type=POSITIVE, metavar="FRACTION", help="Scale the release times to give this load.")
@click.option("--batch", is_flag=True, help="Release every coflow at time 0.")
@deadlines_option
@declared_options
@click.option(
    "--seed",
    type=click.IntRange(min=0),
    default=0,
    metavar="N",
    help="Fixes the draws of --deadlines, --size-error and --flow-error, and the ports of SWIM's jobs.",
)
@rate_option
@format_option
@out_option
@json_option
def command(
    path: str,
    rate: float | None,
    format: str | None,
    out: Path | None,
    as_json: bool,
    deadlines: str | None,
    seed: int,
    stages: bool,
    **cuts: Any,
) -> None:
    """Convert a workload or trace, and cut it down, to standard output or to --out.

    The cuts apply in the order listed, and each says what it changed. Where there are jobs, all but
    --min-size keep them whole, and --first counts them. A slice of the Facebook trace that fits the testbed:

    \b
      cofair convert FB2010-1Hr-150-0.txt --ports 8 --merge --max-size 100MB \\
          --first 60 --load 0.8 --out slice.csv
    """
    from ..workloads import cut, with_deadlines, with_declared_sizes

    format = chosen_format(format, as_json)
    reading = load_reading(path, rate, seed=seed, stages=stages)
    declared = take_declared(cuts)
    is_drawn = deadlines is not None or given("size_error") or given("flow_error")
    if given("seed") and not is_drawn and not reading.is_seeded:
        raise click.UsageError(
            "--seed applies only with --deadlines, --size-error or --flow-error, or to SWIM's jobs"
        )
    workload = cut(reading.workload, warn=_tell, **cuts)
    if deadlines is not None:
        if workload.deadline is not None:
            _tell("left out the file's own deadlines")
        workload = with_deadlines(workload, deadlines, seed=seed)
    if declared:
        if workload.declared is not None:
            _tell("left out the file's own declared sizes")
        workload = with_declared_sizes(workload, **declared, seed=seed)
    emit_workload(workload, out=out, format=format, as_json=as_json)


def _tell(change: str) -> None:
    line(change[0].upper() + change[1:], console=stderr)
