"""The classes that the controller has given each flow, read from its journal, which outlives a restart."""

from __future__ import annotations

import json
import mmap
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ...topologies.isolation import RUN_DIR
from .messages import Decision

JOURNAL = RUN_DIR / "journal.jsonl"
_TIDY_SECONDS = 5


class Decisions:
    def __init__(self) -> None:
        self._file = JOURNAL.open("a+b")
        self._read_to = 0
        self._standing: dict[int, Decision] = {}  # the latest of each flow that has a rule, by TCP port
        self._followers: dict[object, list[Decision]] = {}
        self._lock = threading.Lock()
        threading.Thread(target=self._keep_up, daemon=True).start()

    @contextmanager
    def following(self) -> Iterator[list[Decision]]:
        """A list that, after the block, holds the decisions that stood before it and those made in it."""
        follower = object()
        with self._lock:
            self._catch_up()
            heard = self._followers[follower] = list(self._standing.values())
        try:
            yield heard
        finally:
            with self._lock:
                self._catch_up()
                del self._followers[follower]

    def _keep_up(self) -> None:
        while True:
            time.sleep(_TIDY_SECONDS)
            with self._lock:
                self._catch_up()

    def _catch_up(self) -> None:
        self._file.seek(self._read_to)
        text = self._file.read()
        whole_lines = text[: text.rfind(b"\n") + 1]
        self._read_to += len(whole_lines)
        for line in whole_lines.splitlines():
            with suppress(ValueError):  # a controller was killed in the middle of this line
                entry = json.loads(line)
                self._hear([Decision(entry["time"], *row) for row in entry["classes"]])
        # The file is in memory, and a testbed may stand for weeks: give back the pages that have been read.
        if whole_lines and (done := self._read_to - self._read_to % mmap.PAGESIZE):
            with suppress(OSError), mmap.mmap(self._file.fileno(), done) as pages:
                pages.madvise(mmap.MADV_REMOVE)

    def _hear(self, decisions: list[Decision]) -> None:
        for heard in self._followers.values():
            heard += decisions
        for decision in decisions:
            self._standing[decision.tcp_port] = decision
            if not decision.egress_class:
                del self._standing[decision.tcp_port]
