"""A Dask cluster as workers for tasks, which may have to run one at a time on each machine."""

from __future__ import annotations

import asyncio
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ...scheduler.support.errors import InputError, RunError
from .checkpoint import code_fingerprint
from .interface import AHEAD, RESUME, Lane, Workers

_CONNECT_SECONDS = 10
_NO_ANSWER = (OSError, asyncio.TimeoutError)  # Before Python 3.11 the second is not one of the first.


@contextmanager
def cluster(address: str, exclusive: bool) -> Iterator[Workers]:
    try:
        from distributed import Client, KilledWorker
        from distributed.comm import get_address_host_port
    except ImportError:
        raise InputError("--dask needs Dask: pip install distributed") from None
    try:
        # A Client that is given a malformed address hangs as it closes.
        if not 0 < get_address_host_port(address, strict=False)[1] < 65536:
            raise ValueError("the port is out of range")
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise InputError(f"{address!r} is not a Dask address such as tcp://HOST:8786: {error}") from None
    except _NO_ANSWER:
        raise RunError(f"no Dask scheduler answers at {address!r}") from None
    with client:
        members = _Members(client, address)
        members.threads()
        # A worker that dies meanwhile is left to the tasks to find.
        for answer in client.run(code_fingerprint, on_error="return").values():
            if not isinstance(answer, (str, *_NO_ANSWER)):
                raise RunError(f"the Dask cluster cannot run cofair ({answer!r}): install it there too")
        yield Workers(members.one_to_a_machine if exclusive else members.all_together, KilledWorker)


class _Members:
    """The cluster's workers, which come and go."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._machines: dict[str, str] = {}  # by worker, in the order in which they were met

    def threads(self) -> dict[str, int]:
        """By worker. If there is none, it waits a little for one."""
        try:
            while not (threads := self._client.nthreads()):
                self._client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
        except Exception:  # Dask has many errors for a scheduler that is gone.
            problem = "has no workers" if self._client.status == "running" else "no longer answers"
            raise RunError(f"the Dask cluster at {self._address!r} {problem}. {RESUME}") from None
        return threads

    def all_together(self) -> dict[str, Lane]:
        return {"all": Lane(self._client.get_executor(pure=False), AHEAD * sum(self.threads().values()))}

    def one_to_a_machine(self) -> dict[str, Lane]:
        """A lane to the longest-known worker of each machine."""
        present = self.threads()
        if new := [worker for worker in present if worker not in self._machines]:
            self._machines |= self._client.run(_machine, workers=new, on_error="ignore")
        chosen: dict[str, str] = {}
        for worker, machine in self._machines.items():
            if worker in present:
                chosen.setdefault(machine, worker)
        return {
            worker: Lane(self._client.get_executor(pure=False, workers=[worker]), 1)
            for worker in chosen.values()
        }


def _machine() -> str:
    """Containers have names and addresses of their own, but share the kernel's id, as they do its CPUs."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text()
    except OSError:
        return socket.gethostname()
