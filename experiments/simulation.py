"""A workload under several schedulers in the fluid model, as a result."""

from __future__ import annotations

import hashlib
import math
import os
import platform
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np

from ..scheduler import Allocation, Scheduler, Target, get_scheduler, min_job_slowdown, min_slowdown, simulate
from ..scheduler.model.workload import Phi, Workload
from ..scheduler.run.ordering import check_takes_jobs, check_takes_sizes
from ..scheduler.run.own import names_of
from ..scheduler.run.schedule import MAX_CHANGES
from ..workloads import to_document
from ..workloads.declared import count_declared
from .results import SIZE_COUNTS, Result
from .scoring import score_run

# Above this, writing the flows out would take longer than simulating them, and dwarf the result.
EMBEDDED_FLOWS = 20_000
_NO_RATES = "an exact solver gives only the times at which flows end"
_TOO_LONG = f"nothing was sent, or its rates changed over {MAX_CHANGES:,} times: see `cofair convert`"


def fingerprint(workload: Workload) -> str:
    """A SHA-256 of the coflows, jobs, declared sizes and capacities, whatever format the file had."""
    digest = hashlib.sha256(ascii(list(workload.ids)).encode())
    for whole in (workload.offsets, workload.src, workload.dst):
        digest.update(np.ascontiguousarray(whole, dtype="<i8").data)
    for real in (workload.size, workload.release, workload.weight, workload.fabric.capacity):
        digest.update(np.ascontiguousarray(real, dtype="<f8").data)
    if workload.deadline is not None:
        digest.update(np.ascontiguousarray(workload.deadline, dtype="<f8").data)
    if jobs := workload.jobs:
        digest.update(ascii((list(jobs.ids), jobs.job.tolist(), list(map(sorted, jobs.after)))).encode())
        digest.update(np.ascontiguousarray(jobs.compute, dtype="<f8").data)
    if workload.declared is not None:  # NaN has many bit patterns.
        digest.update(b"declared" + np.nan_to_num(workload.declared, nan=-1).astype("<f8").tobytes())
    return digest.hexdigest()


def describe(workload: Workload) -> dict[str, Any]:
    """The settings that identify a workload where it is not embedded."""
    capacity = workload.fabric.capacity
    return {
        "ports": workload.fabric.ports,
        "flows": len(workload.size),
        "rate": float(capacity.max()),
        "equal_links": bool(capacity.min() == capacity.max()),
        "workload_sha256": fingerprint(workload),
        **describe_sizes(workload),
    }


def describe_sizes(workload: Workload) -> dict[str, int]:
    """How many flows declare a wrong size, and how many none. It is empty if every size is exact."""
    if workload.declared is None:
        return {}
    return dict(zip(SIZE_COUNTS, count_declared(workload), strict=True))


def simulate_schedulers(
    workload: Workload,
    schedulers: Sequence[str | Scheduler],
    *,
    phi: Phi = "plain",
    slowdown: Target | str = "min",
    allocation: Allocation = "greedy",
    classes: int | None = None,
    options: Mapping[str, Any] | None = None,
    bound: bool = False,
    embed_workload: bool | None = None,
    on_progress: Callable[[Result], None] | None = None,
    keep_schedule: bool = False,
) -> Result:
    """Hold every scheduler to one target. The workload is embedded if it is small, unless told otherwise.

    With `bound`, the result has the lower bound on the weighted CCT. `on_progress` is given the result so
    far, marked incomplete, before each scheduler starts. With `keep_schedule`, `why` can explain the runs.
    """
    goal, names = Target.parse(slowdown), names_of(schedulers)
    applied: dict[str, Any] = {}
    for name in names:  # A wrong value is refused before anything runs.
        applied |= get_scheduler(name).given_options(options)
        check_takes_jobs(get_scheduler(name), workload)
        check_takes_sizes(get_scheduler(name), workload, options)
    minimum = min_slowdown(workload, phi=phi)
    job_bound = min_job_slowdown(workload, phi=phi) if workload.jobs else None
    target = goal.resolve(minimum if job_bound is None else job_bound)
    if embed_workload is None:
        embed_workload = len(workload.size) <= EMBEDDED_FLOWS
    result = Result(
        backend="simulator",
        complete=False,
        min_slowdown=minimum,
        min_job_slowdown=job_bound,
        target=target if math.isfinite(target) else None,
        tolerance=1e-9,
        runs=[],
        settings={
            "phi": phi,
            "slowdown": str(goal),
            "allocation": allocation,
            "classes": classes,
            "options": applied,
            **describe(workload),
        },
        machine={
            "cofair": version("cofair"),
            "python": platform.python_version(),
            "system": f"{platform.system()} {platform.release()} {platform.machine()}",
            "cpus": os.cpu_count(),
        },
        workload=to_document(workload) if embed_workload else None,
    )
    if bound:
        from ..scheduler.exact import weighted_cct_bound

        result.weighted_cct_bound = weighted_cct_bound(workload)
    for name in names:
        if on_progress:
            on_progress(result)
        outcome = simulate(
            workload,
            name,
            phi=phi,
            slowdown=goal,
            allocation=allocation,
            classes=classes,
            options=options,
            keep_schedule=keep_schedule,
        )
        run = score_run(workload, name, outcome.cct, phi=phi, target=target, tolerance=result.tolerance)
        run.notes = list(outcome.notes)
        if keep_schedule:
            run.keep(outcome.schedule, _NO_RATES if get_scheduler(name).solve else _TOO_LONG)
        if outcome.static_progress is not None:
            for coflow, progress in zip(run.coflows, outcome.static_progress.tolist(), strict=True):
                coflow.static_progress = progress
        result.runs.append(run)
    result.complete = True
    return result
