"""A scheduler from another package: the coflow that uses the fewest links goes first.

pip install ./examples/plugin
cofair simulate jobs.csv --schedulers cofair,narrowest
"""

import numpy as np
from numpy.typing import ArrayLike

from cofair.scheduler import Backlog, Goal, Scheduler


def fewest_links_first(backlog: Backlog, goal: Goal) -> ArrayLike:
    links = np.count_nonzero(backlog.load, axis=1)
    # Rows come in arrival order, so a stable sort breaks ties by it.
    return np.argsort(links, kind="stable")


narrowest = Scheduler("narrowest", "fewest links first", order=fewest_links_first)
