"""The live coflows that have a start, as the rows of a few arrays, since each arrival reads them all."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import cast

import numpy as np

from ...scheduler.support.arrays import Floats, Ints, Mask
from ..schema.fabric_file import Layout
from ..schema.stages import job_number
from .entries import CoflowEntry

_FREE = -1


class Roster:
    """A coflow keeps its row while it is live. Its load is written there again only when it changes."""

    def __init__(self, layout: Layout) -> None:
        self._floor, self._window, links = layout.mss, layout.window_bytes, 2 * len(layout.ports)
        self._serial, self._entry = np.empty(0, np.int64), np.empty(0, object)
        self._terms, self._load = np.empty((0, 5)), np.empty((0, links))
        self._uses = np.empty((0, links), bool)
        self._job: Ints = np.empty(0, np.int64)
        self._job_terms: Floats = np.empty((0, 5))
        self._row: dict[CoflowEntry, int] = {}
        self._free: list[int] = []
        self._changed: set[CoflowEntry] = set()
        self.inexact: set[CoflowEntry] = set()  # those that lack a size, or have outrun one

    def add(self, entry: CoflowEntry) -> None:
        if not self._free:
            self._grow()
        row = self._row[entry] = self._free.pop()
        allowed = math.inf if entry.deadline is None else entry.deadline - (entry.clock - entry.start)
        self._serial[row], self._entry[row] = entry.serial, entry
        self._terms[row] = entry.clock, entry.isolation, entry.volume, entry.weight, allowed
        self._job[row] = job_number(entry.job) if entry.job else entry.serial
        self._job_terms[row] = (
            (job.arrival, job.isolation, job.size, job.stages, job.tail)
            if (job := entry.job)
            else (entry.clock, entry.isolation, entry.volume, 1, 0)
        )
        entry.on_change = self._changed.add
        self._changed.add(entry)
        if entry.has_outrun or not entry.has_sizes:
            self.inexact.add(entry)

    def remove(self, entry: CoflowEntry) -> None:
        row = self._row.pop(entry)
        self._serial[row], self._entry[row] = _FREE, None
        self._free.append(row)
        entry.on_change = None
        self._changed.discard(entry)
        self.inexact.discard(entry)

    @contextmanager
    def lent_to(self, entries: Collection[CoflowEntry]) -> Iterator[None]:
        """Within the block, these coflows have rows as if they were live."""
        for entry in entries:
            self.add(entry)
        try:
            yield
        finally:
            for entry in entries:
                self.remove(entry)

    def _grow(self) -> None:
        have = len(self._serial)
        more = have // 2 + 16
        self._serial = np.append(self._serial, np.full(more, _FREE))
        self._job = np.append(self._job, np.zeros(more, np.int64))
        self._entry, self._terms, self._load, self._uses, self._job_terms = (
            np.concatenate((table, np.zeros((more, *table.shape[1:]), table.dtype)))
            for table in (self._entry, self._terms, self._load, self._uses, self._job_terms)
        )
        self._free += reversed(range(have, have + more))

    def rows(self, entries: Iterable[CoflowEntry] | None = None) -> Ints:
        """The rows of these coflows, or of all in order of registration."""
        if entries is None:
            return np.argsort(self._serial, kind="stable")[len(self._free) :]
        return np.array([self._row[entry] for entry in entries], np.int64)

    def entries(self, rows: Ints) -> list[CoflowEntry]:
        return cast("list[CoflowEntry]", self._entry[rows].tolist())

    def serials(self, rows: Ints) -> Ints:
        return self._serial[rows]

    def terms(self, rows: Ints) -> Floats:
        """Five arrays: clock, isolation time, volume, weight, and the seconds from clock to deadline."""
        return self._terms.take(rows, axis=0).T

    def jobs(self, rows: Ints) -> tuple[Ints, Floats] | None:
        """Each one's job's number, and five arrays: its arrival, isolation time, bytes, stages, and the tail.

        A coflow with no job is one of its own. If all are so, this is None.
        """
        numbers = self._job[rows]
        return (numbers, self._job_terms.take(rows, axis=0).T) if (numbers < 0).any() else None

    def in_inexact_jobs(self, rows: Ints) -> Mask:
        """Whether each is `inexact`, or another stage of its job is."""
        return np.isin(self._job[rows], self._job[self.rows(self.inexact)])

    def by_arrival(self, rows: Ints) -> Ints:
        """These rows as a backlog has them. A coflow may start long after its registration."""
        return rows[np.argsort(self._terms[rows, 0], kind="stable")]

    def load(self, rows: Ints) -> Floats:
        """The bytes that each has left on each link."""
        self._catch_up()
        return self._load.take(rows, axis=0)

    def uses(self, rows: Ints) -> Mask:
        """Whether each has an unfinished flow on each link."""
        self._catch_up()
        return self._uses.take(rows, axis=0)

    def _catch_up(self) -> None:
        for entry in self._changed:
            row = self._row[entry]
            self._load[row] = entry.load(self._floor, self._window)
            self._uses[row] = self._load[row] > 0
        self._changed.clear()
