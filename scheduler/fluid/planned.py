"""Rate schedulers whose rates follow from an order, which lets the simulator skip from plan to plan."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

from ..backlog import Backlog
from ..model import Floats
from .engine import Plan, plan_rates
from .traffic import build_traffic


class PlannedRates(ABC):
    @abstractmethod
    def plan(self, ids: Sequence[str], backlog: Backlog) -> Plan:
        """The plan for the backlog's rows."""

    def rates(self, ids: Sequence[str], backlog: Backlog) -> Floats:
        return plan_rates(build_traffic(backlog.capacity, backlog.flow_arrays()), self.plan(ids, backlog))
