"""What logs of shuffles leave open: how much of what a host fetched came from each of the others."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import accumulate, pairwise


def shares(size: int, written: Mapping[str, int]) -> Iterator[tuple[str, int]]:
    """Whole bytes that add up to `size`, by host, in proportion to what each has `written`."""
    sources = sorted(written)
    marks = list(accumulate((written[src] for src in sources), initial=0))
    for src, (low, high) in zip(sources, pairwise(marks), strict=True):
        if part := size * high // marks[-1] - size * low // marks[-1]:
            yield src, part
