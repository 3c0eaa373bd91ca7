"""Lets registrations go ahead of background work, which shares the interpreter and the switch with them."""

from __future__ import annotations

import gc
import math
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import TypeVar

from ..framework import threading

LONGEST_WAIT_S = 0.03  # so that a stream of registrations cannot stop the background work
TRANSIT_S = 0.003  # for a request to get from its socket to the service, or a reply to its caller

Item = TypeVar("Item")


class Precedence:
    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._turn = threading.Lock()
        self._urgent = 0
        self._free_at = 0.0

    def expect(self) -> None:
        """A request is being read, and may prove urgent."""
        with self._changed:
            self._free_at = max(self._free_at, time.monotonic() + TRANSIT_S)

    @contextmanager
    def urgent(self) -> Iterator[None]:
        """The garbage collector waits too, as it takes milliseconds over a large table."""
        with self._changed:
            self._urgent += 1
            self._free_at = math.inf
            was_collecting = gc.isenabled()
            gc.disable()
        try:
            yield
        finally:
            with self._changed:
                if was_collecting:  # even if others are urgent still, or it might never run
                    gc.enable()
                self._urgent -= 1
                if not self._urgent:
                    self._free_at = time.monotonic() + TRANSIT_S
                    self._changed.notify_all()

    def give_way(self, at_most_s: float = LONGEST_WAIT_S) -> None:
        """Wait a little for urgent work to end. The caller must not hold the core's lock."""
        until = time.monotonic() + at_most_s
        with self._changed:
            while (left_s := min(until, self._free_at) - time.monotonic()) > 0:
                self._changed.wait(left_s)

    @contextmanager
    def turn(self) -> Iterator[None]:
        """For one step of background work with the switch, so that a registration meets at most one."""
        with self._turn:
            self.give_way()
            yield

    def in_slices(self, items: Iterable[Item], size: int) -> Iterator[list[Item]]:
        """Give way before each slice is drawn, but in all no longer than `give_way` does."""
        until, rest = time.monotonic() + LONGEST_WAIT_S, iter(items)
        while True:
            self.give_way(until - time.monotonic())
            if not (some := list(islice(rest, size))):
                return
            yield some
