"""The live coflows, as a scheduler sees them."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ...scheduler.backlog import Backlog, Flows
from ...scheduler.model import Floats
from ..schema.layout import Layout
from .entries import CoflowEntry, FlowEntry


def backlog_of(
    layout: Layout,
    capacity: Floats,
    entries: Sequence[CoflowEntry],
    now: float,
    phi: str,
    left: Callable[[FlowEntry], float] | None,
    origin: float | None,
) -> Backlog:
    """A coflow that joins ahead of its start counts as arriving now.

    To move the clock on to its start would age the others without the bytes that they send until then.
    """
    floor, window, links = layout.mss, layout.window_bytes, len(capacity)

    def flows() -> Flows:
        unfinished = [entry.unfinished() for entry in entries]
        flat = [flow for flows in unfinished for flow in flows]
        return (
            np.cumsum([0, *map(len, unfinished)], dtype=np.int64),
            np.array([flow.src for flow in flat], dtype=np.int64),
            np.array([flow.dst for flow in flat], dtype=np.int64),
            np.array([left(flow) if left else flow.left(floor, window) for flow in flat], dtype=float),
        )

    def table(rows: list[bytes]) -> Floats:
        return np.frombuffer(bytearray().join(rows)).reshape(len(entries), -1)

    if left:
        offsets, src, dst, sizes = flows()
        owner = np.repeat(np.arange(len(entries)), np.diff(offsets))
        load = np.zeros((len(entries), links))
        np.add.at(load, (owner, src), sizes)
        np.add.at(load, (owner, links // 2 + dst), sizes)
    else:
        load = table([entry.packed_load or entry.pack_load(floor, window) for entry in entries])
    start, isolation, volume, weight, allowed = table([entry.packed_terms for entry in entries]).T
    # Unix times are too coarse as floats: count from the first start, so that a batch has exactly 0.
    origin = origin or float(start.min())
    return Backlog(
        capacity=capacity,
        load=load,
        release=start - origin,
        isolation=isolation,
        phi=volume if phi == "volume" else np.ones(len(entries)),
        weight=weight,
        now=float(max(now, start.max() if left else start.min()) - origin),
        flows=flows,
        allowed=allowed.copy(),
    )
