"""A schedule as stages, each of which ends with one coflow, and the rates that follow it.

It is written in bytes and not in time, so it still applies when real traffic is ahead of it or behind.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..fluid.sharing.afresh import backfill, by_coflow
from ..model.backlog import Backlog
from ..support.arrays import Floats, Ints

_ROUNDING = 1e-14  # of a demand's bytes: they wait, so that they do not hold up a far smaller coflow


def demand_keys(backlog: Backlog, rows: Ints) -> Ints:
    """A number for each flow, which those of one coflow between the same two ports, a *demand*, share."""
    offsets, src, dst, _ = backlog.flow_arrays()
    ports = len(backlog.capacity) // 2
    return (np.repeat(rows, np.diff(offsets)) * ports + src) * ports + dst


class Stages(NamedTuple):
    """Stage k ends with coflow `order[k]`. By then demand `keys[d]` has at most `rest[k, d]` bytes left."""

    order: Ints
    keys: Ints
    rest: Floats
    ends: Floats  # by coflow: the seconds after which it has ended, at the latest

    def rates(self, backlog: Backlog, rows: Ints) -> Floats:
        """For what is left later on, where `rows` says which of the schedule's coflows each one is.

        All that is due by the end of the first unfinished coflow's stage is sent so as to end together, as
        soon as the links allow. Capacity that this leaves goes to the coflows in order. Neither can make a
        stage end later than planned.
        """
        offsets, src, dst, left = backlog.flow_arrays()
        place = np.argsort(self.order)[rows]
        stage = place[backlog.bottleneck > 0].min(initial=len(self.order) - 1)
        demand = np.searchsorted(self.keys, demand_keys(backlog, rows)).clip(max=len(self.keys) - 1)
        together = np.bincount(demand, left)[demand]
        due = np.maximum(together - self.rest[stage, demand] * (1 + _ROUNDING), 0.0)
        due *= left / np.where(together > 0, together, 1.0)
        links = np.concatenate((src, dst + len(backlog.capacity) // 2))
        seconds = (np.bincount(links, np.tile(due, 2), len(backlog.capacity)) / backlog.capacity).max()
        rate = due / seconds if seconds > 0 else due
        return backfill(backlog.capacity, src, dst, left, rate, by_coflow(offsets, np.argsort(place)))
