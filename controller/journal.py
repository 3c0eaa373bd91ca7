"""A record of the classes that the controller gave each flow, against which a run's packets are checked."""

from __future__ import annotations

import json
import logging
from collections.abc import Iterable
from pathlib import Path

from ..scheduler.errors import InputError

log = logging.getLogger(__name__)

FORMAT = 1


class Journal:
    """Appends a JSON line for each decision. With no path it records nothing."""

    def __init__(self, path: Path | None) -> None:
        try:
            self._file = path.open("ab", buffering=0) if path else None
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None

    def record(self, time: float, classes: Iterable[tuple[int, int, int]]) -> None:
        """Each of `classes` is a flow's TCP port, ingress class and egress class; zeros are no rule."""
        if self._file and (rows := list(classes)):
            line = json.dumps({"format": FORMAT, "time": time, "classes": rows}, separators=(",", ":"))
            try:
                self._file.write(f"{line}\n".encode())
            except OSError as error:
                log.error("cannot write the journal: %s", error.strerror)

    def close(self) -> None:
        if self._file:
            self._file.close()
