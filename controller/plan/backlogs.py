"""The live coflows, as a scheduler sees them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...scheduler.backlog import Backlog, Flows
from ...scheduler.model import Ints
from ..schema.layout import Layout
from .entries import FlowEntry
from .ledger import Ledger


def backlog_of(
    layout: Layout,
    ledger: Ledger,
    rows: Ints,
    now: float,
    phi: str,
    left: Callable[[FlowEntry], float] | None = None,
    origin: float | None = None,
) -> Backlog:
    """The coflows in these rows of the roster. One that joins ahead of its start counts as arriving now.

    To move the clock on to its start would age the others without the bytes that they send until then.
    """
    roster, capacity = ledger.roster, ledger.fabric.capacity
    floor, window, links = layout.mss, layout.window_bytes, len(capacity)
    entries = roster.entries(rows)  # now, since `flows` may be called when the rows have other coflows

    def flows() -> Flows:
        unfinished = [entry.unfinished() for entry in entries]
        flat = [flow for flows in unfinished for flow in flows]
        return (
            np.cumsum([0, *map(len, unfinished)], dtype=np.int64),
            np.array([flow.src for flow in flat], dtype=np.int64),
            np.array([flow.dst for flow in flat], dtype=np.int64),
            np.array([left(flow) if left else flow.left(floor, window) for flow in flat], dtype=float),
        )

    if left:
        offsets, src, dst, sizes = flows()
        owner = np.repeat(np.arange(len(rows)), np.diff(offsets))
        load = np.zeros((len(rows), links))
        np.add.at(load, (owner, src), sizes)
        np.add.at(load, (owner, links // 2 + dst), sizes)
    else:
        load = roster.load(rows)
    start, isolation, volume, weight, allowed = roster.terms(rows)
    # Unix times are too coarse as floats: count from the first start, so that a batch has exactly 0.
    origin = origin or float(start.min())
    return Backlog(
        capacity=capacity,
        load=load,
        release=start - origin,
        isolation=isolation,
        phi=volume if phi == "volume" else np.ones(len(rows)),
        weight=weight,
        now=float(max(now, start.max() if left else start.min()) - origin),
        flows=flows,
        allowed=allowed.copy(),
    )
