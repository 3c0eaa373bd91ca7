"""Running a study, for the command and for Python, and what it found."""

from __future__ import annotations

import os
import tempfile
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...scheduler import Scheduler, Workload
from ...scheduler.run.own import OwnName, names_of
from ...scheduler.support.errors import InputError, RunError
from ...scheduler.support.units import quoted
from ...workloads.reading.text import Warn
from ..frames import frame
from ..saving import check_formats, make_directory
from ..tasks.resuming import OnProgress, complete
from . import planning, text
from .description import Backend, describe
from .design import Study
from .settings import typed
from .sheets import sheets
from .summary import Row, has_coflows, summarise

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

Source = str | os.PathLike | Workload


@dataclass(frozen=True, repr=False)
class StudyResult:
    """What `run_study` found. In Jupyter it shows as the study's table."""

    _study: Study
    _rows: Sequence[Row]
    _command: str = "run_study(...)"

    def to_frame(self, table: str = "summary") -> pandas.DataFrame:
        """The table `summary`, `runs` or `coflows`, with the columns of its CSV file. It needs pandas.

        With jobs there is also `job_times`. In all but the first, `use` is `counted` for the runs that are in
        the figures.
        """
        if table == "coflows":
            self._require_coflows()
        return frame(sheets(self._study, self._rows), table)

    def plot(self, name: str = "slowdowns", *, titles: bool = True) -> Figure:
        """A Matplotlib figure: the pooled `slowdowns`, or a figure of the table, such as `avg_cct_ratio`.

        With jobs, `job_slowdowns` pools theirs. Without `titles` it has only a small mark that says measured
        or simulated.
        """
        from ..report.plots import drop_title
        from .figures import figures, plot_names

        if name == "slowdowns":
            self._require_coflows()
        if name not in (known := plot_names(self._study, self._rows)):
            offer = f"choose from {', '.join(known)}" if known else "each would need too many panels"
            raise InputError(f"this study has no plot {quoted(name)}: {offer}")
        [(_, figure)] = figures(self._study, self._rows, [name])
        return figure if titles else drop_title(figure)

    def to_latex(self, *, label: str | None = None) -> str:
        """The table for a paper. `label` is what `\\ref` then takes, such as `tab:load`."""
        from . import latex

        return latex.tables(self._study, self._rows, label)

    def write(
        self,
        directory: str | Path,
        *,
        formats: Sequence[str] = ("pdf", "png"),
        titles: bool = True,
        label: str | None = None,
    ) -> Path:
        """Write the files that `cofair study` does, and return the page."""
        from . import export

        how: dict[str, Any] = {"formats": check_formats(formats), "titles": titles, "label": label}
        return export.write(make_directory(directory), self._study, self._rows, command=self._command, **how)

    def _require_coflows(self) -> None:
        if self._study.made_by and not has_coflows(self._rows):
            raise InputError("the version that made these runs kept no coflows: run again with restart=True")

    def _repr_html_(self) -> str:
        from . import export

        return export.fragment(self._study, self._rows)

    def __repr__(self) -> str:
        return f"<StudyResult {text.title(self._study, self._rows)}>"


