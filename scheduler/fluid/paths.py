"""Max-min sharing for flows that cross any number of links, worked out plainly.

The kernels in `sharing` give the same rates for flows of two links, faster, and are tested against this.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence

from ..support.tolerance import TOLERANCE

Path = Sequence[int]  # the links that a flow crosses


class Network:
    """Links whose capacity is being handed out. Each call of `share` has strict priority over the next.

    So one call for each coflow is the allocation `fair`, and one for each flow is `greedy`. A link counts as
    full once no more than the share `tolerance` of it is free.
    """

    def __init__(self, capacity: Iterable[float], tolerance: float = TOLERANCE) -> None:
        self.free = list(capacity)
        self._full = [tolerance * rate for rate in self.free]

    def has_room(self, path: Path) -> bool:
        return all(self.free[link] > self._full[link] for link in path)

    def share(self, paths: Sequence[Path]) -> list[float]:
        """Raise these flows' rates together, each until one of its links is full, and return them."""
        rates, rising = [0.0] * len(paths), list(range(len(paths)))
        while rising := [flow for flow in rising if self.has_room(paths[flow])]:
            crowd = Counter(link for flow in rising for link in paths[flow])
            step = min(self.free[link] / flows for link, flows in crowd.items())
            for link, flows in crowd.items():
                self.free[link] -= step * flows
            for flow in rising:
                rates[flow] += step
        return rates
