"""`cofair bound`: the minimum slowdown, and a lower bound on the weighted CCT."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from ..scheduler.support.units import format_limit
from .options import POSITIVE, given, json_option, load_workload, out_option, phi_option, rate_option
from .output import emit_json
from .terminal import line, warn

if TYPE_CHECKING:
    from ..scheduler import Phi


@click.command()
@click.argument("path", metavar="WORKLOAD")
@click.option(
    "--exact", is_flag=True, help="Also find E*, which the best schedule reaches, by linear program."
)
@click.option("--cct", is_flag=True, help="Also bound the sum of weight × CCT, by linear program.")
@click.option("--time-limit", type=POSITIVE, default=600, metavar="SECONDS", help="For --exact and --cct.")
@phi_option
@rate_option
@out_option
@json_option
def command(
    path: str,
    exact: bool,
    cct: bool,
    time_limit: float,
    phi: Phi,
    rate: float | None,
    out: Path | None,
    as_json: bool,
) -> None:
    """Print the minimum slowdown E^p: no schedule keeps every coflow below it.

    It is the target that `--slowdown min` means. Nearly always some schedule meets it; --exact finds out.

    If the coflows are stages of jobs, it prints a lower bound on the largest job slowdown, which perhaps no
    schedule reaches. --exact and --cct do not take jobs.
    """
    from ..scheduler import min_job_slowdown, min_slowdown

    if given("time_limit") and not (exact or cct):
        raise click.UsageError("--time-limit applies only with --exact or --cct")
    workload = load_workload(path, rate)
    if workload.declared is not None:
        warn("this bound is of the true sizes, and a scheduler that knows only the declared ones may miss it")
    if workload.jobs:
        if exact or cct:
            workload.require_fixed_releases("--exact" if exact else "--cct")
        bound = min_job_slowdown(workload, phi=phi)
        if not as_json:
            line(f"E^p = {format_limit(bound, up=True)}  (lower bound on the largest job slowdown)")
        emit_json({"min_job_slowdown": bound}, as_json=as_json, out=out)
        return
    bounds = {"primal": min_slowdown(workload, phi=phi)}
    if not as_json:
        line(f"E^p = {format_limit(bounds['primal'], up=True)}  (lower bound on the largest slowdown)")
    if exact:
        from ..scheduler.exact import exact_min_slowdown

        bounds["exact"] = exact_min_slowdown(workload, phi=phi, time_limit=time_limit)
        excess = bounds["exact"] / bounds["primal"] - 1
        verdict = f"{100 * excess:.3g}% above E^p" if excess else "a schedule meets E^p"
        if not as_json:
            line(f"E*  = {format_limit(bounds['exact'], up=True)}  (exact minimum: {verdict})")
    if cct:
        from ..scheduler.exact import weighted_cct_bound

        bounds["weighted_cct"] = weighted_cct_bound(workload, time_limit=time_limit)
        if not as_json:
            least = format_limit(bounds["weighted_cct"], up=False)
            line(f"Σ weight × CCT ≥ {least} s  (lower bound for any schedule)")
    emit_json(bounds, as_json=as_json, out=out)
