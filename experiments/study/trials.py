"""One task of a study: a workload under some schedulers, and a record of each run."""

from __future__ import annotations

import errno
import hashlib
import json
import socket
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...scheduler import get_scheduler
from ...scheduler.model.workload import Workload
from ...scheduler.support.errors import CofairError, RunError
from ...workloads import GENERATORS, with_deadlines, with_declared_sizes
from ..results import Result, Run
from ..simulation import describe_sizes, fingerprint, simulate_schedulers
from ..tasks.interface import Records
from . import coflow_records
from .design import DECLARED_SETTINGS
from .plugin_code import is_here, released_code


def content_hash(workload: Workload) -> str:
    """The same for two workloads that differ only in the names of their coflows and jobs."""
    jobs = workload.jobs and replace(workload.jobs, ids=tuple(map(str, range(len(workload.jobs)))))
    return fingerprint(replace(workload, ids=tuple(map(str, range(len(workload)))), jobs=jobs))


@dataclass(frozen=True)
class Drawn:
    """A workload that the worker generates."""

    generator: str
    arguments: Mapping[str, Any]

    @property
    def identity(self) -> str:
        return json.dumps([self.generator, self.arguments], sort_keys=True)

    @property
    def workload(self) -> Workload:
        arguments = dict(self.arguments)
        multiples, seed = arguments.pop("deadlines", "none"), arguments.get("seed", 0)
        declared = {name: arguments.pop(name) for name in DECLARED_SETTINGS if name in arguments}
        workload = with_deadlines(GENERATORS[self.generator](**arguments), multiples, seed=seed)
        return with_declared_sizes(workload, **declared, seed=seed)


@dataclass(frozen=True)
class Given:
    """A workload from a file, which travels with the task: a worker may not have the file."""

    workload: Workload

    @cached_property
    def identity(self) -> str:
        return content_hash(self.workload)


@dataclass(frozen=True)
class Trial:
    """`schedulers` has each one's `code_of`, in the order of their turns."""

    source: Drawn | Given
    is_measured: bool
    schedulers: Mapping[str, str | None]
    settings: Mapping[str, Any]
    options: Mapping[str, Any]

    @cached_property
    def key(self) -> str:
        """All that decides the records is in it, so a changed study never finds those of the old one."""
        turns = list(self.schedulers.items())
        # The default is left out, so that a checkpoint from before there were attempts is still found.
        settings = {name: value for name, value in self.settings.items() if (name, value) != ("attempts", 2)}
        facts = [self.source.identity, self.is_measured, turns, settings, self.options]
        return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()

    @property
    def released_key(self) -> str:
        """Its key in a checkpoint of release 805924c."""
        return replace(self, schedulers={name: released_code(name) for name in self.schedulers}).key

    def require_machine(self) -> None:
        """What a machine lacks stops the study, since it would fail every run."""
        if self.is_measured:
            from ...topologies.hosts import require_transport
            from ...topologies.linux.requirements import require_machine

            require_transport(self.settings["tcp"])
            require_machine(self.settings["datapath"])

    def run(self) -> Records:
        self.require_machine()
        for name, code in self.schedulers.items():
            if not is_here(name, code):
                raise RunError(f"a worker has another version of {name}: install the same on every worker")
        try:
            workload = self.source.workload
        except CofairError as error:
            return self.failed(str(error))
        records = self._measure(workload) if self.is_measured else self._simulate(workload)
        facts = {"workload_sha256": content_hash(workload), "coflow_count": len(workload)}
        return [record | facts | describe_sizes(workload) for record in records]

    def failed(self, cause: str) -> Records:
        return [{"scheduler": str(name), "status": "failed", "cause": cause} for name in self.schedulers]

    def _simulate(self, workload: Workload) -> Records:
        try:
            result = simulate_schedulers(
                workload, list(self.schedulers), options=self.options, embed_workload=False, **self.settings
            )
        except Exception as error:  # A plug-in may raise anything.
            return self.failed(_cause(error))
        return [_record(workload, result, run) for run in result.runs]

    def _measure(self, workload: Workload) -> Records:
        """All take turns on one testbed. After a failure, those that are left get a new one."""
        from ..measured.comparison import compare

        records: Records = []

        def keep(result: Result) -> None:
            records.append(_record(workload, result, result.runs[-1]) | _conditions(result, result.runs[-1]))

        with _sole_use_of_machine():
            while left := list(self.schedulers)[len(records) :]:
                try:
                    compare(
                        workload, left, options=own_options(left, self.options), on_run=keep, **self.settings
                    )
                except Exception as error:
                    records += self.failed(_cause(error))[len(records) :][:1]
        return [
            record | {"turn": turn, "machine": socket.gethostname()}
            for turn, record in enumerate(records, start=1)
        ]


