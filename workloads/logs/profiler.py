"""Traces from PyTorch's profiler, one for each rank. A rank is a port, and a collective is a coflow."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise

from ...scheduler.model.workload import Fabric, Workload
from ...scheduler.support.errors import InputError
from ...scheduler.support.units import format_size, quoted
from ..reading.limits import MAX_FLOWS, check_count
from ..reading.source import Content, naming
from ..reading.text import Warn, counted
from ..reading.timeline import Step, in_sequence, workload_of
from .profiler_events import NO_GROUP, Part, Trace

Flows = list[tuple[int, int, float]]
Collective = dict[int, Part]  # by rank, for those that have a trace

JOB = "training"


def read_profiler(files: Iterable[tuple[str, Content]], warn: Warn, *, stages: bool) -> Workload:
    traces = _traces(files, warn)
    world = next(iter(traces.values())).world
    unread: Counter[str] = Counter()
    for trace in traces.values():
        unread |= trace.unread
    if NO_GROUP in unread:  # A rank knows only of the groups that it is in.
        for trace in traces.values():
            trace.parts = [part for part in trace.parts if part.backend != "gloo"]
    steps, total = [], 0
    numbers: Counter[str] = Counter()
    for collective in sorted(
        _collectives(traces), key=lambda parts: max(one.began for one in parts.values())
    ):
        parts = list(collective.values())
        first = parts[0]
        if first.kind == "scatter" and first.ranks[first.root] not in collective:
            unread["no trace of their root"] += 1
            continue
        n = len(first.ranks)
        total = check_count(total + n * (n - 1 if first.kind == "all_to_all" else 1), MAX_FLOWS, "flows")
        if flows := _flows(collective):
            numbers[first.group] += 1
            id = f"{numbers[first.group]}-{first.kind}" + f"-group-{first.group}" * (first.group != "0")
            # Until the last rank has joined, the others wait for its computing, and not for the network.
            steps.append(
                Step(id, JOB, max(one.began for one in parts), max(one.ended for one in parts), flows)
            )

    losses = [f"{counted(count, 'event')} with {lack}" for lack, count in unread.items()]
    if not steps:
        raise InputError(
            f"no collective can be read, as there are {'; and '.join(losses[:2])}"
            if losses
            else "the trace has no collective on gloo or NCCL that sends anything"
        )
    for loss in losses:
        warn(f"left out {loss}")
    if len(traces) < world:
        warn(
            f"there are traces of {len(traces)} of {world} ranks. The others are taken to do the same, and "
            "groups with no traced rank are missing: give a folder with a trace of each"
        )
    warn(
        "the profiler logs no flows, so each rank is taken to have a port of its own, and each collective to "
        "follow its usual ring or tree" + " and to wait for those that had ended when it began" * stages
    )
    return workload_of([*in_sequence(steps)], Fabric.uniform(world), warn, stages=stages, per_second=1e9)


def _traces(files: Iterable[tuple[str, Content]], warn: Warn) -> dict[int, Trace]:
    traces: dict[int, Trace] = {}
    names: dict[int, str] = {}
    for name, content in files:
        with naming(name, warn) as warn_with_name:
            trace = Trace(content.text(warn_with_name))
        for rank, other in traces.items():
            if rank == trace.rank or other.world != trace.world:
                raise InputError(
                    f"{quoted(names[rank])} is of rank {rank} of {other.world}, and {quoted(name)} of rank "
                    f"{trace.rank} of {trace.world}: give a folder with one trace of each rank, from one run"
                )
        traces[trace.rank], names[trace.rank] = trace, name
    return traces


def _collectives(traces: dict[int, Trace]) -> Iterator[Collective]:
    """Ranks are matched by counting like collectives, since two that overlap may start in either order."""
    alike: dict[Part, dict[int, list[Part]]] = defaultdict(lambda: defaultdict(list))
    for rank, trace in traces.items():
        for part in trace.parts:
            size = 0 if part.kind in ("scatter", "all_to_all") else part.size
            alike[part._replace(size=size, splits=(), began=0, ended=0)][rank].append(part)
    for like, parts in alike.items():
        ranks = [rank for rank in like.ranks if rank in traces]
        for one, other in pairwise(ranks):
            if len(parts[one]) != len(parts[other]):
                of = f" of {format_size(like.size)}" * bool(like.size)
                raise InputError(
                    f"rank {one} has {counted(len(parts[one]), like.kind)}{of}, and rank {other} has "
                    f"{len(parts[other])}: profile the same steps on every rank, or give one rank's trace"
                )
        for together in zip(*(parts[rank] for rank in ranks), strict=True):
            yield dict(zip(ranks, together, strict=True))


def _flows(collective: Collective) -> Flows:
    parts = list(collective.values())
    first, ranks = parts[0], parts[0].ranks
    if first.kind == "all_to_all":
        untraced = first._replace(size=sum(part.size for part in parts) // len(parts), splits=())
        flows = [flow for src, rank in enumerate(ranks) for flow in _row(src, collective.get(rank, untraced))]
    else:
        flows = pattern(first.backend, first.kind, len(ranks), max(part.size for part in parts), first.root)
    sizes: dict[tuple[int, int], float] = defaultdict(float)
    for src, dst, size in flows:
        sizes[ranks[src], ranks[dst]] += size
    return [(src, dst, round(size)) for (src, dst), size in sizes.items() if src != dst and round(size)]


def _row(src: int, part: Part) -> Flows:
    splits = part.splits or [1] * len(part.ranks)
    total = sum(splits)
    return [(src, dst, part.size * split / total) for dst, split in enumerate(splits) if split]


def pattern(backend: str, kind: str, n: int, size: float, root: int) -> Flows:
    """The flows between ranks 0 to `n` - 1 of a group, where `size` is one rank's input.

    gloo's are those that the torch hook registers. NCCL is taken to use a ring in the order of the ranks.
    """

    def ring(step: int, each: float) -> Flows:
        return [(rank, (rank + step) % n, each) for rank in range(n)]

    def to_root(each: float) -> Flows:
        return [(rank, root, each) for rank in range(n)]

    match backend, kind:
        case _, "all_reduce":
            return ring(-1 if backend == "gloo" else 1, 2 * size * (n - 1) / n)
        case _, "all_gather":
            return ring(1, size * (n - 1))
        case _, "reduce_scatter":
            return ring(1, size * (n - 1) / n)
        case _, "gather":
            return to_root(size)
        case _, "scatter":
            return [(root, rank, size / n) for rank in range(n)]
        case "gloo", "reduce":
            return ring(-1, size * (n - 1) / n) + to_root(size / n)
        case "gloo", _:  # a binomial tree
            return [((k - (1 << k.bit_length() - 1) + root) % n, (k + root) % n, size) for k in range(1, n)]
        case _:  # a chain that ends at the root, or starts there
            return [flow for flow in ring(1, size) if flow[kind == "broadcast"] != root]
