"""Lets registrations go ahead of background work, which shares the interpreter and the switch with them."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager

from .framework import threading

LONGEST_WAIT_S = 0.03  # so that a stream of registrations cannot stop the background work


class Precedence:
    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._urgent = 0
        self._collects = gc.isenabled()

    @contextmanager
    def urgent(self) -> Iterator[None]:
        """The garbage collector waits too, as it takes milliseconds over a large table."""
        with self._changed:
            self._urgent += 1
        gc.disable()
        try:
            yield
        finally:
            if self._collects:  # even if others are urgent still, or it might never run
                gc.enable()
            with self._changed:
                self._urgent -= 1
                self._changed.notify_all()

    def give_way(self) -> None:
        """Wait a little for urgent work to end. The caller must not hold the core's lock."""
        with self._changed:
            self._changed.wait_for(lambda: not self._urgent, LONGEST_WAIT_S)
