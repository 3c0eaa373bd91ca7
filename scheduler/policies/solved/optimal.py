"""The paper's problem PS, solved exactly: the least weighted CCT with no slowdown above the target."""

from __future__ import annotations

from ...model.interface import Scheduler
from ...model.options import Option, Options
from ...model.workload import Phi, Workload
from ...support.arrays import Floats

SLOT = Option("slot", "seconds", "the slot length", above=0)
TIME_LIMIT = Option("time_limit", "seconds", "the solver's time limit", default=30, above=0)


def solve(workload: Workload, *, phi: Phi, target: float, options: Options) -> tuple[Floats, list[str]]:
    from ...exact.milp import optimal  # Listing the options must not load the solvers.

    return optimal(workload, phi, target, slot=SLOT.read(options), time_limit=TIME_LIMIT.read(options))


SCHEDULER = Scheduler(
    "optimal", "the PS MILP: least weighted CCT within the target", solve=solve, options=(SLOT, TIME_LIMIT)
)
