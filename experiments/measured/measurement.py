"""One measured run on a testbed that is up, with the model's prediction and the verdict beside it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...controller.client import Client
from ...scheduler import Simulation, Target, get_scheduler, min_job_slowdown, min_slowdown, simulate
from ...scheduler.model.workload import Coflow, Phi, Workload
from ...scheduler.support.arrays import Floats, Mask
from ...scheduler.support.errors import InfeasibleTargetError, RunError
from ...topologies.spec import SwitchSpec
from ...workloads import to_document
from ..results import Result, Run, Transport
from ..scoring import score_run
from ..simulation import describe
from ..testbed.agent_client import ask
from ..testbed.messages import Observations, Watch
from .checks.emulator import idle_seconds, share_of_waiting
from .checks.evidence import FOR_COMPARE, QUIETER, Advice, Evidence
from .controller_watch import require_switch, watching_controller
from .ends import with_confirmed_ends
from .iperf_jobs import Jobs
from .machine import describe_machine
from .notes import notes_on, notes_on_options
from .port_use import port_use
from .remedies import remedies_for
from .scaling import Scaled
from .schedule import schedule_of
from .verdict import judge

# One coflow meets the minimum target exactly, so without a margin noise alone would decide a violation.
TOLERANCE = 0.05


def describe_switch(spec: SwitchSpec) -> dict[str, Any]:
    """For a result's settings: every field, but for the links' own rates, which its workload has."""
    fields = {name: value for name, value in asdict(spec).items() if name not in ("ingress", "egress")}
    of_ideal = {} if spec.is_ideal else {"retransmit_seconds": None}
    return {
        "rate": max(spec.ingress + spec.egress),
        **fields,
        "window_packets": spec.window_packets,
        **of_ideal,
    }


def _of_all(cct: Floats, admitted: Mask) -> Floats:
    """The CCTs of the admitted coflows in their places among all, where a rejected one's is infinite."""
    times = np.full(len(admitted), np.inf)
    times[admitted] = cct
    return times


