"""Where tasks run: here, in a process pool, or on a Dask cluster."""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
from collections import Counter, deque
from collections.abc import Generator, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager
from functools import partial
from types import ModuleType
from typing import TypeVar

from ...scheduler.support.errors import CofairError, RunError
from .checkpoint import code_fingerprint
from .cluster import cluster
from .interface import AHEAD, RESUME, Lane, Records, Runnable, Workers

Task = TypeVar("Task", bound=Runnable)


def run_tasks(
    tasks: Sequence[Task], *, workers: int = 1, dask: str | None = None, exclusive: bool = False
) -> Generator[tuple[Task, Records | None], None, None]:
    """Each task with its records, in the order in which they finish. `exclusive` is one to a machine.

    The tasks that were under way when a worker died are run again, each alone. One that ends its worker
    then too comes with None.
    """
    if dask is None and (workers == 1 or exclusive):
        yield from ((task, task.run()) for task in tasks)
        return
    start = partial(_pool, min(workers, len(tasks))) if dask is None else partial(cluster, dask, exclusive)
    waiting, suspects = deque(tasks), deque[Task]()
    while waiting or suspects:
        with start() as team:
            if suspects:
                for task in (yield from _spread(suspects, team, alone=True)):
                    yield task, None
            else:
                suspects += yield from _spread(waiting, team, alone=False)


def _spread(
    waiting: deque[Task], team: Workers, *, alone: bool
) -> Generator[tuple[Task, Records], None, list[Task]]:
    """Run the waiting tasks until there are none or a worker dies, and return those that were lost."""
    running: dict[futures.Future, tuple[Task, str]] = {}
    lost: list[Task] = []
    while running or (waiting and not lost):
        lanes = team.lanes()
        for future, (task, name) in list(running.items()):
            if name not in lanes and future.cancel():
                del running[future]
                lost.append(task)
        busy = Counter(name for _, name in running.values())
        for name, lane in lanes.items():
            while waiting and not lost and busy[name] < lane.slots and not (alone and running):
                task = waiting.popleft()
                try:
                    running[lane.executor.submit(_run, task, code_fingerprint())] = task, name
                except team.death:
                    lost.append(task)
                busy[name] += 1
        for future in futures.wait(running, timeout=1, return_when=futures.FIRST_COMPLETED).done:
            task, _ = running.pop(future)
            try:
                records = future.result()
            except team.death:
                lost.append(task)
            except CofairError:
                raise
            except Exception as error:
                raise RunError(f"a worker failed on {task.key}: {error!r}. {RESUME}") from error
            else:
                yield task, records
    return lost


def _run(task: Runnable, fingerprint: str) -> Records:
    if fingerprint != code_fingerprint():
        raise RunError("a worker has another version of cofair: install the same one on every worker")
    return task.run()


@contextmanager
def _pool(workers: int) -> Iterator[Workers]:
    # Forking would copy the caller's threads' locks.
    pool = futures.ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _follow_parent)
    try:
        # The workers start here and inherit the blocked signal, which leaves Ctrl-C to this process alone.
        before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        # They would also run the caller's script again, though a task carries all that it needs of that.
        script, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
        try:
            started = [pool.submit(code_fingerprint) for _ in range(workers)]
        finally:
            sys.modules["__main__"] = script
            signal.pthread_sigmask(signal.SIG_SETMASK, before)
        for future in started:  # A worker that cannot start is not the fault of a task.
            future.result()
        yield Workers(lambda: {"pool": Lane(pool, AHEAD * workers)}, futures.BrokenExecutor)
    except futures.BrokenExecutor:
        raise RunError(f"a worker process died as it started. {RESUME}") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _follow_parent() -> None:
    """End with the parent, even if it is killed."""
    parent = multiprocessing.parent_process()

    def watch() -> None:
        if parent is not None:
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
