"""Numbering the distinct values of an array, without a sort where they lie close together."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray


def distinct(keys: NDArray[np.int64], limit: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The distinct keys, which are from 0 to below `limit`, in order; and each key's place among them."""
    if limit > 8 * len(keys):
        return np.unique(keys, return_inverse=True)
    seen = np.zeros(limit, np.bool_)
    seen[keys] = True
    values = np.flatnonzero(seen)
    place = np.empty(limit, np.int64)
    place[values] = np.arange(len(values))
    return values, place[keys]
