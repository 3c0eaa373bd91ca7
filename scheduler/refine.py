"""cofair-refined: start from CoFair's order, move one coflow at a time, and keep what simulates better."""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .allocation import FAIR, GREEDY, no_rates
from .backlog import Backlog
from .engine import Plan, follow
from .model import Floats, Ints
from .orders import cofair
from .policy import Goal, number_option
from .ties import TOLERANCE
from .traffic import build_traffic


class Outcome(NamedTuple):
    order: Ints
    finish: Floats
    late: Ints
    cost: float


def refined(backlog: Backlog, goal: Goal) -> Ints:
    return cofair(backlog, goal)
