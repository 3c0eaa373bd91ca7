"""Seeded jobs whose stages are shuffles: chains, trees and graphs. The order of the draws must stay."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np

from ..scheduler.model.jobs import Jobs
from ..scheduler.model.workload import DEFAULT_RATE, Workload
from ..scheduler.support.errors import InputError
from .batches import arriving, batch_of, check_flows
from .draws import Draws, check_whole
from .reading.limits import MAX_COFLOWS, MAX_PORTS, RELEASE, Range
from .volumes import USUAL_MEAN, Volumes, sizes

Shape = Literal["chain", "tree", "graph", "mixed"]
Parents = list[list[int]]

COMPUTE = Range("ratio of computing to sending", 1e-6, 1e6, may_be_zero=True)
SPREAD = Range("spread", 1, 1e6, may_be_zero=False)


def _chain(draws: Draws, count: int) -> Parents:
    return [[stage - 1] if stage else [] for stage in range(count)]


def _tree(draws: Draws, count: int) -> Parents:
    """Each stage feeds one later stage, so they all meet in the last, as the joins of a query do."""
    parents: Parents = [[] for _ in range(count)]
    for stage in range(count - 1):
        parents[draws.between(stage + 1, count - 1)].append(stage)
    return parents


def _graph(draws: Draws, count: int) -> Parents:
    """Each stage but the first waits for one or two earlier ones."""
    return [sorted(draws.distinct(min(draws.between(1, 2), stage), stage)) for stage in range(count)]


SHAPES: dict[str, Callable[[Draws, int], Parents]] = {"chain": _chain, "tree": _tree, "graph": _graph}


def jobs(
    *,
    ports: int = 8,
    jobs: int = 30,
    stages: int = 6,
    min_stages: int = 1,
    shape: Shape = "mixed",
    mappers: int = 4,
    reducers: int = 3,
    compute: float = 0.3,
    spread: float = 20.0,
    seed: int = 0,
    load: float | None = None,
    rate: float = DEFAULT_RATE,
    volumes: Volumes = "shifted",
    mean_size: float = USUAL_MEAN,
) -> Workload:
    """Jobs of `min_stages` to `stages` shuffles, each from 1..`mappers` ports to each of 1..`reducers`.

    A job is a `chain`, a `tree` whose stages meet in the last, or a `graph` in which a stage waits for one or
    two earlier ones. Under `mixed`, each job draws one of these. A stage first computes for `compute` times
    its isolation time at `rate`, on average. Each job scales its flows by a factor of its own, and the
    largest possible is `spread` times the smallest. The other arguments are those of `mapreduce`.
    """
    check_whole("ports", ports, 1, MAX_PORTS)
    check_whole("min_stages", min_stages, 1, check_whole("stages", stages, 1, MAX_COFLOWS))
    check_whole("jobs", jobs, 1, MAX_COFLOWS // stages)
    if shape not in (*SHAPES, "mixed"):
        raise InputError(f"the shape must be {', '.join(SHAPES)} or mixed, not {shape!r}")
    mappers = min(check_whole("mappers", mappers, 1, MAX_PORTS), ports)
    reducers = min(check_whole("reducers", reducers, 1, MAX_PORTS), ports)
    check_flows(jobs * (min_stages + stages) * (mappers + 1) * (reducers + 1) / 8)
    mean_factor = (spread - 1) / math.log(spread) if SPREAD.check(spread) > 1 else 1.0
    draws = Draws(seed)
    size = sizes(draws, volumes, mean_size)

    ids: list[str] = []
    shuffles, job, after, shares = [], [], [], []
    for number in range(jobs):
        count, factor = draws.between(min_stages, stages), spread ** draws.uniform() / mean_factor
        link = SHAPES[list(SHAPES)[draws.between(0, len(SHAPES) - 1)] if shape == "mixed" else shape]
        first = len(ids)
        for stage, parents in enumerate(link(draws, count)):
            sources = sorted(draws.distinct(draws.between(1, mappers), ports))
            destinations = sorted(draws.distinct(draws.between(1, reducers), ports))
            shuffles.append([(src, dst, size(factor)) for dst in destinations for src in sources])
            ids.append(f"j{number}/s{stage}")
            job.append(number)
            after.append(tuple(first + parent for parent in parents))
            shares.append(2 * draws.uniform())

    batch = batch_of(shuffles, ports, rate)
    seconds = COMPUTE.check(compute) * np.array(shares) * batch.isolation
    RELEASE.check(seconds.max())
    delays = np.array([float(f"{delay:.6g}") for delay in seconds.tolist()])
    graph = Jobs(tuple(f"j{number}" for number in range(jobs)), np.array(job, np.int64), tuple(after), delays)
    return arriving(replace(batch, ids=tuple(ids), jobs=graph), draws, load)
