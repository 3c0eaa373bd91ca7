"""When two computed numbers count as equal. Every tolerance is relative, so units change no result."""

from __future__ import annotations

import numpy as np

from .arrays import Floats, Ints

TOLERANCE = 1e-9


def smallest_first(keys: Floats) -> Ints:
    """Indices by rising key. Keys that differ by rounding alone keep their arrival order."""
    order = np.argsort(keys, kind="stable")
    ranked = keys[order]
    group = np.zeros(len(keys), dtype=np.int64)
    group[order[1:]] = np.cumsum(np.diff(ranked) > TOLERANCE * np.abs(ranked[1:]))
    return np.argsort(group, kind="stable")
