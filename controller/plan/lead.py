"""How long before its start a coflow joins the order, so that its first packet finds its rule."""

from __future__ import annotations

from collections import deque

MIN_LEAD_S = 0.010  # a coflow that starts this soon is as good as running
# Even a quiet machine pauses for 20 ms now and then, and recent orderings give no warning of it.
_LEAST_S = 0.040
_LEAST_S_PER_PORT = 0.001  # a software switch polls every port between messages, so a wide one pauses longer
# Senders connect before their start, in class 0. From the moment of joining, a handshake can be starved.
MAX_LEAD_S = 0.2

_FIXED_RULES = 100  # ordering, storing and a round trip take about as long as sending this many rules
_S_PER_RULE = 50e-6  # on a quiet machine
_MARGIN = 2.0
_REMEMBERED = 16


class Lead:
    """Twice what the slowest of the recent orderings took, scaled to the number of rules to send."""

    def __init__(self, ports: int = 0) -> None:
        self._least_s = max(_LEAST_S, _LEAST_S_PER_PORT * ports)
        self._recent: deque[tuple[float, int]] = deque(maxlen=_REMEMBERED)

    def observe(self, seconds: float, rules: int) -> None:
        """An ordering changed this many rules, and the switch confirmed them this long after it was due."""
        self._recent.append((seconds, rules))

    def seconds(self, rules: int) -> float:
        expected = _S_PER_RULE * (_FIXED_RULES + rules)
        for took, sent in self._recent:
            if rules > sent:
                expected = max(expected, took * (_FIXED_RULES + rules) / (_FIXED_RULES + sent))
            else:  # a busy machine delays a few rules as much as many
                expected = max(expected, took - _S_PER_RULE * (sent - rules))
        return min(max(_MARGIN * expected, self._least_s), MAX_LEAD_S)
