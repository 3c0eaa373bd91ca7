"""Finishes the changes of classes that were made in stages, and gives way to events while it does."""

from __future__ import annotations

import time

from ..state.core import Core

RULES_PER_STEP = 50  # an event may have to wait for one step
# Steps follow each other only after this long with no event, and are this far apart until then.
QUIET_S = 0.05
BREATH_S = 0.002  # without it, the switch and the settler would leave a request no core


def settle_once(core: Core) -> None:
    """Wait for a link to be left unsettled, or take one step."""
    with core.lock:
        if not core.planner.links.unsettled:
            if not core.stopping:
                core.unsettled.wait()
            return
    if time.perf_counter() - core.event_at < QUIET_S:
        time.sleep(QUIET_S)
    with core.precedence.turn():
        if core.stopping:
            return
        with core.change(asked=False) as change:
            change.is_event = False
            core.planner.links.settle(RULES_PER_STEP)
        change.confirm()
    time.sleep(BREATH_S)
