"""What a scheduler is, and what it is given."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, Protocol

from numpy.typing import ArrayLike

from .backlog import Backlog
from .errors import InputError
from .model import Fabric, Floats

Allocation = Literal["greedy", "fair"]
Options = Mapping[str, Any]


@dataclass(frozen=True)
class Goal:
    """What an order is asked for. `target` is feasible for the backlog, and `inf` if there is none."""

    target: float
    min_slowdown: float
    allocation: Allocation
    options: Options


class RateSession(Protocol):
    """One run of a scheduler that sets rates. It may remember coflows by their ids."""

    def rates(self, ids: Sequence[str], backlog: Backlog) -> Floats:
        """Bytes per second for each of `backlog.flows()`. Called at each arrival and each flow's end."""


@dataclass(frozen=True)
class Scheduler:
    """A named policy, which gives one of these (and may give `order` beside `session`, for display).

    - `order(backlog, goal)`: the backlog's rows, highest priority first. Called at each arrival.
    - `session(fabric, options)`: a `RateSession`.
    - `solve(workload, *, phi, target, options)`: every flow's finish time, and a list of notes.
    """

    name: str
    description: str
    _: KW_ONLY
    order: Callable[[Backlog, Goal], ArrayLike] | None = None
    session: Callable[[Fabric, Options], RateSession] | None = None
    solve: Callable[..., tuple[Floats, list[str]]] | None = None

    @property
    def kind(self) -> Literal["order", "rates", "none", "exact"]:
        if self.solve:
            return "exact"
        if self.session:
            return "rates"
        return "order" if self.order else "none"


def check_allocation(allocation: str) -> Allocation:
    if allocation == "greedy":
        return "greedy"
    if allocation == "fair":
        return "fair"
    raise InputError(f"the allocation must be 'greedy' or 'fair', not {allocation!r}")


def number_option(options: Options, name: str, *, low: float = 0.0, high: float = math.inf) -> float | None:
    """A scheduler's numeric setting, or None if it is not given."""
    value = options.get(name)
    if value is None:
        return None
    try:
        if low <= float(value) <= high and math.isfinite(float(value)):
            return float(value)
    except (TypeError, ValueError):
        pass
    limits = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
    raise InputError(f"{name} must be a number {limits}, not {value!r}")
