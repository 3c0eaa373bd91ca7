"""A record of the classes and rates that the controller gave each flow, against which packets are checked."""

from __future__ import annotations

import json
import logging
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from pathlib import Path

from ...scheduler.support.errors import InputError
from ..plan.entries import CoflowEntry

log = logging.getLogger(__name__)

FORMAT, LATER_FORMAT = 1, 2  # the second for a line with stages or beliefs


class Journal:
    """Appends a JSON line for each decision. With no path it records nothing."""

    def __init__(self, path: Path | None, on_failure: Callable[[], object] = lambda: None) -> None:
        self._on_failure = on_failure
        self.error: str | None = None  # why the last write failed
        self._unwritten: dict[int, tuple[int, int]] = {}
        self._unwritten_rates: dict[int, float | None] = {}
        self._unwritten_stages: dict[int, object] = {}
        self._unwritten_beliefs: dict[int, int] = {}
        try:
            self._file = path.open("ab", buffering=0) if path else None
            self._in_mid_line = bool(path and _ends_in_mid_line(path))
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None

    @property
    def is_kept(self) -> bool:
        return self._file is not None

    def record(
        self,
        time: float,
        classes: Mapping[int, tuple[int, int]],
        rates: Mapping[int, float | None] | None = None,
        joined: Iterable[CoflowEntry] = (),
        believed: Mapping[int, int] | None = None,
    ) -> None:
        """`classes` has each flow's ingress and egress class by its id; zeros are no rule.

        `rates` has bytes per second by flow id, and None for a flow that is no longer paced.
        Of the coflows that have `joined` the order, the stages are recorded with their jobs' terms.
        `believed` has the bytes that coflows are now taken to have in all, each by its first flow's id.
        If the line cannot be written, all this is part of the next line.
        """
        if not (self._file and (classes or rates or believed or self._unwritten or self._unwritten_rates)):
            return
        self._unwritten.update(classes)
        rows = [(id, *pair) for id, pair in self._unwritten.items()]
        self._unwritten_rates.update(rates or {})
        paced = {"rates": list(self._unwritten_rates.items())} if self._unwritten_rates else {}
        fields: dict[str, object] = {"format": FORMAT, "time": time, "classes": rows, **paced}
        for entry in joined:
            if entry.job:
                stage = {"id": entry.id, "start": entry.start, "tcp_ports": [flow.id for flow in entry.flows]}
                self._unwritten_stages[entry.serial] = {**stage, "job": asdict(entry.job)}
        if self._unwritten_stages:
            fields |= {"format": LATER_FORMAT, "stages": list(self._unwritten_stages.values())}
        self._unwritten_beliefs.update(believed or {})
        if self._unwritten_beliefs:
            fields |= {"format": LATER_FORMAT, "believed": list(self._unwritten_beliefs.items())}
        line = json.dumps(fields, separators=(",", ":"))
        rest = b"\n" * self._in_mid_line + f"{line}\n".encode()
        try:
            while rest:
                rest = rest[self._file.write(rest) :]
                self._in_mid_line = bool(rest)
        except OSError as error:
            if not self.error:
                log.error("cannot write the journal: %s", error.strerror)
            self.error = f"cannot write the journal: {error.strerror}"
            self._on_failure()
            return
        self.error = None
        self._unwritten.clear()
        self._unwritten_rates.clear()
        self._unwritten_stages.clear()
        self._unwritten_beliefs.clear()

    def close(self) -> None:
        if self._file:
            self._file.close()


def _ends_in_mid_line(path: Path) -> bool:
    if not (path.is_file() and path.stat().st_size):
        return False
    with path.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read(1) not in (b"\n", b"\0")  # a reader may have given back the pages that it has read
