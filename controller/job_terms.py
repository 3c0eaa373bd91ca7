"""From a job's graph to what each of its stages tells the controller."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..scheduler.model.backlog import JobTerms
from ..scheduler.model.workload import Coflow, Fabric, Flow, Workload
from ..scheduler.support.errors import InputError
from .schema.replies import Job
from .schema.text import quoted

_UNKNOWN_BYTES = 1.0  # a flow with no size, in its job's terms: the controller adds what it believes


def terms_of(workload: Workload, origin: float) -> list[Job]:
    """For each coflow of a workload whose time 0 is the Unix time `origin`. Without jobs there are none.

    They rest on the declared sizes alone.
    """
    if workload.declared is not None:
        workload = replace(workload, size=np.nan_to_num(workload.declared, nan=_UNKNOWN_BYTES), declared=None)
    if not (workload.jobs and (terms := JobTerms.from_workload(workload, phi="volume"))):
        return []
    rows = zip(*(column.tolist() for column in terms), strict=True)
    return [
        Job(workload.jobs.ids[job], origin + arrival, isolation, size, stages, tail)
        for job, arrival, isolation, size, stages, tail in rows
    ]


def workload_of(job: str, stages: Sequence[Mapping[str, Any]], fabric: Fabric) -> Workload:
    """The stages that `Client.register_job` takes, as a job that arrives at time 0."""
    numbers: dict[object, int] = {name: n for n, name in enumerate(fabric.names or ())}
    numbers |= {n: n for n in range(fabric.ports)}

    def port(name: object) -> int:
        if name not in numbers:
            raise InputError(
                f"job {quoted(job)} uses the port {quoted(name)}, which the fabric does not have"
            )
        return numbers[name]

    def coflow(stage: Mapping[str, Any]) -> Coflow:
        flows = [
            Flow(
                port(flow["src"]), port(flow["dst"]), _UNKNOWN_BYTES if flow["size"] is None else flow["size"]
            )
            for flow in stage["flows"]
        ]
        return Coflow(
            stage["id"], flows, job=job, after=stage.get("after", ()), compute=stage.get("compute", 0)
        )

    try:
        return Workload.from_coflows(map(coflow, stages), fabric)
    except KeyError as error:
        raise InputError(f"a stage or a flow of job {quoted(job)} lacks the field {error}") from None
