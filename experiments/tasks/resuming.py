"""Run whichever tasks a folder's checkpoint lacks."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path

from ...scheduler.support.errors import RunError
from ..saving import make_directory
from .checkpoint import open_checkpoint
from .interface import RESUME, Records
from .workers import Task, run_tasks

OnProgress = Callable[[int, int], None]  # the tasks that are done, and all of them


def complete(
    tasks: Sequence[Task],
    directory: Path,
    *,
    workers: int | None = None,
    dask: str | None = None,
    exclusive: bool = False,
    restart: bool = False,
    on_progress: OnProgress | None = None,
    if_fatal: Callable[[Task], Records] | None = None,
    if_older: Callable[[str], None] | None = None,
    older_key: Callable[[Task], str] = lambda task: task.key,
    is_worth_repeating: Callable[[Records], bool] = lambda records: False,
) -> dict[str, Records]:
    """The records of every task, by key. By default there is a local worker for each CPU.

    `if_fatal` gives the records of a task that ends whichever worker runs it. Without it, that is an error.
    `if_older` is given the fingerprint of another version that has finished every task. Without it, such a
    checkpoint is refused, as an unfinished one always is. There a task may be under its `older_key`.
    A task of this version is run again if its stored records say that it `is_worth_repeating`.
    """
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    distinct: dict[str, Task] = {}
    for task in tasks:  # Of two that differ only in names, a study counts the first.
        distinct.setdefault(task.key, task)
    report = on_progress or (lambda done, total: None)
    path = make_directory(directory) / "checkpoint.sqlite"

    def stored_keys(finished: set[str]) -> dict[str, str]:
        return {key: key if key in finished else older_key(task) for key, task in distinct.items()}

    def is_enough(finished: set[str]) -> bool:
        return finished.issuperset(stored_keys(finished).values())

    with open_checkpoint(path, restart=restart, is_enough=is_enough if if_older else None) as checkpoint:
        finished = checkpoint.finished()
        if if_older and checkpoint.made_by:
            if_older(checkpoint.made_by)
            report(len(distinct), len(distinct))
            return {key: checkpoint.records(stored) for key, stored in stored_keys(finished).items()}
        missing = [
            task
            for key, task in distinct.items()
            if key not in finished or is_worth_repeating(checkpoint.records(key))
        ]
        before = len(distinct) - len(missing)
        report(before, len(distinct))
        results = run_tasks(missing, workers=workers or cpus or 1, dask=dask, exclusive=exclusive)
        with closing(results):
            for done, (task, records) in enumerate(results, start=before + 1):
                if records is None:
                    if if_fatal is None:
                        raise RunError(f"{task.key} ends the worker that runs it. {RESUME}")
                    records = if_fatal(task)
                checkpoint.add(task.key, records)
                report(done, len(distinct))
        # Read back in the order of the tasks: a sum must not depend on which worker was quickest.
        return {key: checkpoint.records(key) for key in distinct}
