"""Lets registrations go ahead of background work and of the garbage collector."""

from __future__ import annotations

import gc
import sys
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

from .loop import Lock, sleep

LONGEST_WAIT_S = 0.03  # so that a stream of registrations cannot stop the background work
TRANSIT_S = 0.003  # for a request to get from its socket to the loop, or a reply to its caller


def tune_interpreter() -> None:
    """For a process that runs nothing but the controller."""
    # A request passes through several threads, and each would wait 5 ms for one that works in the background.
    sys.setswitchinterval(0.0002)
    # A collection stops every thread: keep the young ones small, and the full ones, over every flow, rare.
    gc.set_threshold(200, 2, 5000)


def freeze_heap() -> None:
    """A full collection would walk all that Numba has loaded, in the middle of somebody's arrival."""
    gc.collect()
    gc.freeze()


class Precedence:
    """The threads that serve requests call `expect` and `urgent`, and the loop's tasks give way."""

    def __init__(self) -> None:
        self._turn = Lock()
        self._urgent: list[None] = []  # one for each block: a list counts without a lock
        self._free_at = 0.0

    def expect(self) -> None:
        """A request is being read, and may prove urgent."""
        self._free_at = time.monotonic() + TRANSIT_S

    @contextmanager
    def urgent(self) -> Iterator[None]:
        """The garbage collector waits too, as it takes milliseconds over a large table."""
        self._urgent.append(None)
        if was_collecting := gc.isenabled():
            gc.disable()
        try:
            yield
        finally:
            if was_collecting:  # even if others are urgent still, or it might never run
                gc.enable()
            self.expect()
            self._urgent.pop()

    async def give_way(self, since: float | None = None) -> None:
        """Wait a little for urgent work to end. The steps of one piece of work wait `since` its first."""
        latest = (since or time.monotonic()) + LONGEST_WAIT_S
        await sleep(0.0)
        while (now := time.monotonic()) < latest and (self._urgent or now < self._free_at):
            await sleep(min(latest, now + TRANSIT_S if self._urgent else self._free_at) - now)

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        """For one step of background work with the switch, so that a registration meets at most one."""
        async with self._turn:
            await self.give_way()
            yield
