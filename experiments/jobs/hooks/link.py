"""A hook's line to the broker in `cofair run`, whose messages broker.py describes."""

from __future__ import annotations

import json
import os
import socket
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from typing import TypeAlias

PATIENCE_SECONDS = 5  # the broker answers sooner than this, even with no controller

# From and to which of the job's hosts, and the bytes. As text, so that an old Python still gets its warning.
Flows: TypeAlias = "Sequence[tuple[int, int, float]]"


class _Line:
    """Opened when first used, and again after a fork."""

    def __init__(self) -> None:
        self._reset()
        os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._socket: socket.socket | None = None

    def say(self, message: dict[str, Any], *, wait: bool = False) -> None:
        with self._lock:
            if not self._socket:
                self._socket = socket.socket(socket.AF_UNIX)
                self._socket.settimeout(PATIENCE_SECONDS)
                self._socket.connect(os.environ["COFAIR_BROKER"])
            line = json.dumps({**message, "caller": os.environ["COFAIR_INDEX"]})
            self._socket.sendall(line.encode() + b"\n", socket.MSG_NOSIGNAL)
            if wait and not self._socket.recv(1):
                raise ConnectionResetError("the broker has gone")


class Link:
    def __init__(self) -> None:
        self.is_on = True
        self._asking, self._telling = _Line(), _Line()  # two, so that no end waits behind a registration

    def begin(self, id: str, flows: Flows, *, parts: int = 1, after: Sequence[str] | None = None) -> None:
        """Returns once the rules are in place. With `parts`, that many callers each bring their own flows.

        `after` has the ids of the coflows that it waited for, where the framework says.
        """
        self._asking.say({"op": "begin", "id": id, "flows": flows, "parts": parts, "after": after}, wait=True)

    def revise(self, id: str, flows: Flows) -> None:
        self._telling.say({"op": "revise", "id": id, "flows": flows})

    def end(
        self, id: str, host: int, *, when: float | None = None, flows: Flows | None = None, share: float = 1
    ) -> None:
        """The host has all its bytes. `flows` are those that it really got, where the hook knows.

        `share` is the part of the coflow's time so far that went on the network, and not on computing.
        """
        end = {"op": "end", "id": id, "host": host, "time": when or time.time()}
        self._telling.say({**end, "flows": flows, "share": share})

    def give_up(self, why: str) -> None:
        was_on, self.is_on = self.is_on, False
        try:
            self._telling.say({"op": "give up", "why": why})
        except OSError:
            if was_on:
                print(f"cofair: warning: {why}, so the job goes on unscheduled", file=sys.stderr)

    @contextmanager
    def guard(self) -> Iterator[None]:
        """All that a hook does is in here."""
        try:
            yield
        except Exception as error:
            self.give_up(f"the hook failed ({error!r})")


link = Link()
