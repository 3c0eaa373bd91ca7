"""Every coflow of a run, packed for the checkpoint: a study may have millions."""

from __future__ import annotations

import base64
import json
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...scheduler.model.workload import Workload
from ...scheduler.support.arrays import Floats
from ..results import Run

FIELDS = ("flows", "bytes", "weight", "release", "isolation", "cct", "slowdown")
OF_A_MEASUREMENT = ("predicted_cct",)
OF_DEADLINES = ("deadline", "in_time", "rejected")
_TIMES = ("release", "isolation", "cct", "predicted_cct", "deadline")


def pack(workload: Workload, run: Run, time_scale: float) -> dict[str, Any]:
    """Times are in the workload's own seconds. A figure that a coflow lacks is NaN."""
    flows = dict(zip(workload.ids, np.diff(workload.offsets).tolist(), strict=True))
    columns = {"flows": np.array([flows[coflow.id] for coflow in run.coflows], dtype="<f8")}
    for name in FIELDS[1:] + OF_A_MEASUREMENT + OF_DEADLINES:
        values = [getattr(coflow, name) for coflow in run.coflows]
        if name in FIELDS or any(value is not None for value in values):
            columns[name] = np.array(values, dtype="<f8") / (time_scale if name in _TIMES else 1)
    return {
        "ids": _squeezed(json.dumps([coflow.id for coflow in run.coflows]).encode()),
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


def _squeezed(content: bytes) -> str:
    return base64.b64encode(zlib.compress(content, 1)).decode()


def _restored(text: str) -> bytes:
    return zlib.decompress(base64.b64decode(text))
