"""A scheduler's options: how one is declared, and how a value from a user gets its type."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np

from ..support.errors import InputError
from ..support.units import parse_size, parse_time, quoted

Options = Mapping[str, Any]
OptionType = Literal["number", "integer", "seconds", "size", "boolean", "text"]

_TRUTH = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)


def _number(value: Any) -> float:
    if isinstance(value, bool | np.bool_) or not math.isfinite(float(value)):
        raise ValueError(value)
    with suppress(ValueError):
        return int(str(value))  # A whole number is saved and shown as it was written.
    return float(value)


def _integer(value: Any) -> int:
    if (number := _number(value)) != int(number):
        raise ValueError(value)
    return int(number)


def _with_unit(parse: Callable[[str], float]) -> Callable[[Any], float]:
    return lambda value: parse(value) if isinstance(value, str) else float(_number(value))


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError(value)
    return value


# For each type: what reads a value, what a message calls it, and how to write one.
_TYPES: dict[str, tuple[Callable[[Any], Any], str, str]] = {
    "number": (_number, "a number", ""),
    "integer": (_integer, "a whole number", ""),
    "seconds": (_with_unit(parse_time), "a number of seconds", " (such as 1.5 or 200ms)"),
    "size": (_with_unit(parse_size), "a number of bytes", " (such as 1500 or 10MiB)"),
    "boolean": (lambda value: _TRUTH[str(value).strip().lower()], "true or false", ""),
    "text": (_text, "text", ""),
}


@dataclass(frozen=True)
class Option:
    """One setting that a scheduler declares, such as `Option("slot", "seconds", "the slot length", above=0)`.

    `type` is `number`, `integer`, `seconds` (which also reads `200ms`), `size` (bytes, which also reads
    `10MiB`), `boolean` or `text`. A numeric value must be from `low` to `high`, and more than `above`. Text
    must be one of `choices`, if there are any. The scheduler gets `default` where the user gives nothing.

    A size or a time that is `scaled` is one of the workload's own. Where the testbed scales the workload, it
    scales that value too.
    """

    name: str
    type: OptionType
    help: str
    _: KW_ONLY
    default: Any = None
    low: float | None = None
    above: float | None = None
    high: float | None = None
    choices: tuple[str, ...] = ()
    scaled: bool = False

    def __post_init__(self) -> None:
        if not self.name.isidentifier():
            raise InputError(f"an option's name is letters, digits and underscores, not {quoted(self.name)}")
        if self.type not in _TYPES:
            raise InputError(f"the type of {self.name} must be one of {', '.join(_TYPES)}, not {self.type!r}")
        if self.scaled and self.type not in ("size", "seconds"):
            raise InputError(f"{self.name} is scaled, so its type must be size or seconds, not {self.type!r}")
        if self.default is not None:
            object.__setattr__(self, "default", self.parse(self.default))

    def parse(self, value: Any) -> Any:
        """The value, or the text of one, as a plain bool, number or string. `InputError` if it is not one."""
        read, kind, example = _TYPES[self.type]
        with suppress(KeyError, OverflowError, TypeError, ValueError):
            if self._allows(typed := read(value)):
                return typed
        raise InputError(f"{self.name} must be {self._range(kind)}{example}, not {quoted(value)}")

    def read(self, options: Options | None) -> Any:
        """This option's value among `options`, typed, or its default if it is not there."""
        value = (options or {}).get(self.name)
        return self.default if value is None else self.parse(value)

    def _allows(self, value: Any) -> bool:
        return (
            (not self.choices or value in self.choices)
            and (self.low is None or value >= self.low)
            and (self.above is None or value > self.above)
            and (self.high is None or value <= self.high)
        )

    def _range(self, kind: str) -> str:
        if self.choices:
            return f"one of {', '.join(self.choices)}"
        if self.low is not None and self.high is not None:
            return f"{kind} from {self.low:g} to {self.high:g}"
        limits = {"of at least": self.low, "above": self.above, "of at most": self.high}
        said = " and ".join(f"{words} {limit:g}" for words, limit in limits.items() if limit is not None)
        return f"{kind} {said}".strip()


# The simulator reads this one itself, for `fair` and for every scheduler that sets rates.
INTERVAL = Option(
    "interval", "seconds", "hold rates at least this long, which is faster and less exact", low=0
)
DOUBT = Option("doubt", "number", "the σ that it expects of declared sizes", default=0, low=0, high=5)
