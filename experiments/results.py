"""The result file: what `compare`, `simulate` and `submit` print and save, and `report` reads."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from ..scheduler.errors import InputError

FORMAT = 1


class Record(BaseModel):
    """Fields added by a later release are kept, so that a result is never saved with less than it had."""

    model_config = ConfigDict(extra="allow", allow_inf_nan=False)


class CoflowResult(Record):
    id: str
    release: float = 0.0
    weight: float = 1.0
    bytes: float | None = None
    cct: float
    isolation: float
    slowdown: float
    # Testbed only. The predictions are the fluid model's, with ideal priorities and with seven classes.
    predicted_cct: float | None = None
    predicted_cct_7_classes: float | None = None
    measured_isolation: float | None = None
    static_progress: float | None = None  # simulator only: P_j


class Summary(Record):
    avg_cct: float
    weighted_cct: float | None = None
    max_slowdown: float
    violations: int
    strict_violations: int | None = None  # with no tolerance
    stretch_index: float
    jain: float
    # Testbed only: |cct - predicted_cct| / predicted_cct over the coflows.
    median_error: float | None = None
    p95_error: float | None = None
    max_error: float | None = None
    predicted_avg_cct: float | None = None
    predicted_max_slowdown: float | None = None
    predicted_max_slowdown_7_classes: float | None = None


class Check(Record):
    """One piece of evidence for a verdict. `cause` and `remedy` are set where it failed.

    A check that could not be made has no `value`, and is not `ok`.
    """

    name: str
    value: float | None = None
    limit: float
    unit: str
    ok: bool
    cause: str | None = None
    remedy: str | None = None


class PortUse(Record):
    """`ingress[port][k]` is the share of that link's capacity used in the interval ending at `times[k]`."""

    times: list[float]
    ingress: list[list[float]]
    egress: list[list[float]]


class Transport(Record):
    """The transport of a measured run, and what it suffered.

    `tcp` and `buffer` are as in `SwitchSpec`, and `remedies` names those that the jobs used. `drops` are the
    packets that a full queue refused. `retransmissions` and `timeouts` are the senders' own counts.
    `idle_share` is the share of the time that unfinished flows spent with both their links idle.
    """

    tcp: str
    buffer: int | None = None
    remedies: list[str] = []
    drops: int
    retransmissions: int
    timeouts: int
    idle_share: float | None = None


class JobResult(Record):
    """One real job in one run of a mix. The figures of its coflows are absent if it had none.

    `seconds` run from the start of its command to its exit. `overlap` is the share of its coflows that were
    live at some time together with another job's. `wire_bytes` is the payload that the switch delivered to
    it, and `scheduled_bytes` the part of that which a coflow's rule took. `output` is its last lines.
    """

    name: str
    seconds: float
    seconds_alone: float
    coflows: int = 0
    median_cct: float | None = None
    median_cct_alone: float | None = None
    median_slowdown: float | None = None
    max_slowdown: float | None = None
    overlap: float | None = None
    registered_bytes: int = 0
    scheduled_bytes: int | None = None
    wire_bytes: int | None = None
    output: list[str] = []
    output_alone: list[str] = []


class Run(Record):
    scheduler: str
    repeat: int = 0
    trusted: bool = True
    summary: Summary
    coflows: list[CoflowResult]
    evidence: list[Check] = []
    port_use: PortUse | None = None
    transport: Transport | None = None
    notes: list[str] = []
    jobs: list[JobResult] = []  # only in a mix


class Result(Record):
    """The runs of one workload, all measured (`backend` is `testbed`) or all simulated.

    Each of `runs` is one scheduler's run, with its `summary` and its `coflows`. The fields are those of the
    result file.
    """

    format: int = FORMAT
    backend: Literal["testbed", "simulator"]
    complete: bool = True
    min_slowdown: float
    target: float | None  # None is no target
    tolerance: float = 0.0  # a violation is a slowdown above target * (1 + tolerance)
    runs: list[Run]
    settings: dict[str, Any] = {}
    machine: dict[str, Any] = {}
    workload: dict[str, Any] | None = None
    weighted_cct_bound: float | None = None  # no schedule has less

    @property
    def trusted(self) -> bool:
        """Whether every run is trusted."""
        return all(run.trusted for run in self.runs)

    @property
    def is_mix(self) -> bool:
        """Whether it is of real jobs. Isolation times are then measured, and `min_slowdown` is no bound."""
        return any(run.jobs for run in self.runs)

    def to_json(self) -> str:
        """The text of a result file, which `load_result` reads."""
        document = self.model_dump(exclude_none=True)
        document["target"] = self.target
        for run in document["runs"]:
            if not run["jobs"]:
                del run["jobs"]
            for check in run["evidence"]:
                check.setdefault("value", None)
        return json.dumps(document, allow_nan=False)


def load_result(path: str | Path) -> Result:
    """The result in a file that `--out` saved. Any other file raises `InputError`."""
    try:
        document = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not JSON: {error}") from None
    if not isinstance(document, dict) or "runs" not in document or "format" not in document:
        raise InputError(f"{path} is not a result: save one with `cofair compare --out FILE.json`")
    if document["format"] != FORMAT:
        raise InputError(f"{path} has result format {document['format']!r}; this cofair reads {FORMAT}")
    try:
        return Result.model_validate(document)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{path}: {'.'.join(map(str, first['loc']))}: {first['msg']}") from None
