"""Comparing schedulers on real jobs: each job alone, and then all together under each scheduler."""

from __future__ import annotations

import shlex
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ...controller.client import Client
from ...scheduler import Scheduler, Target, check_options, get_scheduler
from ...scheduler.model.workload import Phi
from ...scheduler.run.own import names_of
from ...scheduler.support.errors import InputError
from ...topologies.spec import IDEAL, MAX_CLASSES, SwitchSpec, usual_mtu
from ..measured.attempts import DEFAULT_ATTEMPTS, attempted, is_disturbed, require_attempts, set_aside
from ..measured.comparison import OnProgress, require_live, silent
from ..measured.machine import describe_machine
from ..measured.measurement import describe_switch
from ..results import Result, Run, SetAside
from ..testbed.outside import Testbed
from .evidence import checks_alone
from .job import Job
from .launch import command_of
from .mix_file import Mix
from .scoring import score_jobs
from .spark import find_spark
from .together import Played, play


def compare_mix(
    mix: Mix,
    schedulers: Sequence[str | Scheduler] = ("cofair", "sincronia", "fair"),
    *,
    phi: Phi = "plain",
    slowdown: Target | str = "min",
    options: Mapping[str, Any] | None = None,
    rate: float | None = None,
    mtu: int | None = None,
    classes: int = MAX_CLASSES,
    tcp: str = IDEAL,
    buffer: int | None = None,
    datapath: str = "userspace",
    repeat: int = 1,
    on_progress: OnProgress = silent,
    on_run: Callable[[Result], None] | None = None,
    warn: Callable[[str], None] = warnings.warn,
    attempts: int = DEFAULT_ATTEMPTS,
) -> Result:
    """Start a duplex testbed, run each job of `mix` alone, and then all together under each scheduler.

    A coflow's slowdown is taken against its own time when its job ran alone, and each run has its `jobs`.
    `rate` replaces the mix's own, and nothing is scaled. `warn` hears of a job that goes on unscheduled. The
    other arguments are as in `compare`. A job that fails raises `RunError`.
    """
    goal = Target.parse(slowdown) if isinstance(slowdown, str) else slowdown
    if not schedulers or repeat < 1:
        raise InputError("a comparison needs at least one scheduler and one repeat")
    require_attempts(attempts)
    names = names_of(schedulers)
    for name in names:
        require_live(name)
    options = check_options(names, options, on_packets=True)
    rate, ports = rate or mix.rate, max(2, *(max(job.hosts) + 1 for job in mix.jobs))
    switch: dict[str, Any] = {"classes": classes, "tcp": tcp, "buffer": buffer, "datapath": datapath}
    spec = SwitchSpec.uniform(ports, rate, mtu=mtu or usual_mtu(rate), duplex=True, **switch)
    for job in mix.jobs:  # now, and not after the others have been measured
        program = Path(command_of(job)[0])
        if job.hook == "spark":
            find_spark(program)
    jobs = [
        {"name": j.name, "command": shlex.join(j.command), "hosts": j.hosts, "hook": j.hook, "start": j.start}
        for j in mix.jobs
    ]
    policy = {"phi": phi, "slowdown": str(goal), "options": dict(options)}
    settings = {**policy, "ports": ports, **describe_switch(spec), "repeat": repeat, "attempts": attempts}
    settings["mix"] = jobs
    # A job's coflows depend on the schedule, so no bound on their slowdowns holds for every scheduler.
    result = Result(
        backend="testbed", complete=False, min_slowdown=None, target=None, runs=[], settings=settings
    )
    result.machine = describe_machine()
    turns = names * repeat
    on_progress("Starting the testbed", 0)
    with Testbed(spec, policy={"scheduler": "fair"}, schedulers=names) as bed, Client(bed.api) as client:
        alone: dict[str, Played] = {}
        disturbed_alone: list[SetAside] = []

        def play_alone(job: Job) -> Played:
            for attempt in range(1, attempts + 1):
                on_progress(
                    f"Running {job.name} alone" + f", attempt {attempt} of {attempts}" * (attempt > 1), 0
                )
                played = play(bed.api, spec, [job], warn)
                if attempt == attempts or not is_disturbed(checks := checks_alone(played)):
                    break
                disturbed_alone.append(set_aside(checks, alone=job.name, seconds=played.outcomes[0].seconds))
            return played

        def play_together(name: str, step: str) -> Run:
            on_progress(step, 0)
            own = get_scheduler(name).given_options(options)
            client.set_policy(scheduler=name, phi=phi, slowdown=goal, options=own)
            return score_jobs(play(bed.api, spec, mix.jobs, warn), alone, name, phi)

        alone |= {job.name: play_alone(job) for job in mix.jobs}
        for turn, name in enumerate(turns):
            step = f"Run {turn + 1} of {len(turns)}: all jobs under {name}"
            run = attempted(partial(play_together, name), step, attempts)
            run.repeat = turn // len(names)
            if turn == 0:  # the runs alone serve every run, and are listed once
                run.set_aside[:0] = disturbed_alone
            result.runs.append(run)
            result.complete = len(result.runs) == len(turns)
            if on_run:
                on_run(result)
    return result
