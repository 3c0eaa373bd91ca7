"""The slowdown target E, as users write it."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .errors import InfeasibleTargetError, InputError
from .ties import TOLERANCE


@dataclass(frozen=True)
class Target:
    """A slowdown, or with `relative` a multiple of the smallest feasible one. The default is `min`."""

    value: float = 1.0
    relative: bool = True

    def __post_init__(self) -> None:
        if not self.value > 0:
            raise InputError(f"a slowdown target must be above 0, not {self.value}")

    @classmethod
    def parse(cls, text: str | float | Target) -> Target:
        """Read `min`, a multiple of it such as `1.2x`, a number, or `inf` for no target."""
        if isinstance(text, Target):
            return text
        word = str(text).strip().lower()
        if word == "min":
            return cls()
        try:
            value = float(word.removesuffix("x"))
            return cls(value, relative=word.endswith("x") and math.isfinite(value))
        except ValueError:
            raise InputError(
                "the slowdown target must be 'min', a multiple of it such as '1.2x', "
                f"a number above 0, or 'inf', not {str(text)[:40]!r}"
            ) from None

    def __str__(self) -> str:
        if self == Target():
            return "min"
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
