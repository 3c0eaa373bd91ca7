"""`cofair status`: the live order, and each coflow's progress, deadline and class."""

from __future__ import annotations

import json
import time
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

import click

from ..controller import ApiUnavailable, Client, CoflowStatus, Health, Policy, Schedule
from ..controller.startup.options import read_token
from . import options

_BAR = 10
_ID_WIDTH = 40
Lines = list[tuple[str, str | None]]  # text and style


@dataclass(frozen=True)
class Snapshot:
    time: float
    health: Health
    policy: Policy
    schedule: Schedule
    coflows: list[CoflowStatus]  # in order, then those that have yet to join it


def take_snapshot(client: Client) -> Snapshot:
    health, policy, coflows, schedule = client.health(), client.policy(), client.coflows(), client.schedule()
    live = {coflow.id: coflow for coflow in coflows}
    ordered = [live[id] for id in schedule.order + schedule.pending if id in live]
    return Snapshot(time.time(), health, policy, schedule, ordered)


def _short(id: str) -> str:
    return id if len(id) <= _ID_WIDTH else id[: _ID_WIDTH - 3] + "..."


def _span(ranks: list[int]) -> str:
    return str(min(ranks)) if min(ranks) == max(ranks) else f"{min(ranks)}-{max(ranks)}"


def _until(deadline: float | None, now: float) -> str:
    if deadline is None:
        return "-"
    return f"in {deadline - now:.1f} s" if deadline >= now else f"{now - deadline:.1f} s late"


def _cells(coflow: CoflowStatus, rank: int | None, deadline: float | None, now: float) -> list[str]:
    from ..scheduler.support.units import format_size

    size = "unknown" if coflow.size is None else format_size(coflow.size)
    if coflow.size and not coflow.outrun and coflow.believed is None:
        share = min(coflow.sent / coflow.size, 1.0)
        filled = int(share * _BAR)
        progress = f"{'#' * filled}{'.' * (_BAR - filled)} {int(100 * share):3d}%"
    else:
        progress = f"{format_size(round(coflow.sent))} sent"
        progress += "" if coflow.believed is None else f" of about {format_size(round(coflow.believed))}"
        size += " (outrun)" * coflow.outrun
    if coflow.start is None:
        progress = "waits to start"
    elif coflow.state == "pending":
        progress = f"starts in {max(coflow.start - now, 0):.1f} s"
    ruled = [flow for flow in coflow.flows if flow.egress_class]
    sides = [flow.ingress_class for flow in ruled], [flow.egress_class for flow in ruled]
    return [
        "-" if rank is None else str(rank),
        _short(coflow.id),
        progress,
        size,
        f"{sum(flow.done for flow in coflow.flows)}/{len(coflow.flows)}",
        _until(deadline, now),
        " / ".join(map(_span, sides)) if ruled else "-",
    ]


