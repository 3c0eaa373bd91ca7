"""Gathering, around a run, what the controller decided and what became of the packets."""

from __future__ import annotations

import time
from contextlib import ExitStack

from ...scheduler.support.errors import RunError
from ...topologies.spec import SwitchSpec
from . import readings
from .decisions import Decisions
from .messages import Audit
from .packets.census import CensusTaker
from .packets.ring import Ring

_READ_SECONDS = 0.1  # the ring holds several times this at the most that the switch forwards


class Auditor:
    """A context manager. After it there is an `audit`, or a `failure` that says why not.

    Without `decisions` it does nothing.
    """

    def __init__(self, spec: SwitchSpec, decisions: Decisions | None) -> None:
        self.audit: Audit | None = None
        self.failure: str | None = None
        self._spec, self._decisions = spec, decisions
        self._ring: Ring | None = None
        self._stack = ExitStack()
        self._read_at = 0.0

    def __enter__(self) -> Auditor:
        if self._decisions:
            try:
                self._heard = self._stack.enter_context(self._decisions.following())
                self._queue_bytes = readings.queue_bytes(self._spec)
                self._foreign_rules = readings.foreign_rules()
                self._census = CensusTaker(self._spec)
                self._ring = self._stack.enter_context(Ring(self._spec))
            except (OSError, RunError) as error:
                self.failure = f"the packets could not be followed ({error})"
        return self

    def keep_up(self) -> None:
        if self._ring and time.monotonic() > self._read_at + _READ_SECONDS:
            self._read_at = time.monotonic()
            self._census.add(self._ring.take())

    def __exit__(self, *exception: object) -> None:
        with self._stack:
            if not self._ring:
                return
            self._census.add(self._ring.take())
            missed = self._ring.missed()
        if missed:
            self.failure = f"{missed:,} packets went by too fast to be followed"
            return
        try:
            queue_bytes = readings.queue_bytes(self._spec) - self._queue_bytes
        except RunError as error:
            self.failure = f"the queues' counters could not be read ({error})"
            return
        self.audit = Audit(
            decisions=self._heard.classes,
            paces=self._heard.paces,
            beliefs=self._heard.beliefs,
            census=self._census.finish(),
            queue_bytes=queue_bytes.tolist(),
            foreign_rules=list(dict.fromkeys(self._foreign_rules + readings.foreign_rules())),
        )
