"""Running some jobs together, once, while the testbed is watched."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from threading import Event

import numpy as np

from ...controller.client import Client
from ...scheduler.model.workload import Workload
from ...scheduler.support.errors import RunError
from ...topologies.spec import SwitchSpec
from ..measured.controller_watch import ControllerRecord, require_switch, watching_controller
from ..testbed.agent_client import ask
from ..testbed.messages import Observations, Watch
from .broker import SeenCoflow
from .job import Job
from .launch import Launch, Outcome, launching
from .record import as_workload, whole_coflows

KEPT_LINES = 40  # of each job's output


@dataclass(frozen=True)
class Played:
    """What became of some jobs that ran together. `origin` is the Unix time from which their starts count."""

    spec: SwitchSpec
    origin: float
    outcomes: list[Outcome]
    output: dict[str, list[str]]  # each job's last lines
    seen: Observations
    controller: ControllerRecord

    @cached_property
    def coflows(self) -> dict[str, SeenCoflow]:
        return whole_coflows(self.outcomes)

    @cached_property
    def workload(self) -> Workload:
        return as_workload(self.coflows, self.spec.fabric, self.origin)

    def payload(self, outcome: Outcome, *, scheduled: bool) -> int | None:
        """The bytes that the egress links gave a job's pods: all, or those that a coflow's rule marked."""
        if not self.seen.audit:
            return None
        census = self.seen.audit.census
        rows = (np.array(census.place) // self.spec.ports == 1) & (
            np.array(census.tcp_port) == outcome.number
        )
        return int(np.array(census.payload)[rows & (np.array(census.mark) >= scheduled)].sum())


def play(api: str, spec: SwitchSpec, jobs: Sequence[Job], warn: Callable[[str], None]) -> Played:
    """The first job starts once every job's pods and framework are up. One that fails raises `RunError`."""
    output = {job.name: deque[str](maxlen=KEPT_LINES) for job in jobs}
    first, over = min(job.start for job in jobs), Event()

    def run(job: Job, launch: Launch, origin: float) -> Outcome | None:
        def keep(port: int, is_error: bool, line: bytes) -> None:
            output[job.name].append(f"[h{port}] {line.decode(errors='replace')}")

        if over.wait(origin + job.start - first - time.time()):
            return None
        launch.start(keep)
        return launch.wait()

    with Client(api) as client:
        require_switch(client)
    # The pool is left last: a job that is still running ends with its pods.
    with ThreadPoolExecutor(len(jobs)) as pool, ExitStack() as stack:
        launches = [stack.enter_context(launching(job, api, warn)) for job in jobs]
        stack.callback(over.set)
        watcher = stack.enter_context(ask(api, Watch(audit=True)))
        watcher.hear()
        with watching_controller(api) as controller:
            origin = time.time()
            runs = [pool.submit(run, job, launch, origin) for job, launch in zip(jobs, launches, strict=True)]
            failed = next((one for done in as_completed(runs) if (one := done.result()) and one.status), None)
        watcher.say("")
        seen = Observations.model_validate_json(watcher.hear())
    if failed:
        said = "".join(f"\n  {line}" for line in list(output[failed.job.name])[-12:])
        raise RunError(f"job {failed.job.name!r} ended with status {failed.status}{said and ':'}{said}")
    outcomes = [outcome for done in runs if (outcome := done.result())]
    return Played(
        spec, origin, outcomes, {name: list(lines) for name, lines in output.items()}, seen, controller
    )
