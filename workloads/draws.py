"""Seeded draws that are the same in every release.

Each comes from `random.Random.random`, the one stream that Python promises never to change. NumPy promises
nothing.
"""

from __future__ import annotations

import math
import operator
import random

from ..scheduler.support.errors import InputError


class Draws:
    def __init__(self, seed: int, *, stream: int = 0) -> None:
        # Random takes the absolute value, so -1 would quietly be the same workload as 1.
        self.uniform = random.Random(check_whole("seed", seed, 0, 2**64 - 1) + (stream << 64)).random

    def between(self, low: int, high: int) -> int:
        return low + int(self.uniform() * (high - low + 1))

    def distinct(self, count: int, among: int) -> list[int]:
        """The first `count` steps of a Fisher-Yates shuffle of range(among)."""
        moved: dict[int, int] = {}
        chosen = []
        for step in range(count):
            pick = self.between(step, among - 1)
            chosen.append(moved.get(pick, pick))
            moved[pick] = moved.get(step, step)
        return chosen

    def exponential(self) -> float:
        return -math.log(1 - self.uniform())

    def normal(self) -> float:
        """By Box and Muller's method."""
        return math.sqrt(2 * self.exponential()) * math.cos(math.tau * self.uniform())


def check_whole(name: str, value: int, low: int, high: int) -> int:
    if not hasattr(value, "__index__") or not low <= value <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}")
    return operator.index(value)
