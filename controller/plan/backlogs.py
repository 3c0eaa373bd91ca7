"""The live coflows, as a scheduler sees them."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np

from ...scheduler.model.backlog import Backlog, Flows, JobTerms
from ...scheduler.model.belief import Belief
from ...scheduler.model.workload import Phi
from ...scheduler.support.arrays import Floats, Ints
from ..schema.limits import MIN_ISOLATION_S
from .beliefs import Beliefs
from .entries import CoflowEntry, FlowEntry
from .ledger import Ledger


class Paced(NamedTuple):
    """The pacer's account of the live flows, which overrides the counters."""

    sent: Mapping[FlowEntry, float]
    left: Mapping[FlowEntry, float]  # `inf` where that is a matter of belief
    origin: float  # the Unix time from which the session counts


class Seen(NamedTuple):
    """A backlog, and the belief behind those of its coflows that are not taken as declared."""

    backlog: Backlog
    believed: list[CoflowEntry]
    belief: Belief | None


def backlog_of(
    ledger: Ledger, beliefs: Beliefs, rows: Ints, now: float, phi: Phi, paced: Paced | None = None
) -> Seen:
    """The coflows in these rows of the roster. One that joins ahead of its start counts as arriving now.

    To move the clock on to its start would age the others without the bytes that they send until then.
    """
    roster, capacity = ledger.roster, ledger.fabric.capacity
    floor, window, links = ledger.layout.mss, ledger.layout.window_bytes, len(capacity)
    entries = roster.entries(rows)  # now, since `flows` may be called when the rows have other coflows
    start, isolation, volume, weight, allowed = roster.terms(rows)
    at = np.flatnonzero(beliefs.needed_for(rows)) if beliefs.are_in_use else rows[:0]
    believed, sent = [entries[row] for row in at.tolist()], paced.sent if paced else None
    belief = beliefs.believer.believe(beliefs.progress(believed, sent)) if believed else None

    def flows() -> Flows:
        unfinished = [entry.unfinished() for entry in entries]
        flat = [flow for flows in unfinished for flow in flows]
        left = np.array([paced.left[flow] if paced else flow.left(floor, window) for flow in flat], float)
        if belief:
            own = np.isin(np.repeat(np.arange(len(rows)), list(map(len, unfinished))), at)
            left[own] = np.where(left[own] > 0, belief.left[~belief.progress.has_ended], 0.0)
        return (
            np.cumsum([0, *map(len, unfinished)], dtype=np.int64),
            np.array([flow.src for flow in flat], dtype=np.int64),
            np.array([flow.dst for flow in flat], dtype=np.int64),
            left,
        )

    if paced:
        offsets, src, dst, sizes = flows()
        owner = np.repeat(np.arange(len(rows)), np.diff(offsets))
        load = np.zeros((len(rows), links))
        np.add.at(load, (owner, src), sizes)
        np.add.at(load, (owner, links // 2 + dst), sizes)
    else:
        load = roster.load(rows)
    so_far = np.maximum(volume - load[:, : links // 2].sum(axis=1), 0.0)
    if belief:
        isolation[at], volume[at] = belief.isolation(capacity), belief.volume
        so_far[at] = belief.progress.by_coflow(belief.progress.sent)
        if not paced:
            load[at] = belief.load(links)
    # Unix times are too coarse as floats: count from the first start, so that a batch has exactly 0.
    origin = paced.origin if paced else float(start.min())
    release, clock = start - origin, float(max(now, start.max() if paced else start.min()) - origin)
    jobs = None
    if found := roster.jobs(rows):
        number, (arrival, alone, size, stages, tail) = found
        arrival = np.minimum(arrival - origin, release)  # the job's clock may be a little ahead of ours
        if belief:
            declared = JobTerms(number, arrival, alone, size, stages.astype(np.int64), tail).rows(at)
            terms = belief.jobs(declared, capacity, "volume")
            alone[at], size[at] = terms.isolation, terms.phi
        factor = size if phi == "volume" else _discount(alone, np.maximum(clock - arrival, 0.0))
        jobs = JobTerms(number, arrival, alone, factor, stages.astype(np.int64), tail)
    backlog = Backlog(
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
        volume=volume,
        sent=so_far,
        progress=cache(lambda: beliefs.progress(entries, sent)),
    )
    return Seen(backlog, believed, belief)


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
