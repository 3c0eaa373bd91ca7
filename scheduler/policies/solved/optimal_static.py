"""The paper's problem SPS, solved exactly: the least weighted CCT with a static progress of at least P0."""

from __future__ import annotations

from ...model.interface import Scheduler
from ...model.options import Options
from ...model.workload import Phi, Workload
from ...support.arrays import Floats
from ..rates.coflex import P0
from .optimal import SLOT, TIME_LIMIT


def solve(workload: Workload, *, phi: Phi, target: float, options: Options) -> tuple[Floats, list[str]]:
    from ...exact.milp import optimal_static  # Listing the options must not load the solvers.

    return optimal_static(
        workload, P0.read(options), slot=SLOT.read(options), time_limit=TIME_LIMIT.read(options)
    )


SCHEDULER = Scheduler(
    "optimal-static", "the SPS MILP: least weighted CCT at P0", solve=solve, options=(P0, SLOT, TIME_LIMIT)
)
