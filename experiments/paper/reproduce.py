"""Run the paper's experiments, and write their figures, their data and the table beside the paper's."""

from __future__ import annotations

import json
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from ..saving import make_directory, together, write_text
from ..tasks.checkpoint import code_fingerprint
from ..tasks.resuming import OnProgress, complete
from . import cases, claims
from .findings import Findings

FORMAT = 1


def compute(
    directory: Path,
    *,
    generators: Sequence[str],
    batches: int,
    workers: int | None = 1,
    dask: str | None = None,
    restart: bool = False,
    on_progress: OnProgress | None = None,
) -> list[Findings]:
    """Run whatever the checkpoint in `directory` lacks, and return the findings for each generator."""
    tasks = cases.tasks(generators, batches)
    records = complete(tasks, directory, workers=workers, dask=dask, restart=restart, on_progress=on_progress)
    return [
        Findings(name, batches, {task: records[task.key] for task in cases.tasks([name], batches)})
        for name in generators
    ]


@together()
def write(
    directory: Path, findings: Sequence[Findings], *, formats: Sequence[str], titles: bool = True
) -> None:
    from ..report.plots import drop_title, save
    from .figures import figures

    for found in findings:
        folder = make_directory(directory / found.generator)
        found.write_data(folder)
        for name, figure in figures(found):
            if not titles:
                drop_title(figure)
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
