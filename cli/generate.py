"""`cofair generate`: the paper's workloads and training traffic, from a seed."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..scheduler.support.units import format_rate, format_size, parse_size
from .options import (
    POSITIVE,
    FiniteRange,
    Parsed,
    given,
    json_option,
    out_option,
    rate_option,
    refuse_overwriting,
)
from .terminal import line, stderr, warn

if TYPE_CHECKING:
    from ..scheduler import Workload

COUNT = click.IntRange(min=1)
SIZE = Parsed("SIZE", parse_size)

format_option = click.option(
    "--format",
    type=click.Choice(["csv", "json", "facebook", "sincronia", "coflowlib"]),
    help="The format to write.  [default: json if --out ends in .json, else csv]",
)


def _parse_deadlines(text: str) -> str:
    from ..workloads.deadlines import parse_multiples

    return parse_multiples(text)


def _parse_volumes(text: str) -> str:
    from ..workloads.volumes import parse_volumes

    return parse_volumes(text, lambda message: line(message, console=stderr))


deadlines_option = click.option(
    "--deadlines",
    type=Parsed("LOW:HIGH|none", _parse_deadlines),
    help="Give each coflow a deadline, drawn between these multiples of its isolation time at --rate.",
)


def declared_options(function: Callable[..., None]) -> Callable[..., None]:
    """The flags that `with_declared_sizes` takes."""
    sigma: dict[str, Any] = {"type": FiniteRange(0, 5), "metavar": "SIGMA"}
    of_coflows = click.option(
        "--size-error",
        **sigma,
        help="Declare wrong sizes to schedulers: the true ones times e^N(0, SIGMA), one factor a coflow.",
    )
    of_flows = click.option("--flow-error", **sigma, help="The same, with one factor a flow.")
    hidden = click.option("--hide-sizes", is_flag=True, help="Declare every size unknown.")
    return of_coflows(of_flows(hidden(function)))


def take_declared(options: dict[str, Any]) -> dict[str, Any]:
    """Remove the flags of `declared_options`, and give those that were set."""
    flags = {name: options.pop(name) for name in ("size_error", "flow_error", "hide_sizes")}
    return {name: value for name, value in flags.items() if given(name)}


def chosen_format(format: str | None, as_json: bool) -> str | None:
    if as_json and format not in (None, "json"):
        raise click.UsageError(f"--json and --format {format} disagree")
    return "json" if as_json else format


def emit_workload(workload: Workload, *, out: Path | None, format: str | None, as_json: bool) -> None:
    """Write a workload to `out` or standard output, and sum it up on standard error."""
    from ..workloads import offered_load, write_workload
    from ..workloads.declared import count_declared
    from ..workloads.files import format_workload
    from ..workloads.reading.text import counted

    if out is not None:
        write_workload(workload, out, format=format, warn=warn)
    if out is None or as_json:
        for piece in format_workload(workload, format or "csv", warn):
            sys.stdout.buffer.write(piece.encode())  # UTF-8 in any locale, as a file would be
        sys.stdout.buffer.flush()

    summary = (
        f"{counted(len(workload), 'coflow')}, {counted(len(workload.size), 'flow')} and "
        f"{format_size(workload.volume.sum())} on {counted(workload.fabric.ports, 'port')}"
    )
    if workload.jobs:
        summary = f"{counted(len(workload.jobs), 'job')} with {summary}"
    if not workload.is_batch:
        rates = set(workload.fabric.capacity)
        summary += (
            f", {'arriving' if workload.jobs else 'released'} over "
            f"{workload.release.max() - workload.release.min():.4g} s "
            f"(load {offered_load(workload):.3g}{f' at {format_rate(*rates)}' if len(rates) == 1 else ''})"
        )
    if workload.deadline is not None:
        summary += f", with {counted(int((workload.deadline < math.inf).sum()), 'deadline')}"
    for flows, kind in zip(count_declared(workload), ("wrong", "unknown"), strict=True):
        if flows:
            summary += f", with {counted(flows, f'{kind} size')}"
    line(f"Saved {out}: {summary}" if out is not None else summary, console=stderr)


def _shared_options(function: Callable[..., None]) -> Callable[..., None]:
    coflows = click.option("--coflows", type=COUNT, default=30, metavar="N", help="How many coflows.")
    return coflows(_draw_options(function))


def _draw_options(function: Callable[..., None]) -> Callable[..., None]:
    options: list[Callable[..., Any]] = [
        click.option("--seed", type=click.IntRange(min=0), default=0, metavar="N", help="Fixes every draw."),
        click.option(
            "--load",
            type=POSITIVE,
            metavar="FRACTION",
            help="Poisson arrivals that offer the average link this fraction of --rate (1Gbit if not given). "
            "Without it, a batch.",
        ),
        click.option(
            "--volumes",
            type=Parsed("NAME|FILE", _parse_volumes),
            default="shifted",
            help="Flow sizes: shifted (7 + Exp(3) for a mean of 10), exponential, pareto[:SHAPE] (1.5), "
            "lognormal[:SIGMA] (1), or a file with a CDF, as HPCC's and pFabric's are.",
        ),
        click.option(
            "--mean-size",
            type=SIZE,
            default="10MB",
            help="The mean size of a flow, or in a training job of S, the bytes that each worker holds. "
            "Without it, a file of --volumes keeps its own.",
        ),
        deadlines_option,
        declared_options,
        rate_option,
        format_option,
        out_option,
        json_option,
    ]
    for option in reversed(options):
        function = option(function)
    return function


def _training_options(function: Callable[..., None]) -> Callable[..., None]:
    ports = click.option("--ports", type=COUNT, default=8, metavar="M", help="Ports of the switch.")
    workers = click.option(
        "--workers",
        type=click.IntRange(min=2),
        metavar="N",
        help="Workers of a job, on ports of their own.  [default: half of --ports, and at least 2]",
    )
    coflows = click.option(
        "--coflows", type=COUNT, default=30, metavar="N", help="How many coflows, in each of --iterations."
    )
    iterations = click.option(
        "--iterations",
        type=COUNT,
        metavar="N",
        help="Make jobs that repeat their coflows N times, each when the one before it has ended. "
        "Without it, releases are fixed.",
    )
    compute = click.option(
        "--compute",
        type=FiniteRange(0),
        metavar="RATIO",
        help="The computing time between iterations, over an iteration's isolation time at --rate.  "
        "[default: 0.3]",
    )
    return ports(workers(coflows(iterations(compute(_draw_options(function))))))


@click.group()
def command() -> None:
    """Write a seeded workload, to standard output or to --out.

    The same options and seed give the same workload in every release.
    """


@command.command("mapreduce")
@click.option("--ports", type=COUNT, default=8, metavar="M", help="Ports of the switch.")
@click.option("--mappers", type=COUNT, default=10, metavar="N", help="Most mappers in a job, up to --ports.")
@click.option("--reducers", type=COUNT, default=3, metavar="N", help="Most reducers in a job, up to --ports.")
@_shared_options
def mapreduce_command(**options: Any) -> None:
    """Shuffles, in which each reducer fetches from every mapper."""
    _generate(**options)


@command.command("wide-narrow")
@click.option("--ports", type=COUNT, default=30, metavar="M", help="Ports of the switch.")
@click.option(
    "--q", type=FiniteRange(0, 1), default=0.2, metavar="FRACTION", help="The share of wide coflows."
)
@_shared_options
def wide_narrow_command(**options: Any) -> None:
    """Wide coflows of M/3 to M flows, among coflows of one flow."""
    _generate(**options)


@command.command("jobs")
@click.option("--ports", type=COUNT, default=8, metavar="M", help="Ports of the switch.")
@click.option("--jobs", type=COUNT, default=30, metavar="N", help="How many jobs.")
@click.option("--stages", type=COUNT, default=6, metavar="N", help="Most stages in a job.")
@click.option("--min-stages", type=COUNT, default=1, metavar="N", help="Fewest stages in a job.")
@click.option(
    "--shape",
    type=click.Choice(["chain", "tree", "graph", "mixed"]),
    default="mixed",
    help="A tree's stages meet in the last. In a graph, a stage waits for one or two earlier ones. "
    "Under mixed, each job draws its shape.",
)
@click.option("--mappers", type=COUNT, default=4, metavar="N", help="Most senders in a stage.")
@click.option("--reducers", type=COUNT, default=3, metavar="N", help="Most receivers in a stage.")
@click.option(
    "--compute",
    type=FiniteRange(0),
    default=0.3,
    metavar="RATIO",
    help="A stage's mean computing time, over its isolation time at --rate.",
)
@click.option(
    "--spread",
    type=FiniteRange(1),
    default=20.0,
    metavar="RATIO",
    help="Each job scales its flows by a factor of its own. This is the largest over the smallest.",
)
@_draw_options
def jobs_command(**options: Any) -> None:
    """Jobs whose stages are shuffles that wait for each other."""
    _generate(**options)


@command.command("all-reduce")
@_training_options
def all_reduce_command(**options: Any) -> None:
    """Ring all-reduces of training jobs.

    Each of n workers sends 2S(n-1)/n to the next.
    """
    _generate(**options)


@command.command("all-to-all")
@_training_options
def all_to_all_command(**options: Any) -> None:
    """All-to-all exchanges of training jobs.

    Each of n workers sends S/n to each of the others.
    """
    _generate(**options)


@command.command("parameter-server")
@click.option("--servers", type=COUNT, default=1, metavar="K", help="Servers of a job, on other ports.")
@_training_options
def parameter_server_command(**options: Any) -> None:
    """Pushes and pulls of training jobs with k parameter servers.

    Each worker pushes S/k to each server, and pulls as much back. These are two coflows. With --iterations
    the pull waits for the push. Without it, the pull is released when the push would end if it ran alone.
    """
    _generate(**options)


def _generate(
    *, format: str | None, out: Path | None, as_json: bool, deadlines: str | None, **options: Any
) -> None:
    from ..workloads import GENERATORS, with_deadlines, with_declared_sizes

    format = chosen_format(format, as_json)
    declared = take_declared(options)
    if not given("mean_size"):
        del options["mean_size"]
    refuse_overwriting(getattr(options["volumes"], "path", ""))
    generator = GENERATORS[str(click.get_current_context().command.name)]
    workload = generator(**{name: value for name, value in options.items() if value is not None})
    workload = with_deadlines(workload, deadlines or "none", seed=options["seed"])
    workload = with_declared_sizes(workload, **declared, seed=options["seed"])
    emit_workload(workload, out=out, format=format, as_json=as_json)
