"""Following the controller's metrics and health through a run, and through its restarts."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from prometheus_client.parser import text_string_to_metric_families

from ...controller.client import ApiError, ApiUnavailable, Client
from ...scheduler.support.errors import RunError
from .iperf_jobs import patiently

LOOK_SECONDS = 0.5
RECONNECT_SECONDS = 5  # Open vSwitch tries again every second
_STARTED = "process_start_time_seconds"


@dataclass
class ControllerRecord:
    """What the controller counted and complained of during a run.

    `counted` has only the metrics that every look found, so that an absent one is never taken for a zero.
    """

    counted: dict[str, float] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    restarts: int = 0
    lost_switch: bool = False
    notes: list[str] = field(default_factory=list)  # the scheduler's, on any plan that was seen
    last_notes: list[str] = field(default_factory=list)  # on its last plan

    def count(self, before: dict[str, float], now: dict[str, float]) -> None:
        """Add what happened between two looks. Without its start time, a restart could hide anything."""
        restarted = now.get(_STARTED) != before.get(_STARTED)
        self.restarts += restarted
        self.counted = {
            name: total + now[name] - (0 if restarted else before[name])
            for name, total in self.counted.items()
            if name in now and _STARTED in now
        }


def require_switch(client: Client) -> None:
    """Without its controller the switch would carry plain TCP, or nothing."""
    deadline = time.monotonic() + RECONNECT_SECONDS
    while not (health := patiently(client.health)).switch_connected:
        if time.monotonic() > deadline:
            raise RunError(
                f"nothing would be scheduled: {'; '.join(health.problems)}. "
                "If the bridge's controller or protocols were changed, set them back or restart the testbed"
            )
        time.sleep(0.1)


@contextmanager
def watching_controller(api: str) -> Iterator[ControllerRecord]:
    """The record is whole after the block. A restart resets the counters, so they are read all along."""
    record, stop = ControllerRecord(), threading.Event()
    before: dict[str, float]

    def look(client: Client) -> None:
        nonlocal before
        now = _read_counters(client)
        record.count(before, now)
        before = now
        record.last_notes = client.schedule().notes
        record.notes = list(dict.fromkeys(record.notes + record.last_notes))

    def keep_looking() -> None:
        with Client(api, timeout=LOOK_SECONDS) as client:
            while not stop.wait(LOOK_SECONDS):
                with suppress(ApiError, ApiUnavailable):
                    look(client)
                    health = client.health()
                    record.lost_switch |= not health.switch_connected
                    record.problems = list(dict.fromkeys(record.problems + health.problems))

    with Client(api) as client:
        before = patiently(lambda: _read_counters(client))
        record.counted = dict.fromkeys(before, 0.0)
        looker = threading.Thread(target=keep_looking, daemon=True)
        looker.start()
        try:
            yield record
        finally:
            stop.set()
            looker.join()
        patiently(lambda: look(client))


def _read_counters(client: Client) -> dict[str, float]:
    counters: dict[str, float] = {}
    for family in text_string_to_metric_families(client.metrics()):
        if family.name == "cofair_http_requests":  # it has no sample for what has yet to be asked
            counters["policy_changes_total"] = 0.0
        for name, labels, value, *_ in family.samples:
            if labels.get("operation") == "set_policy" and labels.get("status") in ("200", "502", "504"):
                name = name.replace("http_requests", "policy_changes")
            name = name.removeprefix("cofair_")
            counters[name] = counters.get(name, 0.0) + value
    return counters
