"""Seeded workloads: the paper's MapReduce and wide-narrow, and the traffic of training jobs.

A seed gives the same workload in every release, so the order of the draws is not to be changed. Sizes and
times are rounded, which hides the last-digit differences between maths libraries.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice, pairwise, permutations, product

from ..scheduler.model.workload import DEFAULT_RATE, Workload
from ..scheduler.support.errors import InputError
from .batches import Flows, arriving, batch_of, check_flows
from .draws import Draws, check_whole
from .iterations import iterated
from .job_graphs import jobs
from .reading.limits import MAX_COFLOWS, MAX_PORTS, RELEASE
from .reading.text import counted
from .volumes import USUAL_MEAN, Volumes, sizes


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
    mean_size: float = USUAL_MEAN,
) -> Workload:
    """Shuffles from 1..`mappers` distinct ports to each of 1..`reducers`; both are capped at `ports`.

    A flow has `mean_size` bytes on average, by default 10 MB. `volumes` is `shifted` (7 + Exp(3) MB),
    `exponential`, `pareto[:SHAPE]`, `lognormal[:SIGMA]` or the path of a CDF, which keeps its own mean unless
    `mean_size` is given. Without `load` the coflows are a batch. With it the same coflows arrive as a Poisson
    process that offers the average link that fraction of `rate` (bytes per second).
    """
    check_whole("ports", ports, 1, MAX_PORTS)
    check_whole("coflows", coflows, 1, MAX_COFLOWS)
    mappers = min(check_whole("mappers", mappers, 1, MAX_PORTS), ports)
    reducers = min(check_whole("reducers", reducers, 1, MAX_PORTS), ports)
    check_flows(coflows * (mappers + 1) * (reducers + 1) / 4)
    draws = Draws(seed)
    size = sizes(draws, volumes, mean_size)

    def shuffle() -> Flows:
        sources = sorted(draws.distinct(draws.between(1, mappers), ports))
        destinations = sorted(draws.distinct(draws.between(1, reducers), ports))
        return [(src, dst, size(1)) for dst in destinations for src in sources]

    return arriving(batch_of((shuffle() for _ in range(coflows)), ports, rate), draws, load)


def wide_narrow(
    *,
    ports: int = 30,
    coflows: int = 30,
    q: float = 0.2,
    seed: int = 0,
    load: float | None = None,
    rate: float = DEFAULT_RATE,
    volumes: Volumes = "shifted",
    mean_size: float = USUAL_MEAN,
) -> Workload:
    """A fraction `q` of wide coflows, with `ports`/3 to `ports` flows that share no link; the rest have one.

    The other arguments are those of `mapreduce`.
    """
    check_whole("ports", ports, 1, MAX_PORTS)
    check_whole("coflows", coflows, 1, MAX_COFLOWS)
    if not 0 <= q <= 1:
        raise InputError(f"q is the fraction of wide coflows, from 0 to 1, not {q:g}")
    check_flows(coflows * q * ports * 2 / 3)
    draws = Draws(seed)
    size = sizes(draws, volumes, mean_size)
    wide = set(draws.distinct(math.floor(q * coflows + 0.5), coflows))

    def matching(index: int) -> Flows:
        width = draws.between(math.ceil(ports / 3), ports) if index in wide else 1
        pairs = sorted(zip(draws.distinct(width, ports), draws.distinct(width, ports), strict=True))
        return [(src, dst, size(1)) for src, dst in pairs]

    return arriving(batch_of(map(matching, range(coflows)), ports, rate), draws, load)


def all_reduce(
    *,
    ports: int = 8,
    coflows: int = 30,
    workers: int | None = None,
    iterations: int | None = None,
    compute: float | None = None,
    seed: int = 0,
    load: float | None = None,
    rate: float = DEFAULT_RATE,
    volumes: Volumes = "shifted",
    mean_size: float = USUAL_MEAN,
) -> Workload:
    """Ring all-reduces: each of n `workers` holds S bytes, and sends 2 S (n - 1) / n to the next in the ring.

    Each coflow draws its own S, of `mean_size` on average, and distinct ports for its workers: by default
    half of `ports`, and at least 2.

    With `iterations`, each coflow becomes a job that sends it that many times, each when the last has ended.
    In between it computes for `compute` times an iteration's isolation time at `rate`, by default 0.3. The
    other arguments are those of `mapreduce`.
    """
    n = _workers(ports, coflows, workers)
    check_flows(coflows * n)
    draws = Draws(seed)
    size = sizes(draws, volumes, mean_size)

    def ring() -> Flows:
        members, each = draws.distinct(n, ports), size(2 * (n - 1) / n)
        return [(src, dst, each) for src, dst in pairwise([*members, members[0]])]

    batch = batch_of((ring() for _ in range(coflows)), ports, rate)
    return arriving(iterated(batch, ("ring",), iterations, compute), draws, load)


def all_to_all(
    *,
    ports: int = 8,
    coflows: int = 30,
    workers: int | None = None,
    iterations: int | None = None,
    compute: float | None = None,
    seed: int = 0,
    load: float | None = None,
    rate: float = DEFAULT_RATE,
    volumes: Volumes = "shifted",
    mean_size: float = USUAL_MEAN,
) -> Workload:
    """Exchanges in which each of n `workers` holds S bytes, and sends S / n to each of the others.

    The arguments are those of `all_reduce`.
    """
    n = _workers(ports, coflows, workers)
    check_flows(coflows * n * (n - 1))
    draws = Draws(seed)
    size = sizes(draws, volumes, mean_size)

    def exchange() -> Flows:
        members, each = sorted(draws.distinct(n, ports)), size(1 / n)
        return [(src, dst, each) for src, dst in permutations(members, 2)]

    batch = batch_of((exchange() for _ in range(coflows)), ports, rate)
    return arriving(iterated(batch, ("exchange",), iterations, compute), draws, load)


def parameter_server(
    *,
    ports: int = 8,
    coflows: int = 30,
    workers: int | None = None,
    servers: int = 1,
    iterations: int | None = None,
    compute: float | None = None,
    seed: int = 0,
    load: float | None = None,
    rate: float = DEFAULT_RATE,
    volumes: Volumes = "shifted",
    mean_size: float = USUAL_MEAN,
) -> Workload:
    """Pairs of coflows: each worker pushes S / k to each of k `servers`, and then pulls as much back.

    With `iterations`, each pair becomes a job, in which a pull waits for its push. An odd `coflows` is then
    rounded up. Without it, releases are fixed: a pull's is when its push would end if it ran alone at `rate`,
    and only the pushes are a batch, or a Poisson process. The other arguments are those of `all_reduce`.
    """
    n = _workers(ports, coflows, workers, check_whole("servers", servers, 1, MAX_PORTS))
    check_flows(coflows * n * servers)
    draws = Draws(seed)
    size = sizes(draws, volumes, mean_size)

    def phases() -> Iterator[Flows]:
        while True:
            members, each = draws.distinct(n + servers, ports), size(1 / servers)
            pairs = list(product(sorted(members[:n]), sorted(members[n:])))
            yield [(worker, server, each) for worker, server in pairs]
            yield [(server, worker, each) for worker, server in pairs]

    batch = batch_of(islice(phases(), coflows + coflows % 2 * bool(iterations)), ports, rate)
    pairs = arriving(iterated(batch, ("push", "pull"), iterations, compute), draws, load, together=2)
    if pairs.jobs:
        return pairs
    release = pairs.release.copy()
    release[1::2] += pairs.isolation[:-1:2]
    RELEASE.check(release.max())
    ids = tuple(f"{('push', 'pull')[index % 2]}{index // 2}" for index in range(coflows))
    return replace(pairs, ids=ids, release=release)


GENERATORS = dict[str, Callable[..., Workload]](
    {
        "mapreduce": mapreduce,
        "wide-narrow": wide_narrow,
        "all-reduce": all_reduce,
        "all-to-all": all_to_all,
        "parameter-server": parameter_server,
        "jobs": jobs,
    }
)
"""Each generator by its name in `cofair generate`. All take `ports`, `seed`, `load` and `rate`."""


def _workers(ports: int, coflows: int, workers: int | None, servers: int = 0) -> int:
    """Checks a training generator's counts, and gives the number of workers in a job."""
    check_whole("ports", ports, 1, MAX_PORTS)
    check_whole("coflows", coflows, 1, MAX_COFLOWS)
    workers = max(2, ports // 2) if workers is None else check_whole("workers", workers, 2, MAX_PORTS)
    if workers + servers > ports:
        job = f"{workers} workers" + f" and {counted(servers, 'server')}" * bool(servers)
        raise InputError(f"a job of {job} needs {workers + servers} ports, and the switch has {ports}")
    return workers
