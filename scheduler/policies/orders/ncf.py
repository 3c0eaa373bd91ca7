"""NCF: the narrowest coflow goes first, where its width is the lesser of its senders and its receivers."""

from __future__ import annotations

import numpy as np

from ...model.backlog import Backlog
from ...model.interface import Goal, Scheduler
from ...support.arrays import Ints


def ncf(backlog: Backlog, goal: Goal) -> Ints:
    senders, receivers = (np.count_nonzero(side, axis=1) for side in np.hsplit(backlog.load, 2))
    return np.argsort(np.minimum(senders, receivers), kind="stable")


SCHEDULER = Scheduler(
    "ncf", "fewest senders or receivers first", order=ncf, options=(), skips_idle_ports=True, sizes="unused"
)
