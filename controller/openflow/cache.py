"""When the packets of a connection that is already open follow a change of rules.

Open vSwitch confirms a change once its table has it. The datapath's cache follows in the revalidators' next
pass, which starts at once, but no sooner than 5 ms after the one before.
"""

from __future__ import annotations

import math

BETWEEN_PASSES_S = 0.005
PASS_S = 0.001  # the switch's timer counts whole milliseconds


class CacheLag:
    """All times are by one monotonic clock."""

    def __init__(self) -> None:
        self._pass_at = self._ready_at = -math.inf

    def changed(self, now: float) -> None:
        """The switch has confirmed a change."""
        if now <= self._pass_at:  # the pass that is due takes this change too
            return
        self._pass_at = max(now, self._pass_at + BETWEEN_PASSES_S)
        if self._pass_at > now:
            self._ready_at = self._pass_at + PASS_S

    def left_s(self, now: float, *, surely: bool) -> float:
        """How much longer our own changes hold the cache back.

        `surely` allows for the switch's periodic passes too, which we cannot see.
        """
        return BETWEEN_PASSES_S + PASS_S if surely else max(self._ready_at - now, 0.0)
