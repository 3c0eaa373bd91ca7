"""Progress of a testbed run on standard error: a bar on a terminal, one line a step elsewhere."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from ..experiments.wording import plain
from .terminal import line, stderr


@contextmanager
def steps() -> Iterator[Callable[[str, float], None]]:
    # Redrawn only when told, since a drawing thread would compete with the run that it shows.
    columns = (TextColumn("  "), BarColumn(), TaskProgressColumn())
    bar = Progress(
        *columns, console=stderr, transient=True, auto_refresh=False, redirect_stdout=False,
        disable=not stderr.is_terminal,
    )  # fmt: skip
    task, current = bar.add_task("", total=1), ""

    def show(step: str, done: float) -> None:
        nonlocal current
        if step != current:
            current = step
            line(plain(step), console=stderr)
        bar.update(task, completed=done, visible=done > 0, refresh=True)

    if stderr.is_terminal:
        with bar:
            yield show
    else:
        yield show
