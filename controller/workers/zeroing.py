"""Makes the rule of a flow with its own match count from 0, although its connection has been in use.

Open vSwitch credits what a cached connection has sent since the revalidators' last pass to whichever rule
matches at the next one. So a new rule starts with bytes that are not its flow's. We let that pass go by,
and then reset the rule's counters. Until then its readings are ignored.
"""

from __future__ import annotations

import math
import time
from collections.abc import Collection

from ..openflow.table import ZERO_AHEAD_S, Table
from ..state.core import Core

_LONGEST_WAIT_S = 1.0  # as the wall clock may jump


def zero(core: Core, table: Table, cookies: Collection[int]) -> None:
    """Return when these rules, which the switch has confirmed, count only what is sent from now on.

    That of a flow which is not about to start is left for `zero_once`.
    """
    with core.lock:
        now = time.time()
        due = [
            cookie for cookie in cookies if table.unzeroed.get(cookie, (math.inf,))[0] <= now + ZERO_AHEAD_S
        ]
    if due:
        time.sleep(table.switch.cache.until_counted_s(time.monotonic()))
    with core.lock:
        receipt = table.zero(due)
    if receipt:
        receipt.wait()


def zero_once(core: Core) -> None:
    """Wait for a rule that no request sees to, or zero those that are due."""
    with core.lock:
        table, now = core.table, time.time()
        waiting = table.unzeroed if table and not table.switch.closed and not table.suspect else {}
        due = [cookie for cookie, (_, at) in waiting.items() if at <= now]
        if not (table and due):
            if not core.stopping:
                core.unzeroed.wait(min([_LONGEST_WAIT_S, *(at - now for _, at in waiting.values())]))
            return
        receipt = table.nudge()
    if receipt:
        receipt.wait()
    zero(core, table, due)
