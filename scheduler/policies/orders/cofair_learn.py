"""cofair-learn: CoFair's order, on sizes that `model/learning.py` learns, and made again as it does."""

from __future__ import annotations

from dataclasses import replace

from ...model.interface import Scheduler
from ...model.options import DOUBT
from .cofair import cofair

SCHEDULER = Scheduler(
    "cofair-learn",
    "CoFair that learns sizes from the bytes sent",
    order=cofair,
    options=(replace(DOUBT, default=0.7),),
    skips_idle_ports=True,
    sizes="learned",
)
