"""Runs a scheduler's search outside the lock, while its quick order serves."""

from __future__ import annotations

import logging
import time

from ..framework import run_aside
from ..plan import search
from ..plan.entries import CoflowEntry
from ..state.core import Core

log = logging.getLogger(__name__)


def search_once(core: Core) -> None:
    """Wait for a quick order, or search from the one in force and offer the result to the plan."""
    with core.lock:
        if not core.planner.searching:
            if not core.stopping:
                core.lock.wait()
            return
        job = search.begin(core.planner, time.time())
    found: list[CoflowEntry] | Exception
    try:
        found = run_aside(job.run)
    except Exception as error:  # a plug-in's fault must not take the quick order away
        log.exception("the search of scheduler %s failed, so its quick order stands", job.policy.scheduler)
        core.metrics.internal_errors.inc()
        found = error
    if not core.stopping:
        with core.change(asked=False) as change:
            core.metrics.searches.labels(search.conclude(core.planner, job, found, change.now)).inc()
