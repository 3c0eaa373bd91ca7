"""Training jobs that send the same coflows again and again, each when the one before it has ended."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

from ..scheduler.model.workload import Workload
from ..scheduler.support.errors import InputError
from .batches import check_flows
from .draws import check_whole
from .job_graphs import COMPUTE as RATIO
from .reading.limits import COMPUTE, MAX_COFLOWS, check_count

USUAL_RATIO = 0.3


def iterated(batch: Workload, phases: Sequence[str], iterations: int | None, ratio: float | None) -> Workload:
    """Each run of coflows in `batch`, one for each of `phases`, as a job. Without `iterations`, the batch.

    Between iterations a job computes for `ratio` times as long as one takes alone.
    """
    if iterations is None:
        if ratio is not None:
            raise InputError("compute is the time between iterations, so it needs iterations too")
        return batch
    iterations = check_whole("iterations", iterations, 1, MAX_COFLOWS)
    check_count(len(batch) * iterations, MAX_COFLOWS, "coflows")
    check_flows(len(batch.size) * iterations)
    ratio = USUAL_RATIO if ratio is None else RATIO.check(ratio)
    stages = []
    for number, first in enumerate(range(0, len(batch), len(phases))):
        job, rows = f"j{number}", range(first, first + len(phases))
        pause = COMPUTE.check(float(f"{ratio * batch.isolation[rows].sum():.7g}"))
        coflows = dict(zip(phases, map(batch.coflow, rows), strict=True))
        after: tuple[str, ...] = ()
        for iteration, phase in product(range(iterations), phases):
            compute = pause if iteration and phase == phases[0] else 0.0
            id = f"{job}/{phase}{iteration}"
            stages.append(replace(coflows[phase], id=id, job=job, after=after, compute=compute))
            after = (id,)
    return Workload.from_coflows(stages, batch.fabric)
