"""`cofair why`: where one coflow's or one job's time went."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..experiments.wording import count, number, percent
from ..scheduler.support.errors import InputError
from . import options
from .tables import Line, print_table
from .terminal import line, say, warn

if TYPE_CHECKING:
    from ..experiments.results import Result, Run
    from ..experiments.waiting import Account, JobAccount

_NAMED = 5  # coflows on each link
_OF_A_RUN = {"scheduler", "repeat", "trusted"}
_OF_A_COFLOW = (
    "A coflow ends with its last flow. Each moment of that flow's life counts on the link that held it "
    "back, and is divided as that link's capacity then was."
)
_OF_A_JOB = (
    "Each stage computes once the one above it has ended. The rest of its time is divided as the link that "
    "held back its last flow was: sending is its own share, waiting that of other coflows, and unused "
    "nobody's. Name a stage in place of the job to see its links."
)


@click.command()
@click.argument("path", metavar="RESULT", type=click.Path(dir_okay=False, path_type=Path))
@click.argument("coflow")
@click.option("--scheduler", metavar="NAME", help="Only this scheduler's runs.")
@click.option("--job", "is_job", is_flag=True, help="COFLOW names a job, though a coflow has the same id.")
@options.json_option
def command(path: Path, coflow: str, scheduler: str | None, is_job: bool, as_json: bool) -> None:
    """Say where COFLOW's time went in each run of RESULT: on which link it waited, behind whom, how long.

    RESULT is a file that `simulate`, `compare` or `submit` saved with its schedule. In place of COFLOW,
    name a job to see the chain of stages that set its end.
    """
    from ..experiments.report.table import setting, title
    from ..experiments.results import load_result
    from ..experiments.waiting import lack_of_schedule, why, why_job
    from .output import emit_json

    result = load_result(path)
    if result.has_jobs and result.runs:
        stages = result.runs[0].coflows
        if all(coflow not in (one.id, one.job) for one in stages):
            some = f"{stages[0].job!r} or {stages[0].id!r}"
            raise InputError(f"the result has no job or stage {coflow!r}: name one such as {some}")
        is_job |= all(one.id != coflow for one in stages)
    accounts: list[Any] = (why_job if is_job else why)(result, coflow, scheduler)
    for run in result.runs:
        if scheduler in (None, run.scheduler) and not run.schedule:
            warn(lack_of_schedule(result, run))
    if as_json:
        document = {
            "format": 2 if is_job else 1,
            "backend": result.backend,
            "job" if is_job else "coflow": coflow,
            "runs": list(map(_job_document if is_job else _document, accounts)),
        }
        emit_json(document, as_json=True, out=None)
        return
    line(title(result), style="bold")
    say(setting(result))
    for account in accounts:
        line("")
        (_print_job if is_job else _print)(result, account)
    line("")
    say(_OF_A_JOB if is_job else _OF_A_COFLOW)


def _document(account: Account) -> dict[str, Any]:
    return account.run.model_dump(include=_OF_A_RUN) | _times(account)


def _job_document(account: JobAccount) -> dict[str, Any]:
    job = account.job.model_dump(include={"jct", "isolation", "slowdown"})
    stages = [
        one.coflow.model_dump(include={"id", "release", "compute"}) | _times(one) for one in account.stages
    ]
    return account.run.model_dump(include=_OF_A_RUN) | job | {"stages": stages}


def _times(account: Account) -> dict[str, Any]:
    coflow = account.coflow.model_dump(include={"cct", "isolation", "slowdown"})
    return coflow | {"links": [link._asdict() for link in account.links]}


def _under(result: Result, run: Run) -> str:
    from ..experiments.report.trust import run_name

    return f"Under {run_name(result, run)}{'' if run.trusted else ' (an UNTRUSTED run)'}"


def _print_job(result: Result, account: JobAccount) -> None:
    job = account.job
    say(
        f"{_under(result, account.run)}, the job {job.id} took {number(job.jct)} s, where alone it needs at "
        f"least {number(job.isolation)} s. This chain of its stages set its end:"
    )
    job_of = {stage.id: stage.job for stage in account.run.coflows}
    times, ahead = [], []
    for _, stage, links in account.stages:
        behind: dict[str | None, float] = defaultdict(float)
        for other, seconds in (wait for link in links for wait in link.behind.items()):
            behind[job_of[other]] += seconds
        own, unused = sum(link.own for link in links), sum(link.unused for link in links)
        times.append([stage.compute or 0.0, own, sum(behind.values()), unused])
        longest = max(behind, key=behind.__getitem__, default="")
        ahead.append("its own job" if longest == job.id else str(longest))
    totals = [sum(column) for column in zip(*times, strict=True)]
    shown = len(totals) - (not totals[-1])
    names = [*(one.coflow.id for one in account.stages), "in all"]
    body = [
        Line([name, *(number(seconds, like=job.jct / 10) for seconds in row[:shown]), other])
        for name, row, other in zip(names, [*times, totals], [*ahead, ""], strict=True)
    ]
    body.append(Line(["", *(percent(seconds / job.jct) for seconds in totals[:shown]), ""], "dim"))
    headings = ["computing s", "sending s", "waiting s", "unused s"][:shown]
    print_table([["stage", *headings, "longest behind"]], body, left=(0, shown + 1))


def _print(result: Result, account: Account) -> None:
    coflow = account.coflow
    under = f"{_under(result, account.run)}, {coflow.id}"
    if coflow.cct is None:
        say(f"{under} was rejected, and sent nothing.")
        return
    ingress, egress = (one.link for one in account.links)
    say(
        f"{under} took {number(coflow.cct)} s, where alone it needs {number(coflow.isolation)} s. "
        f"Its last flow went from {ingress} to {egress}."
    )
    if coflow.job is not None:
        delay = coflow.release - next(job.release for job in account.run.job_times if job.id == coflow.job)
        say(f"That counts from its release, {number(delay)} s after its job {coflow.job} arrived.")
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
