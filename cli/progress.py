"""Progress on standard error: a bar on a terminal, and a line now and then elsewhere."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from rich.progress import BarColumn, Progress, ProgressColumn, TaskProgressColumn, TextColumn

from ..experiments.tasks.interface import RESUME
from ..experiments.wording import plain
from .terminal import line, stderr

_REDRAW_SECONDS = 0.1
_LOG_SECONDS = 60


@contextmanager
def _bar(*columns: ProgressColumn) -> Iterator[Progress]:
    # Redrawn only when told, since a drawing thread would compete with the run that it shows.
    bar = Progress(
        *columns, console=stderr, transient=True, auto_refresh=False, redirect_stdout=False,
        disable=not stderr.is_terminal,
    )  # fmt: skip
    with bar if stderr.is_terminal else nullcontext():
        yield bar


@contextmanager
def steps() -> Iterator[Callable[[str, float], None]]:
    """For a testbed run: it is told the step, and how much of that is done."""
    with _bar(TextColumn("  "), BarColumn(), TaskProgressColumn()) as bar:
        task, current = bar.add_task("", total=1), ""

        def show(step: str, done: float) -> None:
            nonlocal current
            if step != current:
                current = step
                line(plain(step), console=stderr)
            bar.update(task, completed=done, visible=done > 0, refresh=True)

        yield show


@contextmanager
def counting(things: str) -> Iterator[Callable[[int, int], None]]:
    """For many tasks: it is told how many are done, and of how many. A log gets each tenth, or minute."""
    with _bar(BarColumn(), TextColumn("{task.description}")) as bar:
        task, resumed = bar.add_task(""), None
        started, shown = time.monotonic(), -math.inf

        def show(done: int, total: int) -> None:
            nonlocal resumed, shown
            now, text = time.monotonic(), f"{done:,} of {total:,} {things}"
            if resumed is None:
                resumed = done
                line(f"Resuming: the checkpoint has {text}" if done else text, console=stderr)
            else:
                left = (now - started) / (done - resumed) * (total - done)
                text += f" in {_duration(now - started)}" + f", about {_duration(left)} left" * (done < total)
            if stderr.is_terminal:
                if now - shown > _REDRAW_SECONDS:
                    bar.update(task, completed=done, total=total, description=text, refresh=True)
                    shown = now
            elif done > resumed and (
                10 * done // total > 10 * (done - 1) // total or now - max(shown, started) > _LOG_SECONDS
            ):
                line(text, console=stderr)
                shown = now

        try:
            yield show
        except KeyboardInterrupt:
            line(RESUME, console=stderr)
            raise


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
