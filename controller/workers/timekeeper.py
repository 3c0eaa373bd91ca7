"""Acts when a coflow is about to start, and when rates are due to change."""

from __future__ import annotations

import math
import time

from ..state.core import Core
from ..state.counters import REFRESH_S, Counters

_LONGEST_WAIT_S = 1.0  # as the wall clock may jump


def keep_time(core: Core, counters: Counters) -> None:
    """Wait for the next such moment, or act on it if it has come."""
    with core.lock:
        now = time.time()
        arrival, step = core.planner.next_join(now + REFRESH_S), core.rates.next_step(core.planner)
        wake = min(arrival - REFRESH_S, step if step is not None else math.inf)
        if wake > now:
            if not core.stopping:
                core.lock.wait(min(wake - now, _LONGEST_WAIT_S))
            return
    due = wake
    if arrival - REFRESH_S <= now:
        due = arrival
        counters.refresh(arrival - now)
        time.sleep(min(max(arrival - time.time(), 0.0), REFRESH_S))
    late_s = min(max(time.time() - due, 0.0), _LONGEST_WAIT_S)
    with core.change(late_s=late_s, asked=False):
        pass
