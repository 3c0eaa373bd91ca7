"""Measuring and simulating workloads, and the results. The names here are the public ones."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..topologies.spec import SwitchSpec
    from .measured.comparison import compare, submit
    from .report.page import write_report
    from .results import Result, load_result
    from .simulation import simulate_schedulers
    from .testbed.outside import Testbed

__all__ = [
    "Result",
    "SwitchSpec",
    "Testbed",
    "compare",
    "load_result",
    "simulate_schedulers",
    "submit",
    "write_report",
]

# Imported on first use, so that a command loads only what it runs.
_HOMES = {
    "Result": ".results",
    "SwitchSpec": "..topologies.spec",
    "Testbed": ".testbed.outside",
    "compare": ".measured.comparison",
    "load_result": ".results",
    "simulate_schedulers": ".simulation",
    "submit": ".measured.comparison",
    "write_report": ".report.page",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)
