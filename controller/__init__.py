"""The OpenFlow controller and the client of its HTTP API. Importing this loads only the client."""

from .client import Client
from .schema.errors import ApiError, ApiUnavailable
from .schema.replies import CoflowStatus, FlowDone, FlowStatus, Health, Job, Match, Policy, Schedule
from .window import limit_window

__all__ = [
    "ApiError",
    "ApiUnavailable",
    "Client",
    "CoflowStatus",
    "FlowDone",
    "FlowStatus",
    "Health",
    "Job",
    "Match",
    "Policy",
    "Schedule",
    "limit_window",
]
