"""Compiles a scheduler's loops before it is used, so that no registration waits for the compiler."""

from __future__ import annotations

import gc
import logging

from ...scheduler import warm_up
from ..framework import run_aside

log = logging.getLogger(__name__)


class Compiler:
    def __init__(self) -> None:
        self._warm: set[str] = set()

    def prepare(self, scheduler: str) -> None:
        """This can take seconds the first time, so the caller must not hold the lock."""
        if scheduler in self._warm:
            return
        try:
            run_aside(warm_up, [scheduler])
        except Exception:
            log.exception("scheduler %s failed to compile, so it will run interpreted", scheduler)
        self._warm.add(scheduler)
        # A full collection would walk all that Numba has loaded, in the middle of somebody's arrival.
        gc.collect()
        gc.freeze()
