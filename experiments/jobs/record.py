"""The coflows that real jobs sent, as a workload."""

from __future__ import annotations

from collections.abc import Iterable

from ...scheduler.model.workload import Coflow, Fabric, Flow, Workload
from ...workloads.reading.timeline import Step, in_sequence, workload_of
from .broker import SeenCoflow
from .launch import Outcome


def whole_coflows(outcomes: Iterable[Outcome]) -> dict[str, SeenCoflow]:
    """Those that sent and ended, earliest first. An id is the job's name, a slash and the hook's id."""
    named = ((f"{one.job.name}/{seen.id}", seen) for one in outcomes for seen in one.coflows)
    whole = ((id, seen) for id, seen in named if seen.sizes and seen.is_whole)
    return dict(sorted(whole, key=lambda pair: pair[1].began))


def as_workload(coflows: dict[str, SeenCoflow], fabric: Fabric, origin: float) -> Workload:
    """Releases are the seconds from the Unix time `origin` until each began."""
    return Workload.from_coflows(
        [
            Coflow(id, [Flow(*pair, size) for pair, size in seen.sizes.items()], release=seen.began - origin)
            for id, seen in coflows.items()
        ],
        fabric,
    )


def as_job(outcome: Outcome, fabric: Fabric) -> Workload:
    """The job's whole coflows as its stages, with the time between them as computing.

    Where the hook names no parents, a coflow waits for those on its hosts that had ended when it began.
    """
    name, named, unnamed = outcome.job.name, [], []
    for seen in outcome.coflows:
        step = Step(f"{name}/{seen.id}", name, seen.joined, seen.joined)
        if seen.sizes and seen.is_whole:
            ended = seen.joined + seen.network_share * (max(seen.ended.values()) - seen.joined)
            step = step._replace(ended=ended, flows=[(*pair, size) for pair, size in seen.sizes.items()])
        if seen.after is None:
            unnamed.append(step)
        else:
            named.append(step._replace(after=[f"{name}/{parent}" for parent in seen.after]))
    return workload_of([*in_sequence(unnamed), *named], fabric, lambda message: None, stages=True)
