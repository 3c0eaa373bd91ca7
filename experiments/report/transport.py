"""Which transport a result was measured on, so that an idealised figure is never taken for a stock TCP's."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ..results import Result, Run

COUNTS = ("drops", "retransmissions", "timeouts", "idle_share")
FIELDS = ("tcp", "buffer", "remedies")


def tcp(result: Result) -> str | None:
    """None for a simulation. A measured result that names no TCP was made when there was only the ideal."""
    return str(result.settings.get("tcp") or "ideal") if result.backend == "testbed" else None


def is_stock(result: Result) -> bool:
    return tcp(result) not in (None, "ideal")


def remedies(runs: Iterable[Run]) -> list[str]:
    return list(dict.fromkeys(name for run in runs if run.transport for name in run.transport.remedies))


def name(result: Result) -> str | None:
    if not is_stock(result):
        return tcp(result) and "ideal TCP (fixed window, no loss)"
    used = " and ".join(remedies(result.runs))
    queues = f"queues of {result.settings.get('buffer')} packets"
    return f"stock TCP ({tcp(result)}), {queues}, " + (f"remedies: {used}" if used else "no remedies")


def cells(result: Result, runs: Iterable[Run]) -> list[object]:
    """The `FIELDS` of a row of CSV that is about these runs."""
    return [tcp(result), result.settings.get("buffer"), " ".join(remedies(runs))]


def counts(run: Run) -> dict[str, Any]:
    return {key: getattr(run.transport, key, None) for key in COUNTS}
