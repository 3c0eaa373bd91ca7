"""From a record of what ran when, to coflows at their recorded times or to jobs of stages."""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from ...scheduler.model.workload import Fabric, Workload
from .draft import Draft
from .limits import COMPUTE, RELEASE, SIZE
from .text import Warn


class Step(NamedTuple):
    """A part of a job. Its `flows` ran from `began` until `ended`. With no flows, it only computed."""

    id: str
    job: str
    began: float
    ended: float
    flows: Sequence[tuple[Any, Any, float]] = ()
    after: Sequence[str] = ()


def workload_of(
    steps: Sequence[Step],
    fabric: Fabric,
    warn: Warn,
    *,
    stages: bool,
    per_second: float = 1,
    port: Callable[[Any], int] = int,
) -> Workload:
    """The steps that have flows, earliest first. Each of `steps` must follow those that it comes after.

    With `stages`, a job arrives with its first step, and all the time between the flows of a coflow's parents
    and its own is computing. So if each coflow takes as long as it did, each is released when it was.
    """

    def seconds(start: float, end: float) -> float:
        return round(max(end - start, 0) / per_second, 9)

    arrival: dict[str, float] = {}
    parents: dict[str, list[Step]] = {}  # the nearest that have flows
    passed_on: dict[str, list[Step]] = {}
    for step in steps:
        arrival[step.job] = min(step.began, arrival.get(step.job, step.began))
        parents[step.id] = list({one.id: one for id in step.after for one in passed_on[id]}.values())
        passed_on[step.id] = [step] if step.flows else parents[step.id]

    coflows = sorted((step for step in steps if step.flows), key=lambda step: step.began)
    releases = [arrival[step.job] if stages else step.began for step in coflows]
    draft, origin = Draft(), min(releases, default=0)
    for step, release in zip(coflows, releases, strict=True):
        coflow = draft.add_coflow(step.id, RELEASE.check(seconds(origin, release)))
        if stages:
            ready = max((parent.ended for parent in parents[step.id]), default=release)
            after = [parent.id for parent in sorted(parents[step.id], key=lambda parent: parent.began)]
            draft.set_stage(coflow, step.job, after, COMPUTE.check(seconds(ready, step.began)))
        for src, dst, size in step.flows:
            draft.add_flow(coflow, port(src), port(dst), SIZE.check(size))
    return draft.finish(fabric, warn)


def in_sequence(steps: Iterable[Step]) -> Iterator[Step]:
    """Earliest first, each after those on its hosts that had ended when it began.

    So steps that overlapped do not wait for each other, and whatever follows them waits for them all.
    """
    last_ended: dict[Any, set[str]] = defaultdict(set)  # by host, less those that another of them waited for
    running: list[tuple[float, str, set[Any], set[str]]] = []
    for step in sorted(steps, key=lambda step: step.began):
        while running and running[0][0] <= step.began:
            _, id, hosts, after = heapq.heappop(running)
            for host in hosts:
                last_ended[host] = last_ended[host] - after | {id}
        hosts = {host for flow in step.flows for host in flow[:2]}
        after = set().union(*(last_ended[host] for host in hosts))
        heapq.heappush(running, (step.ended, step.id, hosts, after))
        yield step._replace(after=sorted(after))
