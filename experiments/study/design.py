"""A study with its settings typed: what is compared, on which workloads, and at which points."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

from ...scheduler import Workload
from ...scheduler.support.errors import InputError
from ...topologies.spec import CHOSEN
from .description import Backend
from .sources import Files

# The arguments of `simulate_schedulers` and of `compare` that a study can set.
RUN_SETTINGS = {
    "simulator": ("phi", "slowdown", "allocation", "classes"),
    "testbed": ("phi", "slowdown", *CHOSEN, "remedies", "rate", "scale", "duration", "mtu", "attempts"),
}
DECLARED_SETTINGS = ("size_error", "flow_error", "hide_sizes")
FILE_SETTINGS = ("ports", "coflows", "load", "rate", "deadlines", *DECLARED_SETTINGS)
# About a gigabyte of records, and about a day of one machine.
MOST_RUNS = {"simulator": 250_000, "testbed": 5_000}
MOST_FLOWS = 10**10  # in all runs together: at best half a day of one core


class Value(NamedTuple):
    """A setting as it was written, such as `20Mbit`, and as it was read: a number, a truth or a word."""

    text: str
    value: Any


Point = Mapping[str, Value]


def spelled(point: Point) -> str:
    return ", ".join(f"{name}={value.text}" for name, value in point.items())


def values(point: Point) -> dict[str, Any]:
    return {name: value.value for name, value in point.items()}


@dataclass(frozen=True)
class Study:
    """The workloads are `seeds` draws of `generator`, or else those in `files`."""

    generator: str | None
    seeds: int
    files: list[str]
    schedulers: list[str]
    baseline: str
    backend: Backend
    order_seed: int
    fixed: Point
    defaults: Point  # of whatever is neither fixed nor varied
    varied: Mapping[str, list[Value]]
    workload_settings: frozenset[str]  # the names of those that shape the workload
    options: Mapping[str, Any]  # for the schedulers, beside those among the settings
    reader: Files  # of `files`
    made_by: str | None = None  # the fingerprint of the code that made its runs, if that is not this code
    loaded: Mapping[str, Workload] = field(default_factory=dict)  # those of `files` that Python handed in

    @property
    def is_measured(self) -> bool:
        return self.backend == "testbed"

    @cached_property
    def points(self) -> list[Point]:
        """Every combination of the varied settings. With none varied there is one, which is empty."""
        return [dict(zip(self.varied, chosen, strict=True)) for chosen in product(*self.varied.values())]

    def settings_at(self, point: Point) -> dict[str, Any]:
        return values({**self.defaults, **self.fixed, **point})

    def require_size(self, workloads: int) -> None:
        points = math.prod(map(len, self.varied.values()))
        runs, limit = points * workloads * len(self.schedulers), MOST_RUNS[self.backend]
        if runs > limit:
            raise InputError(
                f"this study is too large: {runs:,} runs (points × workloads × schedulers = {points:,} × "
                f"{workloads:,} × {len(self.schedulers)}), where the limit on the {self.backend} is {limit:,}"
            )
