"""`cofair run`: a real program on a standing testbed."""

from __future__ import annotations

import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING

import click

from . import options

if TYPE_CHECKING:
    from ..experiments.jobs.launch import Outcome
    from ..topologies.spec import SwitchSpec

LISTED_COFLOWS = 20
_printing = threading.Lock()


def _parse_hosts(text: str) -> tuple[int, ...]:
    from ..experiments.jobs.job import parse_hosts

    return parse_hosts(text)


def _print_labelled(port: int, is_error: bool, line: bytes) -> None:
    stream = (sys.stderr if is_error else sys.stdout).buffer
    with _printing:
        stream.write(b"[h%d] %s\n" % (port, line))
        stream.flush()


@click.command(context_settings={"allow_interspersed_args": False})
@click.option("--job", "name", metavar="NAME", required=True, help="What its coflows are called.")
@click.option("--hosts", type=options.Parsed("0-3", _parse_hosts), required=True, help="The ports to run on.")
@click.option("--hook", type=click.Choice(["torch", "spark"]), help="What registers the job's coflows.")
@options.api_option
@click.option(
    "--record",
    type=options.OUTPUT_FILE,
    help="Save the job as a workload: its coflows, their order and the computing between them.",
)
@click.argument("argv", metavar="-- COMMAND...", nargs=-1, required=True, type=click.UNPROCESSED)
def command(
    name: str, hosts: tuple[int, ...], hook: str | None, api: str, record: Path | None, argv: tuple[str, ...]
) -> int:
    """Run COMMAND as a job on the testbed that `cofair testbed --duplex` keeps up, and exit with its status.

    It runs once on each host, as you and in this folder. With --hook torch it is one rank on each, and its
    collectives are scheduled. With --hook spark it runs once, as the driver of a cluster on the hosts, and
    its shuffles are scheduled.
    """
    from ..experiments.jobs.job import Job
    from ..experiments.jobs.launch import launching, passing_on_signals
    from ..experiments.testbed.agent_client import describe
    from ..workloads.files import require_plain_name
    from .terminal import warn

    job = Job(name, argv, hosts, hook)
    if record and not hook:
        raise click.UsageError("--record needs a --hook: without one, nothing tells of the job's coflows")
    if record:
        require_plain_name(record)
    spec = describe(api)
    with launching(job, api, warn) as launch, passing_on_signals(launch):
        launch.start(_print_labelled)
        outcome = launch.wait()
    _summarise(outcome, spec, record)
    return outcome.status


def _summarise(outcome: Outcome, spec: SwitchSpec, record: Path | None) -> None:
    import numpy as np

    from ..experiments.jobs.record import as_job, as_workload, whole_coflows
    from ..experiments.wording import count, number
    from ..scheduler.support.units import format_rate, format_size
    from ..workloads import write_workload
    from .tables import Line, print_table
    from .terminal import line, say, stderr, warn

    job, coflows = outcome.job, whole_coflows([outcome])
    ending = f"Job {job.name} ended with status {outcome.status} after {outcome.seconds:.1f} s."
    if unfinished := sum(not seen.is_whole for seen in outcome.coflows):
        ending += f" It left {count(unfinished, 'coflow')} unfinished."
    if not coflows:
        line(
            ending if job.hook else f"{ending} With no --hook, its traffic was not scheduled.", console=stderr
        )
        if job.hook and not (outcome.status or outcome.warning):
            warn(
                "the hook saw no coflow: the job sent too little, or its Python was started with -E, -I or -S"
            )
        if record:
            warn(f"there is no coflow to record, so {record} was not written")
        return
    workload = as_workload(coflows, spec.fabric, min(seen.began for seen in coflows.values()))
    cct = np.array([seen.cct for seen in coflows.values()])
    slowdown = cct / workload.isolation
    line()
    say(f"MEASURED on the testbed: {count(len(coflows), 'coflow')} of job {job.name}", style="bold")
    transport = "ideal TCP" if spec.is_ideal else f"stock TCP ({spec.tcp}), queues of {spec.buffer} packets"
    say(f"Links at {format_rate(max(spec.ingress))}, {transport}")
    rows = []
    for j in sorted(np.argsort(-slowdown)[:LISTED_COFLOWS]):
        seen = coflows[workload.ids[j]]
        figures = map(number, (cct[j], workload.isolation[j], slowdown[j]))
        name = seen.id + ("" if seen.registered_bytes else " (unscheduled)")
        rows.append(Line([name, f"{workload.release[j]:.2f}", format_size(workload.volume[j]), *figures]))
    print_table([["coflow", "release s", "size", "CCT s", "isolation s", "slowdown"]], rows)
    shown = f" The table has the {LISTED_COFLOWS} most slowed." * (len(coflows) > LISTED_COFLOWS)
    say(f"Slowdown: median {number(np.median(slowdown))}, largest {number(slowdown.max())}.{shown} {ending}")
    say(
        "Isolation is computed from the sizes, so a slowdown includes the framework's own waiting. These "
        "figures have no verdict: `cofair compare --mix` measures the isolation times, and gives one.",
        style="dim",
    )
    if record:
        write_workload(as_job(outcome, spec.fabric), record)
        line(f"Saved {record}", console=stderr)
