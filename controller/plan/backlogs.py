"""The live coflows, as a scheduler sees them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...scheduler.model.backlog import Backlog, Flows, JobTerms
from ...scheduler.support.arrays import Floats, Ints
from ..schema.limits import MIN_ISOLATION_S
from .entries import FlowEntry
from .ledger import Ledger


def backlog_of(
    ledger: Ledger,
    rows: Ints,
    now: float,
    phi: str,
    left: Callable[[FlowEntry], float] | None = None,
    origin: float | None = None,
) -> Backlog:
    """The coflows in these rows of the roster. One that joins ahead of its start counts as arriving now.

    To move the clock on to its start would age the others without the bytes that they send until then.
    `left` overrides the counters.
    """
    roster, capacity = ledger.roster, ledger.fabric.capacity
    floor, window, links = ledger.layout.mss, ledger.layout.window_bytes, len(capacity)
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
    release, clock = start - origin, float(max(now, start.max() if left else start.min()) - origin)
    jobs = None
    if found := roster.jobs(rows):
        number, (arrival, alone, size, stages, tail) = found
        arrival = np.minimum(arrival - origin, release)  # the job's clock may be a little ahead of ours
        factor = size if phi == "volume" else _discount(alone, np.maximum(clock - arrival, 0.0))
        jobs = JobTerms(number, arrival, alone, factor, stages.astype(np.int64), tail)
    return Backlog(
        capacity=capacity,
        load=load,
        release=release,
        isolation=isolation,
        phi=volume if phi == "volume" else _discount(isolation, np.maximum(clock - release, 0.0)),
        weight=weight,
        now=clock,
        flows=flows,
        allowed=allowed.copy(),
        jobs=jobs,
    )


def sets_target(backlog: Backlog) -> bool:
    """Whether any coflow is long enough for its slowdown to count."""
    return bool((backlog.isolation >= MIN_ISOLATION_S).any())


def _discount(isolation: Floats, age: Floats) -> Floats:
    """What keeps a coflow below the floor from setting the target for longer ones.

    Its slowdown is taken over the floor and its wait so far. With none longer, all are discounted alike,
    which keeps their order.
    Under phi = volume there is no need, as a coflow's size cancels out.
    """
    is_short = isolation < MIN_ISOLATION_S
    if is_short.all():
        return np.full(len(age), (isolation / (isolation + age)).min())
    return np.where(is_short, isolation / (MIN_ISOLATION_S + age), 1.0)
