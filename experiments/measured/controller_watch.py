"""Following the controller's metrics and health through a run, and through its restarts."""

from __future__ import annotations

import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from prometheus_client.parser import text_string_to_metric_families

from ...controller.client import ApiError, ApiUnavailable, Client
from ...scheduler.errors import RunError
from .jobs import patiently

LOOK_SECONDS = 0.5
RECONNECT_SECONDS = 5  # Open vSwitch tries again every second
_STARTED = "process_start_time_seconds"


@dataclass
class ControllerRecord:
    """What the controller counted and complained of during a run."""

    counted: Counter[str] = field(default_factory=Counter)
    problems: list[str] = field(default_factory=list)
    restarts: int = 0
    lost_switch: bool = False
    notes: list[str] = field(default_factory=list)  # the scheduler's, on any plan that was seen
    last_notes: list[str] = field(default_factory=list)  # on its last plan

    @property
    def rule_seconds(self) -> float:
        """The mean time from an event to confirmed rules."""
        return self.counted["rule_latency_seconds_sum"] / max(self.counted["rule_latency_seconds_count"], 1)

    @property
    def errors(self) -> float:
        return self.counted["openflow_errors_total"] + self.counted["internal_errors_total"]

    @property
    def repairs(self) -> float:
        return self.counted["table_repairs_total"]

    @property
    def policy_changes(self) -> float:
        return self.counted["policy_changes_total"]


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
    before: Counter[str]

    def look(client: Client) -> None:
        nonlocal before
        now = _read_counters(client)
        restarted = now[_STARTED] != before[_STARTED]
        record.restarts += restarted
        record.counted.update(now if restarted else now - before)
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
        looker = threading.Thread(target=keep_looking, daemon=True)
        looker.start()
        try:
            yield record
        finally:
            stop.set()
            looker.join()
        patiently(lambda: look(client))


def _read_counters(client: Client) -> Counter[str]:
    counters: Counter[str] = Counter()
    for family in text_string_to_metric_families(client.metrics()):
        for name, labels, value, *_ in family.samples:
            if labels.get("operation") == "set_policy" and labels.get("status") in ("200", "502", "504"):
                name = name.replace("http_requests", "policy_changes")
            counters[name.removeprefix("cofair_")] += value  # type: ignore[assignment]
    return counters
