"""A workload as it goes on the wire: slower links and fewer bytes, with the same slowdowns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...controller.schema.limits import MAX_SIZE
from ...scheduler import Target, get_scheduler, simulate
from ...scheduler.model.workload import Phi, Workload
from ...scheduler.support.errors import InputError
from ...topologies.spec import SwitchSpec
from ..testbed.iperf import MIN_FLOW_BYTES
from ..testbed.messages import MAX_FLOW_BYTES, MAX_LIVE_FLOWS


@dataclass(frozen=True)
class Scaled:
    """`workload` on the switch `spec`, whose links are the workload's times one factor."""

    workload: Workload
    spec: SwitchSpec
    size_scale: float

    def __post_init__(self) -> None:
        if self.workload.size.max() * self.size_scale > MAX_FLOW_BYTES:
            raise InputError(f"a flow on the testbed has at most {MAX_FLOW_BYTES:.0e} bytes: lower --scale")

    @property
    def time_scale(self) -> float:
        """Wall-clock seconds for one of the file's."""
        return self.size_scale * self.workload.fabric.ingress[0] / self.spec.ingress[0]

    @cached_property
    def sent(self) -> Workload:
        """In whole bytes and wall-clock seconds."""
        size = self.workload.size
        whole = np.where(size > 0, np.maximum(np.rint(size * self.size_scale), MIN_FLOW_BYTES), 0.0)
        release = self.workload.release * self.time_scale
        deadline = None if self.workload.deadline is None else self.workload.deadline * self.time_scale
        jobs = self.workload.jobs
        jobs = jobs and replace(jobs, compute=jobs.compute * self.time_scale)
        if (declared := self.workload.declared) is not None:
            scaled = np.clip(np.rint(declared * self.size_scale), declared > 0, MAX_SIZE)
            declared = np.where(declared == size, whole, scaled)
        return replace(
            self.workload,
            fabric=self.spec.fabric,
            size=whole,
            release=release,
            deadline=deadline,
            jobs=jobs,
            declared=declared,
        )

    @property
    def padded_flows(self) -> int:
        """How many flows were raised to the least that iperf sends."""
        size = self.workload.size * self.size_scale
        return int(((size > 0) & (size < MIN_FLOW_BYTES - 0.5)).sum())

    def target_on_wire(self, target: Target, phi: Phi) -> Target:
        """With phi = volume a slowdown counts bytes, so a target given as a number shrinks with them."""
        target = rescale_memory(target, self.time_scale)
        return rescale_target(target, self.size_scale) if phi == "volume" else target

    def options_on_wire(self, scheduler: str, options: Mapping[str, Any]) -> dict[str, Any]:
        """Those that `scheduler` takes, with the `scaled` ones, given or default, in the wire's units."""
        return rescale_options(scheduler, options, self.size_scale, self.time_scale)


def rescale_options(scheduler: str, options: Mapping[str, Any], size: float, time: float) -> dict[str, Any]:
    policy = get_scheduler(scheduler)
    own = policy.given_options(options)
    for option in policy.options or ():
        factor, value = size if option.type == "size" else time, option.read(own)
        if option.scaled and value is not None and factor != 1:
            own[option.name] = option.parse(value * factor)
    return own


def rescale_target(target: Target, factor: float) -> Target:
    return target if target.relative else Target(target.value * factor, relative=False)


def rescale_memory(target: Target, factor: float) -> Target:
    return target if target.memory is None else replace(target, memory=target.memory * factor)


def busy_seconds(workload: Workload) -> float:
    """From the first release until every link could be empty. A run takes at least this, and rarely more.

    Jobs leave links idle as they hold each other up, so for them it is the simulated time of plain TCP.
    """
    if workload.jobs:
        cct = simulate(workload, "fair").cct
        release = workload.as_run(cct).release
        return float((release + cct).max() - release.min())
    ports, capacity = workload.fabric.ports, workload.fabric.capacity
    free_at = np.zeros(2 * ports)
    for index in np.argsort(workload.release, kind="stable"):
        rows = slice(workload.offsets[index], workload.offsets[index + 1])
        load = np.concatenate(
            [np.bincount(side[rows], workload.size[rows], ports) for side in (workload.src, workload.dst)]
        )
        free_at = np.maximum(free_at, workload.release[index]) + load / capacity
    return float(free_at.max() - workload.release.min())


def flows_together(workload: Workload) -> int:
    """The most flows that start at one time. For a job, those of its two widest successive rounds of stages.

    The later round's senders wait, connected, for the end of the earlier.
    """
    flows, release = np.bincount(workload.owner, workload.size > 0).astype(np.float64), workload.release
    if jobs := workload.jobs:
        depth = replace(jobs, compute=np.zeros(len(workload))).heads(np.ones(len(workload))).astype(np.int64)
        rounds, of_stage = np.unique(np.c_[jobs.job, depth], axis=0, return_inverse=True)
        width, job = np.bincount(of_stage.ravel(), flows), rounds[:, 0]
        flows, release = np.zeros(len(jobs)), release[jobs.first_stage]
        np.maximum.at(flows, job, width + np.append(width[1:] * (job[1:] == job[:-1]), 0))
    _, batch = np.unique(release, return_inverse=True)
    return int(np.bincount(batch, flows).max())


def require_runnable(workload: Workload) -> None:
    if (together := flows_together(workload)) > MAX_LIVE_FLOWS:
        raise InputError(
            f"the workload starts {together:,} flows together, and the testbed carries {MAX_LIVE_FLOWS:,} "
            "at a time: cut it down with `cofair convert`, or use `cofair simulate`"
        )