def own_options(schedulers: list[str], options: Mapping[str, Any]) -> dict[str, Any]:
    """Those that any of these schedulers takes."""
    return {
        name: value for one in schedulers for name, value in get_scheduler(one).given_options(options).items()
    }


@contextmanager
def _sole_use_of_machine() -> Iterator[None]:
    """Wait for any other study's trial, such as one that a Dask worker is finishing for a killed client."""
    with socket.socket(socket.AF_UNIX) as claim:
        while True:
            try:
                claim.bind("\0cofair-study")  # The kernel frees the name when its holder ends.
                break
            except OSError as error:
                if error.errno != errno.EADDRINUSE:
                    raise
                time.sleep(0.2)
        yield


def _cause(error: Exception) -> str:
    return str(error) if isinstance(error, CofairError) else repr(error)


def _record(workload: Workload, result: Result, run: Run) -> dict[str, Any]:
    """A run that rejected a coflow has no figure of CCT or slowdown."""
    summary = run.summary
    record: dict[str, Any] = {
        "scheduler": run.scheduler,
        "status": "ok" if run.trusted else "untrusted",
        "cause": "; ".join(check.cause or check.name for check in run.evidence if not check.ok),
        "notes": " ".join(run.notes),
        "min_slowdown": result.min_slowdown,
        "violations": summary.violations,
        "jain": summary.jain,
        "coflows": coflow_records.pack(workload, run, result.settings.get("time_scale", 1)),
    }
    if summary.avg_cct is not None and summary.max_slowdown is not None and result.min_slowdown:
        record |= {
            # In the workload's own seconds: the testbed stretches each workload by another factor.
            "avg_cct": summary.avg_cct / result.settings.get("time_scale", 1),
            "max_slowdown": summary.max_slowdown,
            "max_over_min": summary.max_slowdown / result.min_slowdown,
            "p95_slowdown": float(np.percentile(np.array([one.slowdown for one in run.coflows]), 95)),
        }
    if run.job_times:
        record |= _of_jobs(result, run)
        del record["violations"], record["max_over_min"]  # The target and the bound are the jobs'.
    if having := [coflow for coflow in run.coflows if coflow.deadline is not None]:
        record |= {
            "in_time_share": summary.in_time_share,
            "weighted_in_time_share": summary.weighted_in_time_share,
            "rejected_share": (summary.rejected or 0) / len(having),
        }
    return record


def _of_jobs(result: Result, run: Run) -> dict[str, Any]:
    summary, scale = run.summary, result.settings.get("time_scale", 1)
    assert summary.avg_jct and summary.max_job_slowdown and result.min_job_slowdown
    return {
        "job_count": len(run.job_times),
        "min_job_slowdown": result.min_job_slowdown,
        "avg_jct": summary.avg_jct / scale,
        "max_job_slowdown": summary.max_job_slowdown,
        "max_job_over_bound": summary.max_job_slowdown / result.min_job_slowdown,
        "p95_job_slowdown": float(np.percentile([job.slowdown for job in run.job_times], 95)),
        "job_violations": summary.violations,
        "job_times": coflow_records.pack_jobs(run, scale),
    }


def _conditions(result: Result, run: Run) -> dict[str, Any]:
    return {
        "link_rate": result.settings["rate"],
        "time_scale": result.settings["time_scale"],
        "median_error": run.summary.median_error,
        **({"median_jct_error": run.summary.median_jct_error} if run.job_times else {}),
        "attempts_set_aside": len(run.set_aside),
        "set_aside": [attempt.model_dump(include={"cause", "summary"}) for attempt in run.set_aside],
        "skipped": [check.name for check in run.skipped],
        "retransmit_seconds": result.settings["retransmit_seconds"],
        "link_mtu": result.settings["mtu"],
        "date": result.machine["date"],
        "system": {name: fact for name, fact in result.machine.items() if name != "date"},
        **(
            run.transport.model_dump(include={"drops", "retransmissions", "timeouts"})
            if run.transport
            else {}
        ),
    }
