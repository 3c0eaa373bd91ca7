"""Measuring and simulating workloads, and the results. The names here are the public ones."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..topologies.spec import SwitchSpec
    from .jobs.job import Job
    from .jobs.mix import compare_mix
    from .jobs.mix_file import Mix, read_mix
    from .measured.comparison import compare, submit
    from .report.page import write_report
    from .results import Result, load_result
    from .simulation import simulate_schedulers
    from .study.running import StudyResult, run_study
    from .testbed.outside import Testbed
    from .waiting import Account, JobAccount, LinkTime, why, why_job

__all__ = [
    "Account",
    "Job",
    "JobAccount",
    "LinkTime",
    "Mix",
    "Result",
    "StudyResult",
    "SwitchSpec",
    "Testbed",
    "compare",
    "compare_mix",
    "load_result",
    "read_mix",
    "run_study",
    "simulate_schedulers",
    "submit",
    "why",
    "why_job",
    "write_report",
]

# Imported on first use, so that a command loads only what it runs.
_HOMES = {
    "Account": ".waiting",
    "Job": ".jobs.job",
    "JobAccount": ".waiting",
    "LinkTime": ".waiting",
    "Mix": ".jobs.mix_file",
    "Result": ".results",
    "StudyResult": ".study.running",
    "SwitchSpec": "..topologies.spec",
    "Testbed": ".testbed.outside",
    "compare": ".measured.comparison",
    "compare_mix": ".jobs.mix",
    "load_result": ".results",
    "read_mix": ".jobs.mix_file",
    "run_study": ".study.running",
    "simulate_schedulers": ".simulation",
    "submit": ".measured.comparison",
    "why": ".waiting",
    "why_job": ".waiting",
    "write_report": ".report.page",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)
