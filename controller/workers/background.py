"""The threads that work without a request, each kept alive whatever fails in it."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable

from ..framework import spawn, threading
from ..schema.errors import ApiError
from ..web.service import Service
from .searcher import search_once
from .settler import settle_once
from .timekeeper import keep_time
from .watcher import MIN_GAP_S, RETRY_S, Watcher
from .zeroing import zero_once

log = logging.getLogger(__name__)

FLUSH_S = 0.2


class Background:
    def __init__(self, service: Service, expire_s: float) -> None:
        core = self._core = service.core
        self._watcher = Watcher(core, service.counters, expire_s)
        self._stopped = threading.Event()
        steps = (
            self._watch,
            lambda: keep_time(core, service.counters),
            lambda: search_once(core),
            lambda: settle_once(core),
            lambda: zero_once(core),
            self._flush,
        )
        self._threads = [spawn(self._repeat, step) for step in steps]

    def stop(self) -> None:
        core = self._core
        with core.lock:
            core.stopping = True
            core.lock.notify_all()
            core.unsettled.notify_all()
            core.unzeroed.notify_all()
        core.wake_poller.set()
        self._stopped.set()
        for thread in self._threads:
            thread.join(1.0)

    def _repeat(self, step: Callable[[], None]) -> None:
        while not self._core.stopping:
            try:
                step()
            except ApiError:  # counted and logged where it arose
                time.sleep(MIN_GAP_S)
            except Exception as error:
                log.exception("a background step failed, and will be tried again")
                self._core.step_failed(error)
                time.sleep(RETRY_S)

    def _flush(self) -> None:
        self._core.flush()
        self._stopped.wait(FLUSH_S)

    def _watch(self) -> None:
        self._core.wake_poller.clear()
        pause = self._watcher.step()
        if not self._core.stopping:
            self._core.wake_poller.wait(pause)
