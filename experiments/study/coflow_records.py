"""Every coflow and job of a run, packed for the checkpoint: a study may have millions."""

from __future__ import annotations

import base64
import json
import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...scheduler.model.workload import Workload
from ...scheduler.support.arrays import Floats
from ..results import CoflowResult, JobTime, Run

FIELDS = ("flows", "bytes", "weight", "release", "isolation", "cct", "slowdown")
OF_A_MEASUREMENT = ("predicted_cct",)
OF_DEADLINES = ("deadline", "in_time", "rejected")
OF_DECLARED_SIZES = ("declared_bytes",)
JOB_FIELDS = ("stages", "release", "isolation", "jct", "slowdown")
OF_A_MEASURED_JOB = ("predicted_jct",)
_TIMES = ("release", "isolation", "cct", "predicted_cct", "deadline", "jct", "predicted_jct")


def pack(workload: Workload, run: Run, time_scale: float) -> dict[str, Any]:
    """Times are in the workload's own seconds. A figure that a coflow lacks is NaN."""
    flows = dict(zip(workload.ids, np.diff(workload.offsets).tolist(), strict=True))
    packed = _packed(
        run.coflows, flows, FIELDS, OF_A_MEASUREMENT + OF_DEADLINES + OF_DECLARED_SIZES, time_scale
    )
    if run.job_times:
        packed["jobs"] = _squeezed(json.dumps([coflow.job for coflow in run.coflows]).encode())
    return packed


def pack_jobs(run: Run, time_scale: float) -> dict[str, Any]:
    stages = Counter(str(coflow.job) for coflow in run.coflows)
    return _packed(run.job_times, stages, JOB_FIELDS, OF_A_MEASURED_JOB, time_scale)


def _packed(
    rows: Sequence[CoflowResult | JobTime],
    parts: Mapping[str, int],
    fields: tuple[str, ...],
    optional: tuple[str, ...],
    time_scale: float,
) -> dict[str, Any]:
    """The first of `fields` counts a row's `parts`, which are by its id."""
    columns = {fields[0]: np.array([parts[row.id] for row in rows], dtype="<f8")}
    for name in fields[1:] + optional:
        values = [getattr(row, name) for row in rows]
        if name in fields or any(value is not None for value in values):
            columns[name] = np.array(values, dtype="<f8") / (time_scale if name in _TIMES else 1)
    return {
        "ids": _squeezed(json.dumps([row.id for row in rows]).encode()),
        "fields": " ".join(columns),
        "values": _squeezed(np.array(list(columns.values()), dtype="<f8").tobytes()),
    }


def ids(packed: Mapping[str, Any]) -> list[str]:
    return json.loads(_restored(packed["ids"]))


def columns(packed: Mapping[str, Any]) -> dict[str, Floats]:
    names = packed["fields"].split()
    return dict(
        zip(names, np.frombuffer(_restored(packed["values"]), "<f8").reshape(len(names), -1), strict=True)
    )


def job_of_each(packed: Mapping[str, Any]) -> list[str]:
    """By coflow, the id of its job. Where there are no jobs, each coflow is one."""
    return json.loads(_restored(packed.get("jobs", packed["ids"])))


def jobs(record: Mapping[str, Any]) -> tuple[list[str], dict[str, Floats]]:
    """The ids and the columns of a run's jobs. Where there are none, each coflow is one."""
    if "job_times" in record:
        return ids(record["job_times"]), columns(record["job_times"])
    found = {name.replace("cct", "jct"): column for name, column in columns(record["coflows"]).items()}
    return ids(record["coflows"]), found | {"stages": np.ones(len(found["jct"]))}


def _squeezed(content: bytes) -> str:
    return base64.b64encode(zlib.compress(content, 1)).decode()


def _restored(text: str) -> bytes:
    return zlib.decompress(base64.b64decode(text))
