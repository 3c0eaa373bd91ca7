"""Leaving out the coflows that cannot send yet, so that an event in a large batch does not visit them all.

Under strict priority a flow that has not ended keeps one of its links full. So no later coflow sends between
the same two ports, and the flows of each such pair stand in a *line*. Only coflows that have a flow near the
head of a line are *awake*. That holds until the last of those flows in some line, its *guard*, has ended.
"""

from __future__ import annotations

import numpy as np

from ..support.arrays import Ints
from ..support.jit import helper
from .traffic import Traffic, live_flows

FEWEST_AWAKE = 512  # flows: to look at fewer would save less than the more frequent waking costs
NO_GUARDS = np.zeros(0, np.int64)


def depth(lines: int) -> int:
    """How many flows at the head of each line are awake."""
    return max(FEWEST_AWAKE // lines, 2)


class Lines:
    def __init__(self, traffic: Traffic, order: Ints) -> None:
        self._left = traffic.left
        flows, offsets, src, dst, _ = live_flows.sized(int(traffic.live[order].sum()))(traffic, order)
        pair = src * len(traffic.capacity) + dst
        by_line = np.argsort(pair, kind="stable")
        self._flow = flows[by_line]
        self._rank = np.repeat(np.arange(len(order)), np.diff(offsets))[by_line]
        self._head = np.flatnonzero(np.diff(pair[by_line], prepend=-1))
        self._end = np.append(self._head[1:], len(flows))

    def awake(self) -> tuple[Ints, Ints]:
        """The places in the order of the coflows that are awake now, and the guards."""
        head, end = self._head, self._end
        while len(head):
            near = np.minimum(head[:, None] + np.arange(depth(len(head))), end[:, None] - 1)
            is_live = self._left[self._flow[near]] > 0
            if is_live[:, 0].all():
                self._head, self._end, last = head, end, near[:, -1]
                return np.unique(self._rank[near[is_live]]), self._flow[last[last + 1 < end]]
            head = head + np.where(is_live.any(axis=1), is_live.argmax(axis=1), near.shape[1])
            head, end = head[head < end], end[head < end]
        return head, NO_GUARDS


@helper
def any_ended(traffic: Traffic, guards: Ints) -> bool:
    """Whether a guard has ended, or a flow that halts the traffic."""
    ended = traffic.halt[0] != 0
    for flow in guards:
        ended |= traffic.left[flow] == 0
    return ended
