"""The slowdown target E, as users write it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from ..support.errors import InfeasibleTargetError, InputError
from ..support.tolerance import TOLERANCE
from ..support.units import parse_time


@dataclass(frozen=True)
class Target:
    """A slowdown, or with `relative` a multiple of the smallest feasible one. The default is `min`.

    With `peak`, the smallest feasible one is the largest that it has been at any arrival so far, or at those
    of the last `memory` seconds.
    """

    value: float = 1.0
    relative: bool = True
    peak: bool = False
    memory: float | None = None

    def __post_init__(self) -> None:
        if not self.value > 0:
            raise InputError(f"a slowdown target must be above 0, not {self.value}")
        if self.peak and (self.value != 1 or not self.relative):
            raise InputError("a peak is that of the smallest feasible target, so it takes no value")
        if self.memory is not None and not (self.peak and 0 < self.memory < math.inf):
            raise InputError(f"a peak lasts for a time above 0, as in 'peak:10min', not {self.memory:g}")

    @classmethod
    def parse(cls, text: str | float | Target) -> Target:
        """Read `min`, a multiple of it such as `1.2x`, a number, `inf` for none, `peak` or `peak:10min`."""
        if isinstance(text, Target):
            return text
        word = str(text).strip().lower()
        if word == "min":
            return cls()
        name, colon, memory = word.partition(":")
        if name == "peak":
            return cls(peak=True, memory=parse_time(memory) if colon else None)
        try:
            value = float(word.removesuffix("x"))
            return cls(value, relative=word.endswith("x") and math.isfinite(value))
        except ValueError:
            raise InputError(
                "the slowdown target must be 'min', a multiple of it such as '1.2x', "
                f"a number above 0, 'peak' or 'inf', not {str(text)[:40]!r}"
            ) from None

    def __str__(self) -> str:
        if self == Target():
            return "min"
        if self.peak:
            return "peak" if self.memory is None else f"peak:{self.memory:.12g}s"
        return repr(float(self.value)).removesuffix(".0") + ("x" if self.relative else "")

    def resolve(self, minimum: float) -> float:
        """E as a number, given the smallest feasible one. No target is `inf`."""
        wanted = self._wanted(minimum)
        if wanted < minimum * (1 - TOLERANCE):
            raise InfeasibleTargetError(wanted, minimum)
        return max(wanted, minimum)

    def at_least(self, minimum: float) -> float:
        """As `resolve`, but the smallest feasible target stands in for one that is not feasible."""
        return max(self._wanted(minimum), minimum)

    def _wanted(self, minimum: float) -> float:
        return self.value * minimum if self.relative else self.value


@dataclass
class RunningTarget:
    """A target through the arrivals of one run. Only a `peak` has anything to remember.

    `usual_memory` is for a peak that states none. `peaks` are pairs of a time and the smallest feasible
    target then: the oldest first, and each lower than the one before it.
    """

    wanted: Target
    usual_memory: float = math.inf
    peaks: list[tuple[float, float]] = field(default_factory=list)

    @property
    def memory(self) -> float:
        return self.wanted.memory or self.usual_memory

    def peak(self, now: float) -> float | None:
        return next((minimum for time, minimum in self.peaks if abs(now - time) <= self.memory), None)

    def at(self, now: float) -> Target:
        """The target for an order that is made now. `Target.at_least` raises it to a new peak."""
        peak = self.peak(now)
        return self.wanted if peak is None else Target(peak, relative=False)

    def note(self, now: float, minimum: float) -> None:
        """Remember the smallest feasible target of an order that was made now."""
        if self.wanted.peak:
            self.peaks = [
                (at, was) for at, was in self.peaks if was > minimum and abs(now - at) <= self.memory
            ]
            # A lower one soon after a higher one would outlast it only briefly, so the list can stay short.
            if not self.peaks or now - self.peaks[-1][0] >= self.memory / 100:
                self.peaks.append((now, minimum))