@dataclass(frozen=True)
class Experiment:
    """A scaled workload, and the one target that every scheduler is held to."""

    scaled: Scaled
    phi: Phi
    slowdown: Target
    options: Mapping[str, Any] = field(default_factory=dict)  # each scheduler takes its own of these
    advice: Advice = FOR_COMPARE
    remedies: str = "all"
    keep_schedule: bool = False

    @cached_property
    def minimum(self) -> float:
        """The bound from which the target is taken: with jobs, theirs."""
        return min_job_slowdown(self.scaled.workload, phi=self.phi)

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
            min_slowdown=min_slowdown(workload, phi=self.phi) if workload.jobs else self.minimum,
            min_job_slowdown=self.minimum if workload.jobs else None,
            target=self.target if math.isfinite(self.target) else None,
            tolerance=TOLERANCE,
            runs=[],
            settings={
                "phi": self.phi,
                "slowdown": str(self.slowdown),
                "allocation": "fair",
                "options": dict(self.options),
                **describe(workload),
                **describe_switch(spec),
                "remedies": self.remedies,
                "size_scale": self.scaled.size_scale,
                "time_scale": self.scaled.time_scale,
                **settings,
            },
            machine=describe_machine(),
            workload=to_document(workload),
        )

    def set_policy(self, api: str, scheduler: str) -> None:
        own = self.scaled.options_on_wire(scheduler, self.options)
        with Client(api) as client:
            client.set_policy(scheduler=scheduler, phi=self.phi, slowdown=self.slowdown_on_wire, options=own)

    def predict(self, scheduler: str, classes: int | None = None) -> Simulation:
        """Every coflow is served: which ones are admitted is for the controller to say."""

        def run(slowdown: Target | str) -> Simulation:
            sent = self.scaled.sent
            return simulate(
                sent,
                replace(get_scheduler(scheduler), admit=None),
                phi=self.phi,
                slowdown=slowdown,
                allocation="fair",
                classes=classes,
                options=self.scaled.options_on_wire(scheduler, self.options),
            )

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
        scaled, policy = self.scaled, get_scheduler(scheduler)
        kind, is_in_doubt = policy.kind, scaled.sent.declared is not None or bool(policy.doubt(self.options))
        remedies = remedies_for(self.remedies, scaled.spec, kind)
        with Client(api) as client:
            require_switch(client)
        pairs = sorted(set(zip(scaled.sent.src.tolist(), scaled.sent.dst.tolist(), strict=True)))
        with ask(api, Watch(audit=True, pairs=pairs)) as watcher:
            watcher.hear()
            with watching_controller(api) as controller:
                jobs = Jobs(
                    api, scaled.sent, skip_wait=skip_wait, unscheduled=kind == "none", remedies=remedies
                )
                timings = jobs.run(on_progress=on_progress)
            watcher.say("")
            seen = Observations.model_validate_json(watcher.hear())
        admitted = np.isfinite(timings.cct(scaled.sent))
        if not admitted.any():
            never = np.full(len(admitted), np.inf)
            run = score_run(
                scaled.workload,
                scheduler,
                never,
                phi=self.phi,
                target=self.target,
                time_scale=scaled.time_scale,
            )
            judge(run, Evidence(scaled, timings, seen, controller, kind, self.phi, self.advice))
            run.notes = ["Every coflow was rejected, so no packet was sent."]
            return run
        # The checks and the model see only what was sent. The score counts every coflow.
        served = replace(self, scaled=replace(scaled, workload=scaled.workload.select(admitted)))
        timings = timings.select(admitted[scaled.workload.owner])
        evidence = with_confirmed_ends(
            Evidence(
                served.scaled,
                timings,
                seen,
                controller,
                kind,
                self.phi,
                self.advice,
                follows_sizes=is_in_doubt and kind != "none" and policy.sizes != "unused",
            )
        )
        if scaled.workload.jobs and evidence.cct.min() <= 0:
            early = evidence.culprit(-evidence.cct)
            raise RunError(f"{early} ended before it was due, so it has no CCT: {QUIETER}")
        evidence, model = evidence.as_run(), served.predict(scheduler)
        run = score_run(
            scaled.workload,
            scheduler,
            _of_all(evidence.cct, admitted),
            phi=self.phi,
            target=self.target,
            tolerance=TOLERANCE,
            predicted=_of_all(model.cct, admitted),
            predicted_7_classes=_of_all(served.predict(scheduler, 7).cct, admitted)
            if kind != "rates"
            else None,
            time_scale=scaled.time_scale,
        )
        judge(run, evidence)
        run.transport = Transport(
            tcp=scaled.spec.tcp,
            buffer=scaled.spec.buffer,
            remedies=remedies,
            drops=seen.queue_drops,
            retransmissions=seen.retransmissions,
            timeouts=seen.timeouts,
            idle_share=share_of_waiting(evidence, idle_seconds(evidence)),
        )
        run.port_use = port_use(evidence)
        if self.keep_schedule:
            run.keep(schedule_of(evidence, admitted), seen.why_no_audit or "its rates changed too often")
        run.notes = [*notes_on(evidence), *notes_on_options(scaled, scheduler, self.options)]
        if kind == "rates":  # such as a guarantee that does not fit: the controller has met the same backlog
            unsaid = [note for note in model.notes if note not in run.notes]
            run.notes += [f"In the model of this run: {note.rstrip('.')}." for note in unsaid]
        return run

    def measure_alone(self, api: str, index: int) -> float:
        """The CCT of one coflow with the switch to itself."""
        sent = self.scaled.sent
        coflow = sent.coflow(index)
        alone = Workload.from_coflows([Coflow(coflow.id, coflow.flows, weight=coflow.weight)], sent.fabric)
        jobs = Jobs(api, alone, remedies=remedies_for(self.remedies, self.scaled.spec, "order"))
        return float(jobs.run().cct(alone)[0])
