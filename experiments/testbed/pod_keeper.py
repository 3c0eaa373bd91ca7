"""The agent's side of a real job: its number and its pods, and clearing up after it however it ends."""

from __future__ import annotations

import itertools
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from ...controller.client import ApiError, ApiUnavailable, Client
from ...scheduler.support.errors import InputError
from ...topologies.bigswitch import BigSwitch
from ...topologies.pods import pods, take_over_names
from ...topologies.spec import JOB_NUMBERS, duplex_ip

OWN_API = "127.0.0.1:6680"  # the same API on the testbed's own loopback, since the caller's is out of reach


class PodKeeper:
    def __init__(self, switch: BigSwitch) -> None:
        self._switch = switch
        self._numbers = itertools.cycle(JOB_NUMBERS)  # in rotation, so that no job meets the last's packets
        self._taken: set[int] = set()
        self._lock = threading.Lock()
        if switch.spec.duplex:
            take_over_names()

    @contextmanager
    def keeping(self, ports: Sequence[int]) -> Iterator[int]:
        """Yields the job's number."""
        if not self._switch.spec.duplex or len(set(ports)) < len(ports):
            raise InputError("a job runs on distinct hosts of a testbed that was started with --duplex")
        with self._lock:
            if len(self._taken) == len(JOB_NUMBERS):
                raise InputError(f"the testbed runs at most {len(JOB_NUMBERS)} jobs at a time")
            job = next(number for number in self._numbers if number not in self._taken)
            self._taken.add(job)
        try:
            with pods(self._switch, job, ports):
                yield job
        finally:
            _withdraw({duplex_ip(port, job) for port in ports})
            self._taken.remove(job)


def _withdraw(addresses: set[str]) -> None:
    """Every coflow that sends from these. A controller that is away is waited for: it always comes back."""
    with Client(OWN_API) as client:
        while True:
            with suppress(ApiError, ApiUnavailable):
                for coflow in client.coflows():
                    if any(flow.src_ip in addresses for flow in coflow.flows):
                        client.withdraw(coflow.id, serial=coflow.serial)
                return
            time.sleep(0.2)
