"""The result file: what `compare`, `simulate` and `submit` print and save, and `report` reads."""

from __future__ import annotations

import json
import math
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, Literal

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from ..scheduler.run.schedule import Schedule
from ..scheduler.support.errors import InputError
from .kept_schedule import KeptSchedule

if TYPE_CHECKING:
    import pandas

FORMAT = 1
FORMAT_WITH_DEADLINES = 2  # in which a rejected coflow has no CCT, and its run no average
FORMAT_WITH_UNKNOWNS = 3  # in which a mix has no minimum and no violations, and a count may be unknown
FORMAT_WITH_JOBS = 4  # in which coflows are stages, and the target and the violations are their jobs'
# The settings that count the flows whose declared size was not the true one. They take that format too.
SIZE_COUNTS = ("wrong_sizes", "unknown_sizes")
# The fields that only a result with deadlines has.
DEADLINE_FIGURES = ("in_time_share", "weighted_in_time_share", "predicted_in_time_share", "rejected")
# The same for jobs.
JOB_FIGURES = (
    *("avg_jct", "max_job_slowdown", "median_jct_error"),
    *("predicted_avg_jct", "predicted_max_job_slowdown", "predicted_max_job_slowdown_7_classes"),
)
TRANSPORT_COUNTS = ("drops", "retransmissions", "timeouts")
_SUMMARY_NULLS = ("avg_cct", "max_slowdown", "stretch_index", "violations")
CheckKind = Literal["machine", "timing", "meddling", "input", "other"]


class Record(BaseModel):
    """Fields added by a later release are kept, so that a result is never saved with less than it had."""

    model_config = ConfigDict(extra="allow", allow_inf_nan=False)


class CoflowResult(Record):
    """A coflow that was `rejected` sent nothing, and has no `cct` and no `slowdown`."""

    id: str
    release: float = 0.0
    weight: float = 1.0
    bytes: float | None = None
    cct: float | None
    isolation: float
    slowdown: float | None
    # Testbed only. The predictions are the fluid model's, with ideal priorities and with seven classes.
    predicted_cct: float | None = None
    predicted_cct_7_classes: float | None = None
    measured_isolation: float | None = None
    static_progress: float | None = None  # simulator only: P_j
    declared_bytes: float | None = None  # only where some sizes were not exact, and this coflow's were known
    # Only for a coflow with a deadline.
    deadline: float | None = None
    in_time: bool | None = None
    rejected: bool | None = None
    # Only for a stage of a job. It was released `compute` after the last of the coflows in `after` had ended.
    job: str | None = None
    after: list[str] | None = None
    compute: float | None = None

    @property
    def end(self) -> float:
        return math.inf if self.cct is None else self.release + self.cct

    @property
    def slowdown_or_inf(self) -> float:
        return math.inf if self.slowdown is None else self.slowdown

    @model_validator(mode="after")
    def _ends_unless_rejected(self) -> CoflowResult:
        if not (self.cct is None) == (self.slowdown is None) == bool(self.rejected):
            raise ValueError("a coflow has a cct and a slowdown unless it was rejected")
        return self


class JobTime(Record):
    """One job of stages in one run. `jct` runs from `release`, its arrival, to the end of its last stage."""

    id: str
    release: float
    jct: float
    isolation: float
    slowdown: float
    predicted_jct: float | None = None  # testbed only


class Summary(Record):
    """A run that rejected a coflow has no figure that needs every CCT. None is taken over the rest alone.

    With jobs the target is theirs, so `violations`, `strict_violations` and `stretch_index` count jobs.
    """

    avg_cct: float | None
    weighted_cct: float | None = None
    max_slowdown: float | None
    violations: int | None  # a mix has no target to violate
    strict_violations: int | None = None  # with no tolerance
    stretch_index: float | None
    jain: float
    # Testbed only: |cct - predicted_cct| / predicted_cct over the coflows.
    median_error: float | None = None
    p95_error: float | None = None
    max_error: float | None = None
    predicted_avg_cct: float | None = None
    predicted_max_slowdown: float | None = None
    predicted_max_slowdown_7_classes: float | None = None
    # Only with deadlines. The shares are of the coflows that have one, and a rejected coflow is not in time.
    in_time_share: float | None = None
    weighted_in_time_share: float | None = None
    predicted_in_time_share: float | None = None
    rejected: int | None = None
    # Only with jobs, and the last four only on the testbed.
    avg_jct: float | None = None
    max_job_slowdown: float | None = None
    median_jct_error: float | None = None
    predicted_avg_jct: float | None = None
    predicted_max_job_slowdown: float | None = None
    predicted_max_job_slowdown_7_classes: float | None = None

    @model_validator(mode="after")
    def _has_averages_unless_it_rejected(self) -> Summary:
        if not (self.avg_cct is None) == (self.max_slowdown is None) == bool(self.rejected):
            raise ValueError("a run has an avg_cct and a max_slowdown unless it rejected a coflow")
        return self


