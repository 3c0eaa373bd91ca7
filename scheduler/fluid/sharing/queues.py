"""Fair rates on a switch that has only a few priority classes on each link.

Each link ranks its own coflows, and those that do not get a class to themselves share the last. A flow may
then be ahead of another at its ingress and level with it at its egress, so the rates cannot be set coflow by
coflow. They are an equilibrium, in which each flow is held back by a link that offers it no more.
"""

from __future__ import annotations

import numpy as np

from ...support.arrays import Floats, Ints
from ...support.jit import Kernel, helper
from ...support.tolerance import TOLERANCE
from ..traffic import Traffic

UNDAMPED_SWEEPS = 30
MAX_SWEEPS = 2000


class Queues:
    def __init__(self, traffic: Traffic, classes: int) -> None:
        self._traffic, self._classes = traffic, classes
        # What a flow's ingress offers it, then its egress. Each equilibrium is the next one's start.
        self._offer = np.zeros(2 * len(traffic.size))

    def rates(self, flows: Ints) -> Floats:
        """Rates for the live `flows`, which are listed in their coflows' priority order."""
        traffic = self._traffic
        link = np.stack((traffic.ingress[flows], traffic.egress[flows]), axis=1).ravel()
        by_link = np.argsort(link, kind="stable")
        end = (2 * flows[:, None] + np.arange(2)).ravel()[by_link]
        link, owner = link[by_link], traffic.owner[end // 2]
        # A group is the flow ends in one class of one link.
        new_link = np.r_[True, link[1:] != link[:-1]]
        new_coflow = new_link | np.r_[True, owner[1:] != owner[:-1]]
        place = np.cumsum(new_coflow)
        rank = place - np.maximum.accumulate(np.where(new_link, place, 0))
        starts = np.flatnonzero(new_coflow & (rank < self._classes))
        groups = np.append(starts, len(end))
        capacity = traffic.capacity[link[starts]]
        _settle.sized(3 * len(end))(groups, new_link[starts], capacity, end, end ^ 1, self._offer)

        rate = np.minimum(self._offer[2 * flows], self._offer[2 * flows + 1])
        # If the search stopped short of the equilibrium, no link may be left above its capacity.
        sides = traffic.ingress[flows], traffic.egress[flows]
        used = sum(np.bincount(side, rate, len(traffic.capacity)) for side in sides) / traffic.capacity
        return rate / np.maximum(np.maximum(used[sides[0]], used[sides[1]]), 1.0)


@Kernel
def _settle(groups: Ints, first: Ints, capacity: Floats, end: Ints, far_end: Ints, offer: Floats) -> None:
    """Each link in turn makes its offers, given what the flows' other links offer, until none changes."""
    for sweep in range(MAX_SWEEPS):
        settled, free = True, 0.0
        for group in range(len(groups) - 1):
            start, stop = groups[group], groups[group + 1]
            if first[group]:
                free = capacity[group]
            level = 0.0
            if free > capacity[group] * TOLERANCE:
                level, free = water_level(offer, far_end, start, stop, free)
            for k in range(start, stop):
                change = level - offer[end[k]]
                if change:
                    settled &= abs(change) <= capacity[group] * 1e-13
                    # Flows that take from each other in a ring could swing for ever: meet them halfway.
                    offer[end[k]] = level if sweep < UNDAMPED_SWEEPS or not level else level - change / 2
        if settled:
            return


@helper
def water_level(offer: Floats, far_end: Ints, start: int, stop: int, free: float) -> tuple[float, float]:
    """The most that a flow of one class may have here, and the capacity that the class leaves free."""
    level, held = free / (stop - start), 0
    while True:
        below, taken, most = 0, 0.0, 0.0
        for k in range(start, stop):
            wanted = offer[far_end[k]]
            if wanted < level:
                below, taken, most = below + 1, taken + wanted, max(most, wanted)
        if below == stop - start:
            return most + free - taken, free - taken
        if below <= held:
            return level, 0.0
        level, held = (free - taken) / (stop - start - below), below
