"""Rate schedulers whose rates follow from an order, which lets the simulator skip from plan to plan."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ..model.backlog import Backlog
from ..support.arrays import Floats
from .allocation import MADD, SWEPT
from .engine import Engine, Plan
from .madd import madd_rates
from .sharing.afresh import backfill, by_coflow
from .traffic import build_traffic


class PlannedRates(ABC):
    rates_last_s = np.inf
    is_swept = False  # its plans have a SWEPT rule, so the engine can hold their rates for an interval

    @abstractmethod
    def plan(self, ids: Sequence[str], backlog: Backlog) -> Plan | None:
        """The plan for the backlog's rows. None, from a session with its own `rates`, has those asked for."""

    def rates(self, ids: Sequence[str], backlog: Backlog) -> Floats:
        """For a plan under FAIR, MADD or a SWEPT rule."""
        flows, plan = backlog.flow_arrays(), self.plan(ids, backlog)
        assert plan is not None
        if plan.rule in SWEPT:
            return Engine(build_traffic(backlog.capacity, flows)).swept_rates(plan)
        if plan.rule == MADD:
            return madd_rates(build_traffic(backlog.capacity, flows), plan.order)
        offsets, src, dst, left = flows
        rate = backfill(backlog.capacity, src, dst, left, np.zeros(len(left)), by_coflow(offsets, plan.order))
        if plan.quota is not None:
            owner = np.repeat(np.arange(len(backlog)), np.diff(offsets))
            speed = np.bincount(owner, rate, len(backlog))[plan.order]
            speed = np.bincount(plan.payers(), speed, len(backlog))
            self.rates_last_s = float((plan.quota[speed > 0] / speed[speed > 0]).min(initial=np.inf))
        return rate
