"""Coflows, slowdown, schedulers and the fluid simulator. Importing this loads neither Numba nor SciPy."""

from .backlog import Backlog
from .bound import min_slowdown
from .bound_now import min_slowdown_now
from .duals import PrimalDual, primal_dual
from .errors import CofairError, InfeasibleTargetError, InputError, RunError
from .explanation import Explanation, explain
from .measures import Metrics, metrics
from .model import Coflow, Fabric, Flow, Phi, Workload
from .options import Option
from .ordering import Ordering, admit, order, order_backlog, rate_session, warm_up
from .policy import Aim, Allocation, Goal, RateSession, Scheduler
from .registry import check_options, get_scheduler, scheduler_names
from .simulator import Simulation, simulate
from .target import Target

__all__ = [
    "Aim",
    "Allocation",
    "Backlog",
    "CofairError",
    "Coflow",
    "Explanation",
    "Fabric",
    "Flow",
    "Goal",
    "InfeasibleTargetError",
    "InputError",
    "Metrics",
    "Option",
    "Ordering",
    "Phi",
    "PrimalDual",
    "RateSession",
    "RunError",
    "Scheduler",
    "Simulation",
    "Target",
    "Workload",
    "admit",
    "check_options",
    "explain",
    "get_scheduler",
    "metrics",
    "min_slowdown",
    "min_slowdown_now",
    "order",
    "order_backlog",
    "primal_dual",
    "rate_session",
    "scheduler_names",
    "simulate",
    "warm_up",
]
