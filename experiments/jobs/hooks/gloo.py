"""Who sends how much to whom in gloo's collectives, between ranks 0 to `n` - 1 of a group."""

from __future__ import annotations

from .link import Flows


def all_reduce(n: int, size: float) -> Flows:
    """Twice round a ring, downwards: once to add up the pieces, and once to hand them out."""
    return [(rank, (rank - 1) % n, 2 * size * (n - 1) / n) for rank in range(n)]


def reduce(n: int, size: float, root: int) -> Flows:
    """Once round that ring, and then each rank's piece straight to the root."""
    return [*all_reduce(n, size / 2), *gather(n, size / n, root)]


def all_gather(n: int, piece: float) -> Flows:
    """Once round a ring, upwards."""
    return [(rank, (rank + 1) % n, piece * (n - 1)) for rank in range(n)]


def broadcast(n: int, size: float, root: int) -> Flows:
    """A binomial tree: counted from the root, a rank hears from itself less its highest bit."""
    return [((k - (1 << k.bit_length() - 1) + root) % n, (k + root) % n, size) for k in range(1, n)]


def gather(n: int, piece: float, root: int) -> Flows:
    return [(rank, root, piece) for rank in range(n) if rank != root]


def scatter(n: int, piece: float, root: int) -> Flows:
    return [(root, rank, piece) for rank in range(n) if rank != root]


def all_to_all(n: int, piece: float) -> Flows:
    return [flow for root in range(n) for flow in scatter(n, piece, root)]
