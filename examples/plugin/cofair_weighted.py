"""A rate scheduler from another package, with an option of its own: links are shared by weight.

pip install ./examples/plugin
cofair simulate jobs.csv --schedulers cofair,weighted --option bias=2
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cofair.scheduler import Backlog, Fabric, Option, Scheduler


class WeightedShares:
    """Weighted max-min: a flow's weight is its coflow's isolation time to the power of -`bias`."""

    def __init__(self, fabric: Fabric, options: Mapping[str, Any]) -> None:
        self.ports, self.bias = fabric.ports, options["bias"]

    def rates(self, ids: Sequence[str], backlog: Backlog) -> NDArray[np.float64]:
        offsets, src, dst, left = backlog.flow_arrays()
        links = np.stack((src, self.ports + dst))  # each flow's ingress and egress
        favour = (backlog.isolation.min() / backlog.isolation) ** self.bias
        weight = np.repeat(favour, np.diff(offsets)) * (left > 0)
        rate, free = np.zeros(len(left)), backlog.capacity.copy()
        # Rates rise in proportion to the weights. A flow stops rising once one of its links is full.
        while weight.any():
            demand = np.bincount(links.ravel(), np.tile(weight, 2), len(free))
            step = (free[demand > 0] / demand[demand > 0]).min()
            rate += step * weight
            free -= step * demand
            weight[(free <= 1e-9 * backlog.capacity)[links].any(axis=0)] = 0
        return rate


weighted = Scheduler(
    "weighted",
    "links shared by weight, with more for short coflows",
    session=WeightedShares,
    options=[Option("bias", "number", "how much short coflows are favoured", default=1, low=0, high=4)],
    event_driven=True,  # The rates depend on which flows are there, and not on what they have left.
)
