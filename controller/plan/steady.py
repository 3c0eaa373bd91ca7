"""Changing the order of running coflows no more than the target needs, while their sizes are learned.

An order that is made afresh can shuffle coflows about which nothing is new. In the model that is free. On a
switch, each flow that is overtaken leaves a window of packets in the way, and the classes soon run out.
"""

from __future__ import annotations

import math

import numpy as np

from ...scheduler.model.backlog import Backlog
from ...scheduler.support.arrays import Floats, Ints
from ...scheduler.support.tolerance import TOLERANCE

SLACK = 0.1  # of the target, by which an order may miss it and stand
MOST_COFLOWS = 200  # the work grows with their square


def steadied(backlog: Backlog, wanted: Ints, standing: Ints, target: float) -> Ints:
    """Nearly the `standing` order, in which each coflow ends within the target or as soon as in `wanted`.

    Both list the backlog's rows.
    """
    if math.isinf(target) or len(backlog) > MOST_COFLOWS:
        return wanted
    seconds, uses = backlog.seconds, backlog.seconds > 0
    as_wanted = _ends(seconds, wanted) * (1 + TOLERANCE)
    if (_ends(seconds, standing) <= np.maximum(as_wanted, backlog.deadline(target * (1 + SLACK)))).all():
        return standing
    allowed = np.maximum(as_wanted, backlog.deadline(target))
    busy, left, order = seconds.sum(axis=0), standing, []
    while len(left):  # from the back: of those that can afford to be last, the one that stands last
        late = (busy * uses[left]).max(axis=1) - allowed[left]
        last = np.flatnonzero(late <= max(late.min(), 0.0))[-1]
        order.append(left[last])
        busy, left = busy - seconds[left[last]], np.delete(left, last)
    return np.array(order[::-1], np.int64)


def _ends(seconds: Floats, order: Ints) -> Floats:
    """By row, when its links will have sent it and all that is ahead of it."""
    ends = np.empty(len(order))
    ends[order] = (np.cumsum(seconds[order], axis=0) * (seconds[order] > 0)).max(axis=1)
    return ends
