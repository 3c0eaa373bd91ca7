"""Where the tasks of `cofair reproduce` run: here, in a process pool, or on a Dask cluster."""

from __future__ import annotations

import asyncio
import multiprocessing
import os
import signal
import threading
from collections.abc import Generator, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager
from itertools import islice
from typing import Any

from ...scheduler.errors import CofairError, InputError, RunError
from .cases import Task
from .checkpoint import code_fingerprint

_CONNECT_SECONDS = 10
_RESUME = "What had finished is kept: the same command goes on from there"

Finished = tuple[Task, list[dict[str, Any]]]


def run_tasks(
    tasks: Sequence[Task], *, workers: int, dask: str | None = None
) -> Generator[Finished, None, None]:
    """Each task with its records, in the order in which they finish."""
    if not tasks:
        return
    if dask is None and workers == 1:
        yield from ((task, task.run()) for task in tasks)
        return
    with _pool(workers) if dask is None else _cluster(dask) as (executor, slots):
        waiting = iter(tasks)
        running: dict[futures.Future, Task] = {}
        while True:
            # Only a few are handed out ahead, so that an interruption has little to wait for.
            for task in islice(waiting, 4 * slots - len(running)):
                running[executor.submit(_run, task, code_fingerprint())] = task
            if not running:
                return
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                task = running.pop(future)
                try:
                    records = future.result()
                except CofairError:
                    raise
                except Exception as error:
                    raise RunError(f"a worker failed on {task.key}: {error!r}. {_RESUME}") from error
                yield task, records


def _run(task: Task, fingerprint: str) -> list[dict[str, Any]]:
    if fingerprint != code_fingerprint():
        raise RunError("a worker has another version of cofair: install the same one on every worker")
    return task.run()


@contextmanager
def _pool(workers: int) -> Iterator[tuple[futures.Executor, int]]:
    # Forking would copy the progress bar's thread and its locks.
    pool = futures.ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _follow_parent)
    try:
        # The workers start here and inherit the blocked signal, which leaves Ctrl-C to this process alone.
        before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            for _ in range(workers):
                pool.submit(code_fingerprint)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)
        yield pool, workers
    except futures.BrokenExecutor:
        raise RunError(f"a worker process died. {_RESUME}") from None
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


@contextmanager
def _cluster(address: str) -> Iterator[tuple[futures.Executor, int]]:
    try:
        from distributed import Client
        from distributed.comm import get_address_host_port
    except ImportError:
        raise InputError("--dask needs Dask: pip install distributed") from None
    no_answer = (OSError, asyncio.TimeoutError)  # Before Python 3.11 the second is not one of the first.
    try:
        # A Client that is given a malformed address hangs as it closes.
        if not 0 < get_address_host_port(address, strict=False)[1] < 65536:
            raise ValueError("the port is out of range")
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise InputError(f"{address!r} is not a Dask address such as tcp://HOST:8786: {error}") from None
    except no_answer:
        raise RunError(f"no Dask scheduler answers at {address!r}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
        except no_answer:
            raise RunError(f"the Dask cluster at {address!r} has no workers") from None
        try:
            client.run(code_fingerprint)
        except Exception as error:
            raise RunError(f"the Dask cluster cannot run cofair ({error!r}): install it there too") from None
        yield client.get_executor(pure=False), sum(client.nthreads().values())
