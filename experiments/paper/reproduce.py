"""Run the paper's experiments, and write their figures, their data and the table beside the paper's."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from contextlib import closing
from importlib.metadata import version
from pathlib import Path

from ..saving import make_directory, write_text
from . import cases, claims
from .checkpoint import code_fingerprint, open_checkpoint
from .findings import Findings
from .workers import run_tasks

FORMAT = 1


def compute(
    directory: Path,
    *,
    generators: Sequence[str],
    batches: int,
    workers: int = 1,
    dask: str | None = None,
    restart: bool = False,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> list[Findings]:
    """Run whatever the checkpoint in `directory` lacks, and return the findings for each generator."""
    tasks = cases.tasks(generators, batches)
    with open_checkpoint(make_directory(directory) / "checkpoint.sqlite", restart=restart) as checkpoint:
        finished = checkpoint.finished()
        missing = [task for task in tasks if task.key not in finished]
        done = len(tasks) - len(missing)
        on_progress(done, len(tasks))
        with closing(run_tasks(missing, workers=workers, dask=dask)) as results:
            for task, records in results:
                checkpoint.add(task.key, records)
                done += 1
                on_progress(done, len(tasks))
        # Read back in the order of the tasks: a sum must not depend on which worker was quickest.
        return [
            Findings(
                name,
                batches,
                {task: checkpoint.records(task.key) for task in cases.tasks([name], batches)},
            )
            for name in generators
        ]


def write(directory: Path, findings: Sequence[Findings], *, formats: Sequence[str]) -> None:
    from ..report.plots import save
    from .figures import figures

    for found in findings:
        folder = make_directory(directory / found.generator)
        found.write_data(folder)
        for name, figure in figures(found):
            for format in formats:
                save(figure, folder / f"{name}.{format}")
    claims.write(directory, findings)
    made_by = {
        "format": FORMAT,
        "backend": "simulator",
        "batches": findings[0].batches,
        "generators": [found.generator for found in findings],
        "code_sha256": code_fingerprint(),
        "versions": {package: version(package) for package in ("cofair", "numpy", "numba", "scipy")},
    }
    write_text(directory / "run.json", json.dumps(made_by, indent=2) + "\n")