class Check(Record):
    """One piece of evidence for a verdict. `cause`, `remedy` and `kind` are set where it failed.

    A check that could not be made has no `value`, and is not `ok`. The `kind` of a failure is `machine`
    or `timing`, which another attempt may escape, or `meddling`, `input` or `other`.
    """

    name: str
    value: float | None = None
    limit: float
    unit: str
    ok: bool
    cause: str | None = None
    remedy: str | None = None
    kind: str | None = None


class Skipped(Record):
    """A check that does not apply to a run."""

    name: str
    why: str


class SetAside(Record):
    """An attempt that was disturbed, and was tried again. `evidence` holds the checks that it failed.

    One of a job's runs alone has that job's name as `alone`, and its `seconds` in place of a `summary`.
    """

    cause: str
    summary: Summary | None = None
    evidence: list[Check] = []
    alone: str | None = None
    seconds: float | None = None


class PortUse(Record):
    """`ingress[port][k]` is the share of that link's capacity used in the interval ending at `times[k]`."""

    times: list[float]
    ingress: list[list[float]]
    egress: list[list[float]]


class Transport(Record):
    """The transport of a measured run, and what it suffered.

    `tcp` and `buffer` are as in `SwitchSpec`, and `remedies` names those that the jobs used. `drops` are the
    packets that a full queue refused. `retransmissions` and `timeouts` are the senders' own counts.
    `idle_share` is the share of the time that unfinished flows spent with both their links idle. A count
    is None if its counters were reset during the run.
    """

    tcp: str
    buffer: int | None = None
    remedies: list[str] = []
    drops: int | None
    retransmissions: int | None
    timeouts: int | None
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
    job_times: list[JobTime] = []  # only where the coflows are stages of jobs
    evidence: list[Check] = []
    port_use: PortUse | None = None
    transport: Transport | None = None
    notes: list[str] = []
    jobs: list[JobResult] = []  # only in a mix
    skipped: list[Skipped] = []
    set_aside: list[SetAside] = []
    schedule: KeptSchedule | None = None
    why_no_schedule: str | None = None  # where one was asked for

    @model_validator(mode="after")
    def _schedule_is_of_its_coflows(self) -> Run:
        sent = (
            {j for j, coflow in enumerate(self.coflows) if coflow.cct is not None} if self.schedule else set()
        )
        if self.schedule and not sent <= set(self.schedule.coflow) <= set(range(len(self.coflows))):
            raise ValueError("its schedule is not of its coflows")
        return self

    @model_validator(mode="after")
    def _stages_are_of_its_jobs(self) -> Run:
        if not self.job_times:
            return self
        if {coflow.job for coflow in self.coflows} != {job.id for job in self.job_times}:
            raise ValueError("its coflows are not the stages of its jobs")
        ended = {coflow.id for coflow in self.coflows if coflow.cct is not None}
        if not all(ended.issuperset([coflow.id, *(coflow.after or ())]) for coflow in self.coflows):
            raise ValueError("a stage has no CCT, or comes after one that the run does not have")
        if self.summary.avg_jct is None or self.summary.max_job_slowdown is None:
            raise ValueError("a run with jobs has an avg_jct and a max_job_slowdown")
        return self

    def keep(self, schedule: Schedule | None, otherwise: str) -> None:
        """Hold a schedule, or the reason that there is none."""
        self.schedule = KeptSchedule.of(schedule) if schedule else None
        self.why_no_schedule = None if schedule else otherwise


