"""No scheduling: the simulator shares links max-min among flows, and the testbed leaves them to TCP."""

from ...model.interface import Scheduler

SCHEDULER = Scheduler("fair", "no scheduling: per-flow max-min, or plain TCP", options=())
