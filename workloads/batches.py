"""What generators share: from drawn flows to a batch, and from a batch to arrivals at a load."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..scheduler.model.workload import Fabric, Workload
from ..scheduler.support.errors import InputError
from .draws import Draws
from .reading.draft import Draft
from .reading.limits import CAPACITY, MAX_FLOWS, RELEASE, Range

LOAD = Range("load", 1e-6, 1e6, may_be_zero=False)

Flows = list[tuple[int, int, float]]


def batch_of(coflows: Iterable[Flows], ports: int, rate: float) -> Workload:
    """These coflows as `c0`, `c1` and so on, all released at time 0."""
    draft = Draft()
    for flows in coflows:
        coflow = draft.add_coflow(f"c{len(draft.index)}")
        for flow in flows:
            draft.add_flow(coflow, *flow)
    return draft.finish(Fabric.uniform(ports, CAPACITY.check(rate)), warn=lambda message: None)


def arriving(batch: Workload, draws: Draws, load: float | None, *, together: int = 1) -> Workload:
    """The batch itself without a `load`, and otherwise a Poisson arrival for each of its jobs.

    Where it has no jobs, its coflows arrive `together` at a time.
    """
    if load is None:
        return batch
    group = batch.jobs.job if batch.jobs else np.arange(len(batch)) // together
    count, fabric = int(group.max()) + 1, batch.fabric
    mean_gap = math.fsum(batch.size) / count / (LOAD.check(load) * fabric.ports * fabric.ingress[0])
    decimals = 6 - math.floor(math.log10(mean_gap))
    arrivals = np.cumsum([0.0] + [mean_gap * draws.exponential() for _ in range(count - 1)])
    RELEASE.check(arrivals[-1])
    return replace(batch, release=np.array([round(time, decimals) for time in arrivals.tolist()])[group])


def check_flows(expected: float) -> None:
    if expected > MAX_FLOWS:
        raise InputError(f"that would be about {expected:,.0f} flows, and the limit is {MAX_FLOWS:,}")
