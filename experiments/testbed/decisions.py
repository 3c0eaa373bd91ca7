"""The classes and rates that the controller has given each flow, from its journal, which outlives it."""

from __future__ import annotations

import json
import mmap
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from ...topologies.linux.isolation import RUN_DIR
from .messages import Believed, Decision, Pace

JOURNAL = RUN_DIR / "journal.jsonl"
_TIDY_SECONDS = 5


class Heard(NamedTuple):
    classes: list[Decision]
    paces: list[Pace]
    beliefs: list[Believed]


class Decisions:
    def __init__(self) -> None:
        self._file = JOURNAL.open("a+b")
        self._read_to = 0
        self._standing: dict[int, Decision] = {}  # the latest of each flow that has a rule, by TCP port
        self._paced: dict[int, Pace] = {}  # likewise, of each that has a rate
        self._followers: dict[object, Heard] = {}
        self._lock = threading.Lock()
        threading.Thread(target=self._keep_up, daemon=True).start()

    @contextmanager
    def following(self) -> Iterator[Heard]:
        """Lists that, after the block, hold the decisions that stood before it and those made in it."""
        follower = object()
        with self._lock:
            self._catch_up()
            heard = self._followers[follower] = Heard([*self._standing.values()], [*self._paced.values()], [])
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
                self._hear_rates([Pace(entry["time"], *row) for row in entry.get("rates", ())])
                for heard in self._followers.values():
                    heard.beliefs.extend(Believed(entry["time"], *row) for row in entry.get("believed", ()))
        # The file is in memory, and a testbed may stand for weeks: give back the pages that have been read.
        if whole_lines and (done := self._read_to - self._read_to % mmap.PAGESIZE):
            with suppress(OSError), mmap.mmap(self._file.fileno(), done) as pages:
                pages.madvise(mmap.MADV_REMOVE)

    def _hear(self, decisions: list[Decision]) -> None:
        for heard in self._followers.values():
            heard.classes.extend(decisions)
        for decision in decisions:
            self._standing[decision.tcp_port] = decision
            if not decision.egress_class:
                del self._standing[decision.tcp_port]

    def _hear_rates(self, paces: list[Pace]) -> None:
        for heard in self._followers.values():
            heard.paces.extend(paces)
        for pace in paces:
            self._paced[pace.tcp_port] = pace
            if pace.rate is None:
                del self._paced[pace.tcp_port]