def run_study(
    workloads: Source | Iterable[Source] | Mapping[str, Workload] = "mapreduce",
    schedulers: Sequence[str | Scheduler] | None = None,
    *,
    seeds: int | None = None,
    baseline: str | Scheduler | None = None,
    backend: Backend | None = None,
    set: Mapping[str, Any] | None = None,
    vary: Mapping[str, Iterable[Any]] | None = None,
    options: Mapping[str, Any] | None = None,
    order_seed: int | None = None,
    out: str | Path | None = None,
    workers: int | None = None,
    dask: str | None = None,
    restart: bool = False,
    on_progress: OnProgress | None = None,
    warn: Warn = warnings.warn,
) -> StudyResult:
    """Run every scheduler on the same many workloads, as `cofair study` does, with the same defaults.

    `workloads` is a generator's name, files, `Workload`s (in a list, or by name), or a study's TOML file,
    which the other arguments override. `set` fixes settings and `vary` sweeps them, as in
    `vary={"load": [0.5, 0.9]}`. `out` is a folder for the checkpoint, from which the same call goes on, or
    returns at once. `on_progress` is told how many tasks are done, and of how many. `warn` hears of the
    workloads, and of runs that are left out. If no run counts, it raises `RunError`.
    """
    sources = _by_name(workloads)
    described = describe(list(sources), seeds=seeds, backend=backend, order_seed=order_seed)
    if schedulers is not None:
        described.schedulers = names_of(schedulers)
    if baseline is not None:
        described.baseline = baseline.name if isinstance(baseline, Scheduler) else baseline
    described.override(
        [(name, _written(name, value)) for name, value in (set or {}).items() if value is not None],
        [(name, _all_written(name, values)) for name, values in (vary or {}).items()],
        (options or {}).items(),
    )
    study = typed(described, {name: one for name, one in sources.items() if one is not None})
    with tempfile.TemporaryDirectory() if out is None else nullcontext(out) as folder:
        study, rows = carry_out(
            study,
            Path(folder),
            workers=workers,
            dask=dask,
            restart=restart,
            on_progress=on_progress,
            warn=warn,
        )
    cautions = " ".join(text.cautions(study, rows))
    if not any(row.n for row in rows):
        raise RunError(f"there are no figures, since no run of the baseline counts. {cautions}")
    if study.made_by or text.left_out(rows):
        warn(cautions)
    return StudyResult(study, rows)


def _by_name(workloads: Source | Iterable[Source] | Mapping[str, Workload]) -> dict[str, Workload | None]:
    """None stands for a file or a generator."""
    if isinstance(workloads, Mapping):
        if not all(isinstance(one, Workload) for one in workloads.values()):
            raise InputError("a dictionary of workloads has a Workload for each name")
        return {str(name): one for name, one in workloads.items()}
    found: dict[str, Workload | None] = {}
    for index, one in enumerate(
        [workloads] if isinstance(workloads, str | os.PathLike | Workload) else workloads
    ):
        if not isinstance(one, str | os.PathLike | Workload):
            raise InputError(f"{quoted(one)} is not a generator's name, a file or a Workload")
        name = f"workload {index}" if isinstance(one, Workload) else os.fspath(one)
        if name in found:
            raise InputError(f"{name} is named twice")
        found[name] = one if isinstance(one, Workload) else None
    return found


def _written(name: str, value: Any) -> Any:
    """In Python a rate is bytes per second, where a flag needs the unit."""
    return f"{value}B/s".replace(".0B", "B") if name == "rate" and not isinstance(value, str) else value


def _all_written(name: str, values: Iterable[Any]) -> list[Any]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"{name} is varied over a list of values, not over {quoted(values)}")
    return [_written(name, value) for value in values]


def carry_out(
    study: Study,
    directory: Path,
    *,
    workers: int | None,
    dask: str | None,
    restart: bool,
    on_progress: OnProgress | None,
    warn: Warn,
) -> tuple[Study, list[Row]]:
    """Run whatever the folder's checkpoint lacks. The study comes back with who made its runs."""
    if workers is not None and (dask is not None or not isinstance(workers, int) or workers < 1):
        raise InputError("workers is a whole number of at least 1, and a Dask cluster has its own")
    if study.is_measured and (workers or 1) > 1:
        raise InputError(
            "a machine measures one run at a time: leave out --workers, or add machines with --dask"
        )
    cells = planning.plan(study, warn)
    if workers != 1 or study.is_measured:
        for name in study.schedulers:
            if isinstance(name, OwnName):
                name.pack()
    if dask is None:
        for trial in {cell.point: cell.trial for cell in cells}.values():
            trial.require_machine()
    older: list[str] = []
    records = complete(
        planning.in_turn(study, cells),
        directory,
        workers=workers,
        dask=dask,
        exclusive=study.is_measured,
        restart=restart,
        on_progress=on_progress,
        if_fatal=lambda trial: trial.failed("it ended the worker that ran it, perhaps for lack of memory"),
        if_older=older.append,
        older_key=lambda trial: trial.released_key,
        # The cause may be gone: memory that was short, a limit that is now lifted, a switch that died.
        is_worth_repeating=lambda runs: any(run["status"] == "failed" for run in runs),
    )
    study = replace(study, made_by=next(iter(older), None))
    return study, summarise(study, cells, records)
