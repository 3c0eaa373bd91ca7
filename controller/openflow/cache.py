"""When the packets of a connection that is already open follow a change of rules.

Open vSwitch confirms a change once its table has it. The datapath's cache follows in the revalidators' next
pass, which starts at once, but no sooner than 5 ms after the one before.
"""

from __future__ import annotations

import math

BETWEEN_PASSES_S = 0.005
PASS_S = 0.001  # the switch's timer counts whole milliseconds
COUNTED_S = 0.0015  # from the start of a pass over a small cache until its counts are with the rules
UNPROMPTED_S = 0.09  # a pass comes by itself 100 ms after the last at the soonest


class CacheLag:
    """All times are by one monotonic clock."""

    def __init__(self) -> None:
        self._pass_at = self._ready_at = -math.inf
        self._changed_at = self._pass_by = -math.inf  # the last change, and the latest that its pass starts

    def changed(self, now: float) -> None:
        """The switch has confirmed a change."""
        last_pass = now if now - self._changed_at > UNPROMPTED_S else min(self._pass_by, now)
        self._changed_at, self._pass_by = now, max(now, last_pass + BETWEEN_PASSES_S)
        if now <= self._pass_at:  # the pass that is due takes this change too
            return
        self._pass_at = max(now, self._pass_at + BETWEEN_PASSES_S)
        if self._pass_at > now:
            self._ready_at = self._pass_at + PASS_S

    def until_counted_s(self, now: float) -> float:
        """How long until all that was sent before the last change has been credited to a rule."""
        return max(self._pass_by + COUNTED_S - now, 0.0)

    def left_s(self, now: float, *, surely: bool) -> float:
        """How much longer our own changes hold the cache back.

        `surely` allows for the switch's periodic passes too, which we cannot see.
        """
        return BETWEEN_PASSES_S + PASS_S if surely else max(self._ready_at - now, 0.0)
