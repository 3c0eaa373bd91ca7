"""What a task is, and what the places that run tasks offer."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple, Protocol

RESUME = "What had finished is kept: the same command goes on from there"
# Only so many tasks for each worker are handed out, so that an interruption has little to wait for.
AHEAD = 4

Records = list[dict[str, Any]]


class Runnable(Protocol):
    """A task. It is pickled, and its records are stored as JSON."""

    @property
    def key(self) -> str:
        """Two tasks have the same key only if either's records can stand for the other's."""

    def run(self) -> Records: ...


class Lane(NamedTuple):
    """Takes up to `slots` tasks at a time."""

    executor: Executor
    slots: int


class Workers(NamedTuple):
    """`lanes` gives those that are open now, by name. A task that lost its worker raises `death`."""

    lanes: Callable[[], dict[str, Lane]]
    death: type[Exception]
