"""`cofair order`: a scheduler's priority order, and why each coflow stands where it does."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import click

from ..experiments.wording import count, number
from ..scheduler import Allocation, Explanation, InputError, Phi, Target, explain, get_scheduler, order
from ..workloads.declared import count_declared
from . import options
from .output import emit_json
from .tables import Line, print_table
from .terminal import line, say, warn

_NAMED_AHEAD = 3
_MOST_NAMES = 5_000_000  # in the JSON, where N coflows on one port would have N² / 2


@click.command()
@options.workload_argument
@options.scheduler_option
@options.phi_option
@options.slowdown_option
@options.rate_option
@options.allocation_option
@options.scheduler_settings("budget", "doubt")
@click.option(
    "--explain",
    "explain_all",
    is_flag=True,
    help="Show each coflow's deadline, the port that binds it, the coflows ahead of it there, and its slack.",
)
@click.option(
    "--coflow", "ids", metavar="ID", multiple=True, help="Explain this one in full; may be repeated."
)
@options.out_option
@options.json_option
def command(
    path: Path,
    scheduler: str,
    phi: Phi,
    slowdown: Target,
    rate: float | None,
    allocation: Allocation,
    explain_all: bool,
    ids: tuple[str, ...],
    out: Path | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Print the order in which a scheduler serves the coflows of WORKLOAD, highest priority first."""
    chosen = options.settings_for([scheduler], settings)
    workload = options.load_workload(path, rate)
    ordering = order(workload, scheduler, phi=phi, slowdown=slowdown, allocation=allocation, options=chosen)
    by_job = bool(workload.jobs) and ordering.by_job
    is_blind = get_scheduler(scheduler).sizes == "unused" and count_declared(workload)[1] > 0
    if is_blind and (explain_all or ids):
        raise InputError(f"an explanation needs sizes, but some are unknown and {scheduler} estimates none")
    reasons: list[Explanation] = []
    notes = ordering.notes
    if ids:
        reasons = explain(workload, ordering, ids=ids)
    elif explain_all:
        reasons = explain(workload, ordering, named=_NAMED_AHEAD)
        if (as_json or out) and sum(reason.ahead_count for reason in reasons) <= _MOST_NAMES:
            reasons = explain(workload, ordering)
        elif as_json or out:
            notes += (f"each `ahead` names only the first {_NAMED_AHEAD}: --coflow ID names them all",)
    for note in notes:
        warn(note)

    if not as_json:
        target = f"target {number(ordering.target)}" if math.isfinite(ordering.target) else "no target"
        say(f"The order of {scheduler} for {path.name}, highest priority first", style="bold")
        volume = " (phi = volume)" * (phi == "volume")
        if ordering.by_deadlines:
            say(f"Admitted {len(ordering.ids):,} of {count(len(workload), 'coflow')}, by their own deadlines")
        elif not is_blind:
            whose = "job " if by_job else "stage " * bool(workload.jobs)
            least = number(ordering.min_slowdown)
            say(f"Lower bound on the largest {whose}slowdown{volume} {least}, {target}")
        if ordering.believed and not is_blind:
            say("Every figure here is of the sizes believed at first, and not of the true ones.")
        line()
        if ids:
            for reason in reasons:
                _print_in_full(reason, len(ordering.ids))
        elif reasons:
            _print_table(reasons)
        elif ordering.ids:
            line(*(f"{rank:>{len(str(len(workload)))}}  {name}" for rank, name in enumerate(ordering.ids, 1)))
        if turned_away := [name for name in ordering.rejected if not ids or name in ids]:
            if not reasons and ordering.ids:
                line()
            say(f"Rejected: {', '.join(turned_away)}", hang="  ")
            if reasons:
                line()
        if reasons:
            say(
                "Work is what the port carries up to and including this coflow, and slack is the deadline "
                "less that. With rates allocated, a coflow may end sooner or later: see `cofair simulate`."
                + " +2 stands for two more coflows."
                * (not ids and any(r.ahead_count > _NAMED_AHEAD for r in reasons))
                + " A dash is no deadline." * (not ids and any(math.isinf(r.deadline) for r in reasons)),
                style="dim",
            )

    least = "believed_" * bool(ordering.believed) + ("min_job_slowdown" if by_job else "min_slowdown")
    document = {
        "format": 2 if by_job or ordering.believed else 1,
        "scheduler": scheduler,
        "phi": phi,
        "order": ordering.ids,
        least: None if is_blind else ordering.min_slowdown,
        "target": None if is_blind else _finite(ordering.target),
        "notes": notes,
    }
    if ordering.by_deadlines or workload.deadline is not None:
        document["rejected"] = ordering.rejected
    if (explain_all or ids) and (as_json or out):
        document["explain"] = [{key: _finite(value) for key, value in vars(one).items()} for one in reasons]
    emit_json(document, as_json=as_json, out=out)


def _finite(value: object) -> object:
    """JSON has no infinity."""
    return None if value == math.inf else value


def _seconds(value: float) -> str:
    return number(value) if math.isfinite(value) else "-"


def _print_table(reasons: list[Explanation]) -> None:
    body = []
    for reason in reasons:
        hidden = reason.ahead_count - _NAMED_AHEAD
        ahead = ", ".join(reason.ahead[:_NAMED_AHEAD]) + (f" +{hidden}" if hidden > 0 else "")
        times = map(_seconds, (reason.deadline, reason.completion, reason.slack))
        cells = [str(reason.rank), reason.id, *times, reason.link_name, ahead]
        body.append(Line(cells, "red" if reason.slack < 0 else "bold" if reason.slack == 0 else None))
    heading = ["", "coflow", "deadline s", "work s", "slack s", "binding port", "ahead of it there"]
    print_table([heading], body, left=(1, 5, 6))
    line()


def _print_in_full(reason: Explanation, coflows: int) -> None:
    def seconds(value: float) -> str:
        return f"{number(value)} s" if math.isfinite(value) else "none"

    line(f"{reason.id}: rank {reason.rank} of {coflows}", style="bold")
    line(
        f"  isolation time  {seconds(reason.isolation)}",
        f"  deadline        {seconds(reason.deadline)}",
        f"  binding port    {reason.link_name}",
        f"  work there      {seconds(reason.completion)}",
        f"  slack           {seconds(reason.slack) if math.isfinite(reason.slack) else 'unlimited'}",
        f"  ahead there     {count(len(reason.ahead), 'coflow')}",
    )
    say(", ".join(reason.ahead), indent=" " * 18)
    line()
