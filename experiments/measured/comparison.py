"""The two ways to measure a workload: on a testbed of its own, or on one that is already standing."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...controller import Client, Policy
from ...scheduler import Scheduler, Target, check_options, get_scheduler, min_job_slowdown
from ...scheduler.model.workload import DEFAULT_RATE, Fabric, Phi, Workload
from ...scheduler.run.ordering import check_takes_jobs, check_takes_sizes
from ...scheduler.run.own import OwnName, name_of, names_of
from ...scheduler.support.arrays import Floats
from ...scheduler.support.errors import InfeasibleTargetError, InputError
from ...scheduler.support.units import format_rate
from ...topologies.hosts import require_transport
from ...topologies.linux.requirements import require_machine
from ...topologies.spec import IDEAL, MAX_CLASSES, MIN_RATE, SwitchSpec
from ..results import Result, Run
from ..testbed.agent_client import describe
from ..testbed.outside import Testbed
from .attempts import DEFAULT_ATTEMPTS, attempted, require_attempts
from .calibration import calibrate
from .checks.evidence import FOR_SUBMIT
from .iperf_jobs import patiently
from .measurement import Experiment
from .remedies import require_remedies
from .scaling import Scaled, busy_seconds, require_runnable, rescale_memory, rescale_options, rescale_target

# A step's description, and how much of it is done, from 0 to 1.
OnProgress = Callable[[str, float], None]


def silent(step: str, done: float) -> None:
    """The progress report of a caller that wants none."""


def require_live(scheduler: str) -> None:
    if not get_scheduler(scheduler).runs_on_packets:
        raise InputError(f"{scheduler} is not measured on the testbed: use `cofair simulate`")


def compare(
    workload: Workload,
    schedulers: Sequence[str | Scheduler] = ("cofair", "sincronia", "fair"),
    *,
    phi: Phi = "plain",
    slowdown: Target | str = "min",
    rate: float | None = None,
    scale: float | None = None,
    duration: float | None = None,
    mtu: int | None = None,
    classes: int = MAX_CLASSES,
    repeat: int = 1,
    measure_isolation: bool = False,
    on_progress: OnProgress = silent,
    on_run: Callable[[Result], None] | None = None,
    options: Mapping[str, Any] | None = None,
    tcp: str = IDEAL,
    buffer: int | None = None,
    datapath: str = "userspace",
    remedies: str = "all",
    attempts: int = DEFAULT_ATTEMPTS,
    keep_schedule: bool = False,
) -> Result:
    """Start a testbed and measure `workload` under each scheduler, `repeat` times in turn.

    Without `rate` (bytes per second), links, sizes and release times are scaled together. `on_run` is
    given the result so far after every run, so that a caller can keep it if a later run fails. `options`
    are the schedulers' own. They reach them as written, unless an `Option` says that it is `scaled`.
    `classes`, `tcp`, `buffer` and `datapath` are as in `SwitchSpec`. With a stock `tcp`, `remedies` says
    what scheduled jobs do to suit it: `all`, `turns`, `windows` or `none`. A run that fails only checks of
    the machine or of timing gets up to `attempts` in all, and keeps the earlier ones in its `set_aside`.
    With `keep_schedule`, `why` can explain the runs.
    """
    goal = Target.parse(slowdown) if isinstance(slowdown, str) else slowdown
    workload = workload if rate is None else workload.with_rate(rate)
    if not schedulers or repeat < 1:
        raise InputError("a comparison needs at least one scheduler and one repeat")
    names = names_of(schedulers)
    for name in names:
        require_live(name)
        check_takes_jobs(get_scheduler(name), workload)
    options = check_options(names, options, on_packets=True)
    for name in names:
        check_takes_sizes(get_scheduler(name), workload, options)
    require_runnable(workload)
    goal.resolve(min_job_slowdown(workload, phi=phi))
    like = SwitchSpec.uniform(1, MIN_RATE, classes=classes, tcp=tcp, buffer=buffer, datapath=datapath)
    require_transport(tcp)
    require_remedies(remedies)
    require_attempts(attempts)
    require_machine(datapath)

    on_progress("Calibrating: measuring what this machine carries", 0)
    kinds = {get_scheduler(name).kind for name in names}
    learns = any(get_scheduler(name).doubt(options) for name in names)
    has_news = learns or workload.declared is not None or not workload.as_run(workload.isolation).is_batch
    again = "rates" in kinds or ("order" in kinds and has_news)
    calibration = calibrate(
        workload, like, rate=rate, scale=scale, mtu=mtu, duration=duration, decides_again=again, learns=learns
    )
    scaled = calibration.scaled
    experiment = Experiment(scaled, phi, goal, options, remedies=remedies, keep_schedule=keep_schedule)
    result = experiment.empty_result(
        {
            "repeat": repeat,
            "attempts": attempts,
            "duration": duration,
            "measure_isolation": measure_isolation,
            "calibration": {"carried_packets_per_second": calibration.carried_packets_per_second},
        }
    )
    on_progress(
        f"Starting {scaled.spec.ports} ports at {format_rate(result.settings['rate'])}; "
        f"a run will take about {busy_seconds(scaled.sent):.0f} s",
        0,
    )
    with Testbed(scaled.spec, schedulers=names) as bed:
        alone = []
        for index in range(len(workload) if measure_isolation else 0):
            on_progress("Measuring each coflow alone", index / len(workload))
            alone.append(experiment.measure_alone(bed.api, index))
        for run in _runs_in_turn(experiment, bed.api, names, repeat, attempts, on_progress):
            for coflow, seconds in zip(run.coflows, alone, strict=False):
                coflow.measured_isolation = seconds
            result.runs.append(run)
            result.complete = len(result.runs) == len(names) * repeat
            if on_run:
                on_run(result)
    return result


def _runs_in_turn(
    experiment: Experiment,
    api: str,
    schedulers: Sequence[str],
    repeat: int,
    attempts: int,
    on_progress: OnProgress,
) -> Iterator[Run]:
    def measure(name: str, step: str) -> Run:
        experiment.set_policy(api, name)
        on_progress(step, 0)
        return experiment.measure(api, name, on_progress=partial(on_progress, step))

    for turn, name in enumerate(list(schedulers) * repeat):
        step = f"Run {turn + 1} of {len(schedulers) * repeat}: {name}"
        run = attempted(partial(measure, name), step, attempts)
        run.repeat = turn // len(schedulers)
        yield run


def _other_capacities(workload: Workload, spec: SwitchSpec) -> str | None:
    """A warning, if the workload gives capacities and the links that it uses have others."""

    def in_use(fabric: Fabric) -> Floats:
        return fabric.capacity[np.concatenate((workload.src, fabric.ports + workload.dst))]

    def shown(rates: Floats) -> str:
        return " to ".join(format_rate(rate) for rate in sorted({rates.min(), rates.max()}))

    wanted, found = in_use(workload.fabric), in_use(spec.fabric)
    if (wanted == DEFAULT_RATE).all() or np.allclose(wanted, found, atol=0):
        return None
    return f"the workload's own links ({shown(wanted)}) are replaced by the testbed's ({shown(found)})"


def submit(
    workload: Workload,
    api: str = "127.0.0.1:8080",
    *,
    scale: float = 1.0,
    scheduler: str | Scheduler | None = None,
    phi: Phi | None = None,
    slowdown: Target | str | None = None,
    on_progress: OnProgress = silent,
    warn: Callable[[str], None] | None = None,
    options: Mapping[str, Any] | None = None,
    remedies: str = "all",
    attempts: int = 1,
    keep_schedule: bool = False,
) -> Result:
    """Run `workload` as jobs on the standing testbed at `api`, at that testbed's link rates.

    `scheduler`, its `options`, `phi` and `slowdown` change the testbed's policy for every job on it; without
    them it stays. `warn` is told at once if the workload's own capacities are set aside. `remedies`,
    `attempts` and `keep_schedule` are as in `compare`.
    """
    require_remedies(remedies)
    require_attempts(attempts)
    spec, scheduler = describe(api), name_of(scheduler) if scheduler else None
    needed = int(max(workload.src.max(), workload.dst.max())) + 1
    if needed > spec.ports:
        raise InputError(
            f"the workload needs {needed} ports and the testbed has {spec.ports}: "
            f"start it with `cofair testbed --ports {needed}`"
        )
    if spec.duplex and (looped := workload.owner[(workload.src == workload.dst) & (workload.size > 0)]).size:
        raise InputError(
            f"coflow {workload.ids[looped[0]]!r} has a flow from a port to itself, which on a duplex testbed "
            "would never reach the switch: remove such flows, or start the testbed without --duplex"
        )
    require_runnable(workload)
    other_links = _other_capacities(workload, spec)
    if other_links and warn:
        warn(other_links)
    scaled = Scaled(replace(workload, fabric=spec.fabric), spec, scale)
    with Client(api) as client:
        policy = patiently(client.policy)
        name, kind = scheduler or policy.scheduler, phi or policy.phi
        require_live(name)
        check_takes_jobs(get_scheduler(name), workload)
        stays = options is None and name == policy.scheduler
        own = check_options([name], policy.options if stays else options, on_packets=True)
        check_takes_sizes(get_scheduler(name), workload, own)
        own_on_wire = own if stays else scaled.options_on_wire(name, own)
        if stays:
            own = rescale_options(name, own, 1 / scaled.size_scale, 1 / scaled.time_scale)
        goal = Target.parse(str(policy.slowdown if slowdown is None else slowdown))
        if slowdown is None:
            goal = rescale_memory(goal, 1 / scale)
        if slowdown is None and kind == "volume":
            goal = rescale_target(goal, 1 / scale)
        try:
            goal.resolve(min_job_slowdown(scaled.workload, phi=kind))
        except InfeasibleTargetError:
            if slowdown is not None:
                raise
            goal = Target.parse("min")  # as the controller does
        experiment = Experiment(scaled, kind, goal, own, FOR_SUBMIT, remedies, keep_schedule)
        on_wire = policy.slowdown if slowdown is None else str(experiment.slowdown_on_wire)
        if Policy(name, kind, on_wire, own_on_wire) != policy:  # other jobs may be running under it
            target = None if slowdown is None else on_wire
            client.set_policy(scheduler=scheduler, phi=phi, slowdown=target, options=own_on_wire)

    def measure(step: str) -> Run:
        with Client(api) as client:
            earlier_peak = patiently(client.schedule).peak
            # A scheduler for jobs keeps a peak unasked. With no other job there, it is of a run that is over.
            # So is what a scheduler has learned.
            is_stale = (learns and not (goal.peak and earlier_peak)) or (
                earlier_peak is not None and not goal.peak
            )
            is_fresh = is_stale and not patiently(client.health).live_coflows
            if is_fresh:
                patiently(client.set_policy)
                earlier_peak = None
        on_progress(step, 0)
        run = experiment.measure(api, name, skip_wait=False, on_progress=partial(on_progress, step))
        if earlier_peak is not None:
            run.notes.append(
                f"A peak of {earlier_peak:.3g} stood from earlier jobs. The model does not count it."
            )
        if learns and not is_fresh:
            run.notes.append("The controller kept what it had learned from earlier jobs. The model does not.")
        return run

    learns = bool(get_scheduler(name).doubt(own))
    result = experiment.empty_result({"attempts": attempts})
    jobs = len(workload.jobs or workload)
    step = f"Running {jobs} jobs under {name}, for about {busy_seconds(scaled.sent):.0f} s"
    run = attempted(measure, step, attempts)
    if isinstance(name, OwnName):
        run.notes.append(f"The controller ran {name} as it was when the testbed started, with no later edit.")
    if other_links:
        run.notes.insert(0, f"{other_links[0].upper()}{other_links[1:]}.")
    result.runs.append(run)
    result.complete = True
    return result
