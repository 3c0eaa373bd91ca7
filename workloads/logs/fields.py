"""The fields of the events in another program's log, checked as they are read."""

from __future__ import annotations

from typing import Any, TypeVar

from ...scheduler.support.errors import InputError
from ...scheduler.support.units import quoted

_T = TypeVar("_T")


class Fields:
    """Called with a parsed object, a name and a type. `program` is who wrote the log."""

    def __init__(self, program: str) -> None:
        self._program = program

    def __call__(self, parent: object, name: str, kind: type[_T], default: _T | None = None) -> _T:
        value = parent.get(name) if isinstance(parent, dict) else None
        if value is None and default is None:
            raise InputError(f"this {self._program} event has no {name!r}")
        return self.checked(default if value is None else value, name, kind)

    def checked(self, value: Any, name: str, kind: type[_T]) -> _T:
        fits = type(value) is kind or (kind is float and type(value) is int)
        if not fits or (isinstance(value, int | float) and not abs(value) < 2**63):
            raise InputError(f"{quoted(str(value))} is not what {self._program} writes for {name!r}")
        return value  # type: ignore[no-any-return]
