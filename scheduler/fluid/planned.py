"""Rate schedulers whose rates follow from an order, which lets the simulator skip from plan to plan."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ..backlog import Backlog
from ..model import Floats
from .engine import Plan, plan_rates
from .traffic import build_traffic


class PlannedRates(ABC):
    rates_last_s = np.inf

    @abstractmethod
    def plan(self, ids: Sequence[str], backlog: Backlog) -> Plan:
        """The plan for the backlog's rows."""

    def rates(self, ids: Sequence[str], backlog: Backlog) -> Floats:
        traffic, plan = build_traffic(backlog.capacity, backlog.flow_arrays()), self.plan(ids, backlog)
        rate = plan_rates(traffic, plan)
        if plan.quota is not None:
            speed = np.bincount(traffic.owner, rate, len(backlog))[plan.order]
            self.rates_last_s = float((plan.quota[speed > 0] / speed[speed > 0]).min(initial=np.inf))
        return rate