def render(snapshot: Snapshot, most: int | None = None) -> Lines:
    """`most` bounds the number of coflows that are shown."""
    from .tables import Line, lay_out

    policy, schedule, problems = snapshot.policy, snapshot.schedule, snapshot.health.problems
    settings = ", ".join(f"{name}={json.dumps(value)}" for name, value in policy.options.items())
    scheduler = f"{policy.scheduler} ({settings})" if settings else policy.scheduler
    lines: Lines = [(f"Scheduler {scheduler}, phi {policy.phi}, slowdown {policy.slowdown}", "bold")]
    if schedule.searching:
        lines.append(("This is the quick order: the search for a better one is under way", "dim"))
    if schedule.min_slowdown is not None:
        target = "No target" if schedule.target is None else f"Target {schedule.target:.4g}"
        lines.append((f"{target}; the smallest feasible is {schedule.min_slowdown:.4g}", None))
    if schedule.fallback:
        lines.append(
            (f"{policy.slowdown} can no longer be met, so the smallest feasible stands in", "yellow")
        )
    if schedule.peak is not None:
        lines.append((f"The peak that stands is {schedule.peak:.4g}", None))
    if rejected := schedule.rejected:
        earlier = f" and {len(rejected) - 3:,} earlier" if len(rejected) > 3 else ""
        lines.append((f"Rejected lately: {', '.join(map(_short, rejected[-3:]))}{earlier}", "yellow"))
    lines += [(note, "yellow") for note in schedule.notes]
    lines += [(f"Problem: {problem}", "red") for problem in problems[:3]]
    if len(problems) > 3:
        lines.append((f"and {len(problems) - 3} more problems: see --json", "red"))
    lines.append(("", None))
    if not snapshot.coflows:
        return [*lines, ("No live coflows.", None)]

    ranks = {id: rank for rank, id in enumerate(schedule.order, 1)}
    body = []
    has_own = any(coflow.due is not None for coflow in snapshot.coflows)
    has_jobs = any(coflow.job for coflow in snapshot.coflows)
    for coflow in snapshot.coflows[:most]:
        deadline = coflow.due if has_own else coflow.deadline
        late = deadline is not None and deadline < snapshot.time
        style = "dim" if coflow.state in ("pending", "waiting") else "yellow" if late else None
        cells = _cells(coflow, ranks.get(coflow.id), deadline, snapshot.time)
        if has_jobs:
            cells.insert(1, _short(coflow.job.id) if coflow.job else "-")
        body.append(Line(cells, style))
    headings = [
        ["", *[""] * has_jobs, "", "", "", "flows", "own" * has_own, "class"],
        ["#", *["job"] * has_jobs, "coflow", "progress", "size", "done", "deadline", "in / out"],
    ]
    lines += lay_out(headings, body, left=(1, 2, 3) if has_jobs else (1, 2))
    if len(body) < len(snapshot.coflows):
        lines.append((f"and {len(snapshot.coflows) - len(body)} more", "dim"))
    return lines


def _show(snapshot: Snapshot, as_json: bool) -> None:
    from .terminal import line

    if as_json:
        print(json.dumps({"format": 1, **asdict(snapshot)}))
    else:
        for text, style in render(snapshot):
            line(text, style=style)


def _watch(client: Client, first: Snapshot, interval: float) -> None:
    from rich.live import Live
    from rich.text import Text

    from ..experiments.wording import plain
    from .streams import lost_output
    from .terminal import line, stdout

    def frame(snapshot: Snapshot | None = None) -> Lines:
        try:
            return render(snapshot or take_snapshot(client), most)
        except ApiUnavailable as error:  # it may only be restarting
            return [(str(error), "red")]

    most = max(stdout.height - 12, 1) if stdout.is_terminal else None
    lines = frame(first)
    with Live(console=stdout, auto_refresh=False) as live, suppress(KeyboardInterrupt):
        while not lost_output():
            if stdout.is_terminal:
                shown = Text("\n", no_wrap=True).join(Text(plain(text), style or "") for text, style in lines)
                live.update(shown, refresh=True)
            else:
                for text, style in [*lines, ("", None)]:
                    line(text, style=style)
            time.sleep(interval)
            lines = frame()


@click.command()
@options.api_option
@click.option(
    "--token-file",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="The API's bearer token; or set COFAIR_TOKEN.",
)
@click.option("--watch", is_flag=True, help="Keep showing it, until Ctrl-C.")
@click.option(
    "--interval",
    type=options.FiniteRange(0.05, 3600),
    default=0.5,
    metavar="SECONDS",
    help="With --watch, the time between two looks.",
)
@options.json_option
def command(api: str, token_file: Path | None, watch: bool, interval: float, as_json: bool) -> None:
    """Show the live coflows in order, with each one's progress, deadline and class.

    Class 1 is served first. A coflow has a class on each link that it uses, so a range is shown for its
    ingress links and for its egress links. Progress comes from the switch's counters. The size is the
    declared one. Where the scheduler believes another, the progress is shown against that.

    The deadline is the time at which a coflow's slowdown reaches the target, or its job's does under a
    scheduler for jobs. If any live coflow has a deadline of its own, the column has those instead.
    """
    if watch and as_json:
        raise click.UsageError("--json prints one document, so it cannot be used with --watch")
    with Client(api, read_token(token_file), timeout=10) as client:
        snapshot = take_snapshot(client)
        if watch:
            _watch(client, snapshot, interval)
        else:
            _show(snapshot, as_json)
