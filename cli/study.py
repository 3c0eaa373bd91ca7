"""`cofair study`: schedulers over many workloads, with paired intervals."""

from __future__ import annotations

import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..scheduler.support.errors import RunError
from . import options
from .output import emit_json
from .switch_options import Command
from .tables import Line, print_table, spell_out
from .terminal import line, say, stderr, stdout, warn
from .worker_options import check_workers, worker_options

if TYPE_CHECKING:
    from ..experiments.study.description import Description
    from ..experiments.study.design import Study
    from ..experiments.study.summary import Row

# The settings that have a flag of their own.
_SHORTHANDS = (
    "load",
    "ports",
    "coflows",
    "jobs",
    "q",
    "rate",
    "deadlines",
    "size_error",
    "flow_error",
    "phi",
    "slowdown",
    "classes",
    "tcp",
    "buffer",
    "duration",
    "attempts",
)


def _shorthands(command: Command) -> Command:
    for name in reversed(_SHORTHANDS):
        flag = f"--{name.replace('_', '-')}"
        command = click.option(flag, metavar="VALUE", help=f"Short for --set {name}=VALUE.")(command)
    return command


def _label(text: str) -> str:
    from ..experiments.study.latex import check_label

    return check_label(text)


def _assignments(flag: str, shape: str, help: str) -> Any:
    kind = options.Parsed(shape, options.parse_setting)
    return click.option(flag, type=kind, multiple=True, help=f"{help}; may be repeated.")


@click.command()
@click.argument("workloads", metavar="[WORKLOAD]...", nargs=-1)
@click.option(
    "--out",
    "directory",
    metavar="DIR",
    required=True,
    type=click.Path(path_type=Path),
    help="For the page, the tables, the plots and the checkpoint.",
)
@click.option("--seeds", type=click.IntRange(1), help="A generator's workloads, from seed 0.  [default: 10]")
@options.schedulers_option
@click.option("--baseline", metavar="NAME", help="One of them.  [default: sincronia, or else the first]")
@click.option(
    "--backend", type=click.Choice(["simulator", "testbed"]), default="simulator", help="Where it runs."
)
@_assignments("--vary", "NAME=A,B,C", "Sweep a setting of the workload, a scheduler or the backend")
@_assignments("--set", "NAME=VALUE", "Fix such a setting")
@_shorthands
@click.option("--hide-sizes", is_flag=True, help="Short for --set hide_sizes=true.")
@_assignments("--option", "NAME=VALUE", "An option of any scheduler, a plug-in too")
@click.option("--order-seed", type=click.IntRange(0), default=0, help="Shuffles the turns on the testbed.")
@options.formats_option("pdf,png")
@options.titles_option
@click.option("--label", type=options.Parsed("tab:NAME", _label), help="The LaTeX table's label.")
@worker_options
@options.json_option
def command(
    directory: Path,
    formats: list[str],
    titles: bool,
    label: str | None,
    workers: int | None,
    dask: str | None,
    restart: bool,
    as_json: bool,
    **flags: Any,
) -> int:
    """Compare schedulers over many workloads, each against a baseline, with 95% intervals.

    WORKLOAD is a generator of `cofair generate` (by default mapreduce), or files and zip archives, or a
    study's own FILE.toml, which the flags then override. After an interruption, the same command goes on
    where it stopped.
    """
    from ..experiments.study import export, text
    from ..experiments.study.running import carry_out
    from ..experiments.study.settings import typed
    from .progress import counting

    check_workers(workers, dask)
    study = typed(_described(flags))
    with counting("workloads" if study.is_measured else "runs") as on_progress:
        study, rows = carry_out(
            study, directory, workers=workers, dask=dask, restart=restart, on_progress=on_progress, warn=warn
        )

    typed_in = shlex.join(["cofair", *sys.argv[1:]])
    if as_json:
        emit_json(export.document(study, rows, typed_in), as_json=True, out=None)
    else:
        _print(study, rows)
    for caution in text.cautions(study, rows):
        say(caution, style="yellow", hang="  ", console=stderr if as_json else stdout)
    page = export.write(directory, study, rows, command=typed_in, formats=formats, titles=titles, label=label)
    line(f"Wrote {page}, with its tables and plots beside it", console=stderr)
    if any(row.left_out["untrusted"] for row in rows):
        return 3
    if not any(row.n for row in rows):
        raise RunError(f"there are no figures, since the baseline {study.baseline} failed on every workload")
    return 0


def _described(flags: dict[str, Any]) -> Description:
    """The study's file if there is one, with the flags over it."""
    from ..experiments.study.description import describe

    described = describe(list(flags["workloads"]) or ["mapreduce"])
    for name in ("seeds", "schedulers", "baseline", "backend", "order_seed"):
        if options.given(name):
            setattr(described, name, flags[name])

    fixed = [*flags["set"], *((name, flags[name]) for name in _SHORTHANDS if flags[name] is not None)]
    fixed += [("hide_sizes", "true")] * flags["hide_sizes"]
    varied = [(name, values.split(",")) for name, values in flags["vary"]]
    described.override(fixed, varied, flags["option"])
    return described


def _print(study: Study, rows: Sequence[Row]) -> None:
    from ..experiments.study import text
    from ..experiments.study.design import spelled

    say(text.title(study, rows), style="bold")
    say(text.settings(study))
    say(text.conditions(study, rows))
    line()
    for columns in text.tables(rows):
        body = []
        for row in rows:
            if row.point and row.scheduler == study.schedulers[0]:
                body.append(Line([spelled(row.point)], "bold"))
            means, intervals = zip(*(text.cell(row, key) for key in columns), strict=True)
            marks = (text.WITHIN if row.within_interval(key) else "" for key in columns)
            marked = map("".join, zip(marks, means, strict=True))
            body.append(Line([text.name(row), str(row.n), *marked], "red" if row.has_gaps else None))
            if any(intervals):
                body.append(Line(["", "", *intervals], "dim"))
        headings = zip(("", "scheduler"), ("", "n"), *columns.values(), strict=True)
        print_table([[word.replace("violations", "viol.") for word in words] for words in headings], body)
        line()
    say(spell_out(text.legend(study, rows)), style="dim")
    for finding in text.findings(study, rows):
        say(finding, hang="  ")
