"""One measured run on a testbed that is up, with the model's prediction and the verdict beside it."""

from __future__ import annotations

import math
import os
import platform
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timezone
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ...controller.client import Client
from ...scheduler import Target, get_scheduler, min_slowdown, simulate
from ...scheduler.errors import InfeasibleTargetError
from ...scheduler.model import Floats, Phi, Workload
from ...topologies.requirements import program_version
from ...workloads import to_document
from ..results import Result, Run
from ..scoring import score_run
from ..simulation import describe
from ..testbed.agent_client import ask
from ..testbed.iperf import MIN_FLOW_BYTES
from ..testbed.messages import Observations, Watch
from .jobs import Jobs, patiently
from .scaling import Scaled
from .verdict import gather_evidence, most_on_a_link, port_use, shared_the_switch

# One coflow meets the minimum target exactly, so without a margin noise alone would decide a violation.
TOLERANCE = 0.05
_COUNTERS = (
    "rule_latency_seconds_sum",
    "rule_latency_seconds_count",
    "openflow_errors_total",
    "internal_errors_total",
)


@dataclass(frozen=True)
class Experiment:
    """A scaled workload, and the one target that every scheduler is held to."""

    scaled: Scaled
    phi: Phi
    slowdown: Target

    @cached_property
    def minimum(self) -> float:
        return min_slowdown(self.scaled.workload, phi=self.phi)

    @property
    def target(self) -> float:
        return self.slowdown.resolve(self.minimum)

    @property
    def slowdown_on_wire(self) -> Target:
        return self.scaled.target_on_wire(self.slowdown, self.phi)

    def empty_result(self, settings: dict[str, Any]) -> Result:
        spec, workload = self.scaled.spec, self.scaled.workload
        return Result(
            backend="testbed",
            complete=False,
            min_slowdown=self.minimum,
            target=self.target if math.isfinite(self.target) else None,
            tolerance=TOLERANCE,
            runs=[],
            settings={
                "phi": self.phi,
                "slowdown": str(self.slowdown),
                "allocation": "fair",
                **describe(workload),
                "rate": max(spec.ingress + spec.egress),
                "mtu": spec.mtu,
                "classes": spec.classes,
                "window_packets": spec.window_packets,
                "size_scale": self.scaled.size_scale,
                "time_scale": self.scaled.time_scale,
                **settings,
            },
            machine=describe_machine(),
            workload=to_document(workload),
        )

    def predict(self, scheduler: str, classes: int | None = None) -> Floats:
        def run(slowdown: Target | str) -> Floats:
            sent = self.scaled.sent
            return simulate(
                sent, scheduler, phi=self.phi, slowdown=slowdown, allocation="fair", classes=classes
            ).cct

        try:
            return run(self.slowdown_on_wire)
        except InfeasibleTargetError:  # by the rounding to whole bytes; the controller falls back likewise
            return run("min")

    def measure(
        self,
        api: str,
        scheduler: str,
        *,
        skip_wait: bool = True,
        on_progress: Callable[[float], None] | None = None,
    ) -> Run:
        """Run the jobs under the controller's present policy, whose scheduler is `scheduler`."""
        scaled, kind, counted = self.scaled, get_scheduler(scheduler).kind, []
        with Client(api) as client, ask(api, Watch()) as watcher:
            watcher.hear()
            timings = Jobs(api, scaled.sent, skip_wait=skip_wait, unscheduled=kind == "none").run(
                on_progress=on_progress, on_registered=lambda: counted.append(_read_counters(client))
            )
            watcher.say("")
            seen = Observations.model_validate_json(watcher.hear())
            after = _read_counters(client)
        was_restarted = (after < counted[0]).any()
        seconds, changes, *errors = after if was_restarted else after - counted[0]
        run = score_run(
            scaled.workload,
            scheduler,
            timings.cct(scaled.sent),
            phi=self.phi,
            target=self.target,
            tolerance=TOLERANCE,
            predicted=self.predict(scheduler),
            predicted_7_classes=self.predict(scheduler, 7) if kind != "rates" else None,
            time_scale=scaled.time_scale,
        )
        run.evidence = gather_evidence(
            scaled, timings, seen, rule_seconds=seconds / max(changes, 1), controller_errors=sum(errors)
        )
        run.trusted = all(check.ok for check in run.evidence)
        run.port_use = port_use(scaled, timings, seen)
        if shared_the_switch(scaled, seen):
            run.notes.append("Other traffic shared the switch. The model and the minimum do not count it.")
        crowd = most_on_a_link(scaled, timings)
        if kind == "order" and crowd > scaled.spec.classes:
            run.notes.append(
                f"{crowd} coflows shared a link that has {scaled.spec.classes} classes. "
                "Those in the last class may have finished out of order."
            )
        if scaled.padded_flows:
            run.notes.append(
                f"{scaled.padded_flows} flows were raised to iperf's least, {MIN_FLOW_BYTES} bytes."
            )
        return run

    def measure_alone(self, api: str, index: int) -> float:
        """The CCT of one coflow with the switch to itself."""
        sent = self.scaled.sent
        alone = Workload.from_coflows([replace(sent.coflow(index), release=0.0)], sent.fabric)
        return float(Jobs(api, alone).run().cct(alone)[0])


def _read_counters(client: Client) -> Floats:
    text = patiently(client.metrics)
    rows = [re.findall(rf"^cofair_{name}(?:{{.*}})? (\S+)$", text, re.MULTILINE) for name in _COUNTERS]
    return np.array([sum(map(float, values)) for values in rows])


def describe_machine() -> dict[str, Any]:
    processor = None
    with suppress(OSError):
        processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return {
        "date": datetime.now(timezone.utc).isoformat(timespec="seconds"),
        "processor": processor[1] if processor else platform.machine(),
        "cpus": len(os.sched_getaffinity(0)),
        "system": f"{platform.system()} {platform.release()} {platform.machine()}",
        "python": platform.python_version(),
        **{package: version(package) for package in ("cofair", "mininet", "os-ken")},
        "openvswitch": program_version("ovs-vswitchd"),
        "iperf": program_version("iperf"),
    }
