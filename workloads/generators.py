"""The paper's MapReduce and wide-narrow workloads, seeded.

A seed gives the same workload in every release. So every draw comes from `random.Random.random`, the one
stream that Python promises never to change (NumPy promises nothing), in an order that is not to be changed
either. Sizes and times are rounded, which hides the last-digit differences between maths libraries.
"""

from __future__ import annotations

import math
import operator
import random
from collections.abc import Iterable
from dataclasses import replace
from typing import Literal

import numpy as np

from ..scheduler.errors import InputError
from ..scheduler.model import DEFAULT_RATE, Fabric, Workload
from .draft import Draft
from .limits import CAPACITY, MAX_COFLOWS, MAX_FLOWS, MAX_PORTS, RELEASE, Range

Volumes = Literal["shifted", "exponential"]

LOAD = Range("load", 1e-6, 1e6, may_be_zero=False)
_MEAN_SIZE = Range("mean size", 1e-3, 1e15, may_be_zero=False)

_Pairs = list[tuple[int, int]]


class _Draws:
    def __init__(self, seed: int) -> None:
        # Random takes the absolute value, so -1 would quietly be the same workload as 1.
        self._uniform = random.Random(_whole("seed", seed, 0, 2**64 - 1)).random

    def between(self, low: int, high: int) -> int:
        return low + int(self._uniform() * (high - low + 1))

    def distinct(self, count: int, among: int) -> list[int]:
        """The first `count` steps of a Fisher-Yates shuffle of range(among)."""
        moved: dict[int, int] = {}
        chosen = []
        for step in range(count):
            pick = self.between(step, among - 1)
            chosen.append(moved.get(pick, pick))
            moved[pick] = moved.get(step, step)
        return chosen

    def exponential(self) -> float:
        return -math.log(1 - self._uniform())


def mapreduce(
    *,
    ports: int = 8,
    coflows: int = 30,
    mappers: int = 10,
    reducers: int = 3,
    seed: int = 0,
    load: float | None = None,
    rate: float = DEFAULT_RATE,
    volumes: Volumes = "shifted",
    mean_size: float = 10e6,
) -> Workload:
    """Shuffles from 1..`mappers` distinct ports to each of 1..`reducers`; both are capped at `ports`.

    A flow has `mean_size` bytes on average: by default 7 + Exp(3) MB, or else a plain exponential. Without
    `load` the coflows are a batch. With it the same coflows arrive as a Poisson process that offers the
    average link that fraction of `rate` (bytes per second).
    """
    _whole("ports", ports, 1, MAX_PORTS)
    _whole("coflows", coflows, 1, MAX_COFLOWS)
    mappers = min(_whole("mappers", mappers, 1, MAX_PORTS), ports)
    reducers = min(_whole("reducers", reducers, 1, MAX_PORTS), ports)
    _check_flows(coflows * (mappers + 1) * (reducers + 1) / 4)
    draws = _Draws(seed)

    def shuffle() -> _Pairs:
        sources = sorted(draws.distinct(draws.between(1, mappers), ports))
        destinations = sorted(draws.distinct(draws.between(1, reducers), ports))
        return [(src, dst) for dst in destinations for src in sources]

    return _workload((shuffle() for _ in range(coflows)), draws, ports, rate, load, volumes, mean_size)


def wide_narrow(
    *,
    ports: int = 30,
    coflows: int = 30,
    q: float = 0.2,
    seed: int = 0,
    load: float | None = None,
    rate: float = DEFAULT_RATE,
    volumes: Volumes = "shifted",
    mean_size: float = 10e6,
) -> Workload:
    """A fraction `q` of wide coflows, with `ports`/3 to `ports` flows that share no link; the rest have one.

    The other arguments are those of `mapreduce`.
    """
    _whole("ports", ports, 1, MAX_PORTS)
    _whole("coflows", coflows, 1, MAX_COFLOWS)
    if not 0 <= q <= 1:
        raise InputError(f"q is the fraction of wide coflows, from 0 to 1, not {q:g}")
    _check_flows(coflows * q * ports * 2 / 3)
    draws = _Draws(seed)
    wide = set(draws.distinct(math.floor(q * coflows + 0.5), coflows))

    def matching(index: int) -> _Pairs:
        width = draws.between(math.ceil(ports / 3), ports) if index in wide else 1
        return sorted(zip(draws.distinct(width, ports), draws.distinct(width, ports), strict=True))

    return _workload(map(matching, range(coflows)), draws, ports, rate, load, volumes, mean_size)


def _workload(
    shapes: Iterable[_Pairs],
    draws: _Draws,
    ports: int,
    rate: float,
    load: float | None,
    volumes: Volumes,
    mean_size: float,
) -> Workload:
    if volumes not in ("shifted", "exponential"):
        raise InputError(f"volumes must be 'shifted' or 'exponential', not {volumes!r}")
    # The paper asks for an exponential with mean 10 and deviation 3. Only a shifted one has both.
    fixed, varying = (0.7, 0.3) if volumes == "shifted" else (0.0, 1.0)
    decimals = 7 - math.floor(math.log10(_MEAN_SIZE.check(mean_size)))  # whole bytes at the usual 10 MB
    draft = Draft()
    for pairs in shapes:
        coflow = draft.add_coflow(f"c{len(draft.index)}")
        for src, dst in pairs:
            size = round(mean_size * (fixed + varying * draws.exponential()), decimals)
            draft.add_flow(coflow, src, dst, max(size, 10.0**-decimals))
    batch = draft.finish(Fabric.uniform(ports, CAPACITY.check(rate)), warn=lambda message: None)
    if load is None:
        return batch

    mean_gap = math.fsum(batch.size) / len(batch) / (LOAD.check(load) * ports * rate)
    decimals = 6 - math.floor(math.log10(mean_gap))
    arrivals = np.cumsum([0.0] + [mean_gap * draws.exponential() for _ in range(len(batch) - 1)])
    RELEASE.check(arrivals[-1])
    return replace(batch, release=np.array([round(time, decimals) for time in arrivals.tolist()]))


def _whole(name: str, value: int, low: int, high: int) -> int:
    if not hasattr(value, "__index__") or not low <= value <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}")
    return operator.index(value)


def _check_flows(expected: float) -> None:
    if expected > MAX_FLOWS:
        raise InputError(f"that would be about {expected:,.0f} flows, and the limit is {MAX_FLOWS:,}")
