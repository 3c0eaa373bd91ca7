"""Coflows, slowdown, schedulers and the fluid simulator. Importing this loads neither Numba nor SciPy."""

from .algorithms.bound import min_job_slowdown, min_slowdown
from .algorithms.bound_at_arrival import min_slowdown_now
from .algorithms.primal_dual import PrimalDual, primal_dual
from .model.backlog import Backlog, JobTerms
from .model.interface import Aim, Allocation, Goal, RateSession, Scheduler
from .model.jobs import Jobs
from .model.measures import Metrics, metrics
from .model.options import Option
from .model.progress import Progress
from .model.target import Target
from .model.workload import Coflow, Fabric, Flow, Phi, Workload
from .run.explanation import Explanation, explain
from .run.ordering import Ordering, admit, order, order_backlog, rate_session, warm_up
from .run.registry import check_options, get_scheduler, scheduler_names
from .run.schedule import Schedule
from .run.simulator import Simulation, simulate
from .support.errors import CofairError, InfeasibleTargetError, InputError, RunError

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
    "JobTerms",
    "Jobs",
    "Metrics",
    "Option",
    "Ordering",
    "Phi",
    "PrimalDual",
    "Progress",
    "RateSession",
    "RunError",
    "Schedule",
    "Scheduler",
    "Simulation",
    "Target",
    "Workload",
    "admit",
    "check_options",
    "explain",
    "get_scheduler",
    "metrics",
    "min_job_slowdown",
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
