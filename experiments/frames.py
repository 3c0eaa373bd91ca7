"""Rows and columns as pandas frames. pandas is optional."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from ..scheduler.support.errors import InputError, RunError
from ..scheduler.support.units import quoted

if TYPE_CHECKING:
    import pandas


class Sheet(NamedTuple):
    header: Sequence[str]
    lines: Iterable[Sequence[object]]


class NoPandasError(RunError, ImportError):
    """The extra `pandas` is not installed."""


def frame(sheets: Mapping[str, Sheet], name: str) -> pandas.DataFrame:
    if name not in sheets:
        raise InputError(f"there is no table {quoted(name)}: choose from {', '.join(sheets)}")
    try:
        import pandas
    except ImportError:
        raise NoPandasError("a frame needs pandas, the extra `cofair[pandas]`: pip install pandas") from None
    found = pandas.DataFrame(list(sheets[name].lines), columns=list(sheets[name].header))
    for index, is_empty in enumerate(found.isna().all()):
        if is_empty:  # NaN, as where only some figures are missing
            found.isetitem(index, found.iloc[:, index].astype(float))
    return found