class Result(Record):
    """The runs of one workload, all measured (`backend` is `testbed`) or all simulated.

    Each of `runs` is one scheduler's run, with its `summary` and its `coflows`. The fields are those of the
    result file. With jobs, `target` is for the jobs' slowdowns, and `min_job_slowdown` is its lower bound.
    """

    format: int = FORMAT
    backend: Literal["testbed", "simulator"]
    complete: bool = True
    min_slowdown: float | None  # a mix has none
    target: float | None  # None is no target
    tolerance: float = 0.0  # a violation is a slowdown above target * (1 + tolerance)
    runs: list[Run]
    settings: dict[str, Any] = {}
    machine: dict[str, Any] = {}
    workload: dict[str, Any] | None = None
    weighted_cct_bound: float | None = None  # no schedule has less
    min_job_slowdown: float | None = None  # only with jobs

    @property
    def trusted(self) -> bool:
        """Whether every run is trusted."""
        return all(run.trusted for run in self.runs)

    @property
    def is_mix(self) -> bool:
        """Whether it is of real jobs. Isolation times are then measured, and there is no minimum."""
        return any(run.jobs for run in self.runs)

    @property
    def has_jobs(self) -> bool:
        """Whether the coflows are stages of jobs, whose figures are in each run's `job_times`."""
        return self.min_job_slowdown is not None

    @model_validator(mode="after")
    def _all_runs_have_jobs_or_none(self) -> Result:
        if any(bool(run.job_times) != self.has_jobs for run in self.runs):
            raise ValueError("a result has a min_job_slowdown if its runs have job_times, and only then")
        return self

    @property
    def has_deadlines(self) -> bool:
        """Whether any coflow has a deadline of its own."""
        return any(run.summary.in_time_share is not None for run in self.runs)

    @property
    def has_declared_sizes(self) -> bool:
        """Whether any size that the schedulers were told was wrong or unknown."""
        return any(self.settings.get(name) for name in SIZE_COUNTS)

    def to_frame(self, table: str = "summary") -> pandas.DataFrame:
        """The table `summary`, `runs`, `coflows`, `jobs` or `evidence` of `cofair report --export`.

        With jobs of stages there is also `job_times`. It needs pandas.
        """
        return _report().result_frame(self, table)

    def _repr_html_(self) -> str:
        return _report().fragment(self)

    def to_json(self) -> str:
        """The text of a result file, which `load_result` reads."""
        document = self.model_dump(exclude_none=True)
        document |= {"format": self._lowest_format, "min_slowdown": self.min_slowdown, "target": self.target}
        for run in document["runs"]:  # Unknowns are null, so that a script meets no missing field.
            for attempt in (run, *run["set_aside"]):
                for key in _SUMMARY_NULLS if "summary" in attempt else ():
                    attempt["summary"].setdefault(key, None)
                if attempt.get("summary", {}).get("rejected"):
                    attempt["summary"].setdefault("weighted_cct", None)
                for check in attempt["evidence"]:
                    check.setdefault("value", None)
            for coflow in run["coflows"] if run["summary"].get("rejected") else ():
                coflow |= {"cct": None, "slowdown": None} if coflow.get("rejected") else {}
            for key in TRANSPORT_COUNTS if "transport" in run else ():
                run["transport"].setdefault(key, None)
            for key in (
                "jobs",
                "job_times",
                *(() if self.backend == "testbed" else ("skipped", "set_aside")),
            ):
                if not run[key]:
                    del run[key]
        return json.dumps(document, allow_nan=False)

    @property
    def _lowest_format(self) -> int:
        """The oldest that holds this result, so that as many releases as possible can read it."""
        if self.has_jobs or self.has_declared_sizes:
            return FORMAT_WITH_JOBS
        counts = [getattr(run.transport, key, 0) for run in self.runs for key in TRANSPORT_COUNTS]
        if self.min_slowdown is None or None in counts:
            return FORMAT_WITH_UNKNOWNS
        return FORMAT_WITH_DEADLINES if self.has_deadlines else self.format


def _report() -> ModuleType:
    """The report is built on this module, so it is found only when a notebook asks."""
    return import_module(".report.page", __package__)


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
    if document["format"] not in (FORMAT, FORMAT_WITH_DEADLINES, FORMAT_WITH_UNKNOWNS, FORMAT_WITH_JOBS):
        known = f"{FORMAT} to {FORMAT_WITH_JOBS}"
        raise InputError(f"{path} has result format {document['format']!r}; this cofair reads {known}")
    try:
        return Result.model_validate(document)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{path}: {'.'.join(map(str, first['loc'])) or 'runs'}: {first['msg']}") from None
