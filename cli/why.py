"""`cofair why`: where one coflow's time went."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..experiments.wording import count, number, percent
from . import options
from .terminal import line, say, warn

if TYPE_CHECKING:
    from ..experiments.results import Result
    from ..experiments.waiting import Account

_NAMED = 5  # coflows on each link


@click.command()
@click.argument("path", metavar="RESULT", type=click.Path(dir_okay=False, path_type=Path))
@click.argument("coflow")
@click.option("--scheduler", metavar="NAME", help="Only this scheduler's runs.")
@options.json_option
def command(path: Path, coflow: str, scheduler: str | None, as_json: bool) -> None:
    """Say where COFLOW's time went in each run of RESULT: on which link it waited, behind whom, how long.

    RESULT is a file that `simulate`, `compare` or `submit` saved with its schedule.
    """
    from ..experiments.report.table import setting, title
    from ..experiments.results import load_result
    from ..experiments.waiting import lack_of_schedule, why
    from .output import emit_json

    result = load_result(path)
    accounts = why(result, coflow, scheduler)
    for run in result.runs:
        if scheduler in (None, run.scheduler) and not run.schedule:
            warn(lack_of_schedule(result, run))
    if as_json:
        runs = [_document(account) for account in accounts]
        emit_json(
            {"format": 1, "backend": result.backend, "coflow": coflow, "runs": runs}, as_json=True, out=None
        )
        return
    line(title(result), style="bold")
    say(setting(result))
    for account in accounts:
        line("")
        _print(result, account)
    line("")
    say(
        "A coflow ends with its last flow. Each moment of that flow's life counts on the link that held it "
        "back, and is divided as that link's capacity then was."
    )


def _document(account: Account) -> dict[str, Any]:
    run = account.run.model_dump(include={"scheduler", "repeat", "trusted"})
    coflow = account.coflow.model_dump(include={"cct", "isolation", "slowdown"})
    return run | coflow | {"links": [link._asdict() for link in account.links]}


def _print(result: Result, account: Account) -> None:
    from ..experiments.report.trust import run_name

    run, coflow = account.run, account.coflow
    under = f"Under {run_name(result, run)}{'' if run.trusted else ' (an UNTRUSTED run)'}, {coflow.id}"
    if coflow.cct is None:
        say(f"{under} was rejected, and sent nothing.")
        return
    ingress, egress = (one.link for one in account.links)
    say(
        f"{under} took {number(coflow.cct)} s, where alone it needs {number(coflow.isolation)} s. "
        f"Its last flow went from {ingress} to {egress}."
    )
    rows = [(seconds, words) for seconds, words in _rows(account) if seconds] + [(account.seconds, "in all")]
    times = [number(seconds, like=coflow.cct / 10) for seconds, _ in rows]
    for time, (seconds, words) in zip(times, rows, strict=True):
        line(f"  {time:>{max(map(len, times))}} s {percent(seconds / coflow.cct):>6}  {words}")


def _rows(account: Account) -> Iterator[tuple[float, str]]:
    yield sum(one.own for one in account.links), "sent its own data on these links"
    for one in sorted(account.links, key=lambda one: -sum(one.behind.values())):
        waits = list(one.behind.items())
        named = waits if len(waits) == _NAMED + 1 else waits[:_NAMED]
        for other, seconds in named:
            yield seconds, f"waited at {one.link} behind {other}"
        rest = [seconds for _, seconds in waits[len(named) :]]
        yield sum(rest), f"waited at {one.link} behind {count(len(rest), 'other coflow')}"
    yield sum(one.unused for one in account.links), "sent less than its links had room for"
