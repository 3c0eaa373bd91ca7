"""Cuts a trace down, to run it on the testbed or to study a part of it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..scheduler.model.workload import Fabric, Workload
from ..scheduler.support.errors import InputError
from ..scheduler.support.tolerance import TOLERANCE
from ..scheduler.support.units import format_size
from .batches import LOAD
from .reading.draft import bridging
from .reading.limits import RELEASE
from .reading.text import Warn, counted


def cut(
    workload: Workload,
    *,
    window: tuple[float, float] | None = None,
    ports: int | None = None,
    merge: bool = False,
    min_size: float | None = None,
    max_size: float | None = None,
    max_width: int | None = None,
    first: int | None = None,
    max_flows: int | None = None,
    load: float | None = None,
    batch: bool = False,
    warn: Warn | None = None,
) -> Workload:
    """A part of a workload. The steps run in this order, and `warn` hears what each one changed.

    - `window`: keep the coflows released from the first time up to, but not at, the second.
    - `ports`: fold the fabric onto this many ports, port p becoming p mod `ports`.
    - `merge`: join a coflow's flows between the same two ports, which leaves every link's load as it was.
    - `min_size`, `max_size`: keep the coflows with at least, and at most, this many bytes.
    - `max_width`: keep the coflows with at most this many flows.
    - `first`: keep this many coflows, the earliest.
    - `max_flows`: keep the earliest coflows, as many as stay within this many flows in all.
    - `load`: stretch or squeeze the release times to this `offered_load`.
    - `batch`: release every coflow at time 0.

    Sizes here are the true ones. A merged flow declares the sum of its parts, or nothing if one is unknown.

    If coflows were left out, release times are moved so that the earliest is 0. A deadline counts from its
    coflow's release, so it moves with that, and stays as long as it was.

    Where there are jobs, they are kept or left out whole: `window`, `load` and `batch` apply to their
    arrivals, `first` counts them, and a job goes if any stage is over `max_size` or `max_width`. Only
    `min_size` leaves out single stages, and those after them then wait for those before.
    """
    say = warn or (lambda message: None)
    counts = {"ports": ports, "max_width": max_width, "first": first, "max_flows": max_flows}
    for name, count in counts.items():
        if count is not None and count < 1:
            raise InputError(f"{name} must be at least 1, not {count}")
    if batch and load is not None:
        raise InputError("a batch has no load: choose one of the two")

    part = workload if window is None else _released_in(workload, window, say)
    if ports is not None:
        part = _fold(part, ports, say)
    if merge:
        part = _merge(part, say)
    part = _Limits(min_size, max_size, max_width, first, max_flows).apply(part, say)
    return _retime(part, shift=len(part) < len(workload), load=load, batch=batch, say=say)


@dataclass(frozen=True)
class _Limits:
    """Which coflows `cut` keeps, by their size and number. None is no limit."""

    min_size: float | None
    max_size: float | None
    max_width: int | None
    first: int | None
    max_flows: int | None

    def apply(self, part: Workload, say: Warn) -> Workload:
        in_a_stage = " in one stage" if part.jobs else ""
        if self.min_size is not None:
            kept = _round_volume(part) >= self.min_size
            part = _keep(part, kept, f"smaller than {format_size(self.min_size)}", say)
        if self.max_size is not None:
            kept = _by_job(part, _round_volume(part) > self.max_size) == 0
            part = _keep_jobs(part, kept, f"larger than {format_size(self.max_size)}{in_a_stage}", say)
        if self.max_width is not None:
            kept = _by_job(part, np.diff(part.offsets) > self.max_width) == 0
            part = _keep_jobs(part, kept, f"wider than {counted(self.max_width, 'flow')}{in_a_stage}", say)
        if self.first is not None:
            kept = _so_far(part, np.ones(len(part.jobs or part))) <= self.first
            if kept.all() and self.first < len(part):
                say(f"kept all {len(part):,} coflows, since they are only {counted(len(kept), 'job')}")
            part = _keep_jobs(part, kept, f"after the first {self.first:,}", say)
        if self.max_flows is not None:
            kept = _so_far(part, _by_job(part, np.diff(part.offsets))) <= self.max_flows
            part = _keep_jobs(part, kept, f"past a total of {counted(self.max_flows, 'flow')}", say)
        return part


def offered_load(workload: Workload) -> float:
    """Arrival rate times mean coflow size, over the capacity of one side of the fabric. A batch's is inf.

    Where there are jobs, the rate and the size are theirs.
    """
    if workload.is_batch:
        return math.inf
    volume = workload.job_phi("volume")
    mean_gap = np.ptp(workload.release) / (len(volume) - 1)
    capacity = min(sum(workload.fabric.ingress), sum(workload.fabric.egress))
    return float(volume.mean() / mean_gap / capacity)


def _round_volume(workload: Workload) -> NDArray[np.float64]:
    """Without the error of summing, so that three thirds of 1 MiB count as 1 MiB."""
    return np.array([float(f"{volume:.12g}") for volume in workload.volume])


def _by_job(workload: Workload, amounts: NDArray[np.int64] | NDArray[np.bool_]) -> NDArray[np.float64]:
    """The sum of each job's coflows' `amounts`. Here and below, without jobs each coflow is one."""
    return (np.bincount(workload.jobs.job, amounts) if workload.jobs else amounts).astype(np.float64)


def _arrivals(workload: Workload) -> NDArray[np.float64]:
    return workload.release[workload.jobs.first_stage] if workload.jobs else workload.release


def _so_far(workload: Workload, amounts: NDArray[np.number]) -> NDArray[np.float64]:
    """For each job, the sum of `amounts` over it and those that arrive before it."""
    by_arrival = np.argsort(_arrivals(workload), kind="stable")
    totals = np.empty(len(amounts))
    totals[by_arrival] = np.cumsum(amounts[by_arrival])
    return totals


def _keep_jobs(workload: Workload, kept: NDArray[np.bool_], reason: str, say: Warn) -> Workload:
    return _keep(workload, kept, reason, say, thing="job" if workload.jobs else "coflow")


def _keep(
    workload: Workload, kept: NDArray[np.bool_], reason: str, say: Warn, *, thing: str = "coflow"
) -> Workload:
    if kept.all():
        return workload
    if not kept.any():
        raise InputError(f"nothing is left: every remaining {thing} is {reason}")
    rows = kept[workload.jobs.job] if workload.jobs and thing == "job" else kept
    lost = workload.volume[~rows].sum()
    say(
        f"left out {(~kept).sum():,} of {counted(len(kept), thing)}, with {format_size(lost)} of "
        f"{format_size(workload.volume.sum())}: {reason}{bridging(workload.jobs, rows)}"
    )
    return workload.select(rows)


def _released_in(workload: Workload, window: tuple[float, float], say: Warn) -> Workload:
    start, end = window
    if not start < end:
        raise InputError(f"the window must end after it starts, and {start:g} s to {end:g} s does not")
    span = f"releases run from {workload.release.min():g} s to {workload.release.max():g} s"
    inside = (_arrivals(workload) >= start) & (_arrivals(workload) < end)
    return _keep_jobs(workload, inside, f"released outside {start:g} s to {end:g} s ({span})", say)


def _fold(workload: Workload, ports: int, say: Warn) -> Workload:
    old = workload.fabric
    if ports >= old.ports:
        return workload
    say(f"folded {old.ports:,} ports onto {ports:,}: port p is now p mod {ports}, with that port's capacity")
    fabric = Fabric(old.ingress[:ports], old.egress[:ports])
    folded = replace(workload, fabric=fabric, src=workload.src % ports, dst=workload.dst % ports)
    if workload.deadline is not None:
        allowed = workload.deadline * (1 + TOLERANCE)
        if lost := int(((workload.isolation <= allowed) & (allowed < folded.isolation)).sum()):
            say(f"kept the deadlines, so {counted(lost, 'coflow')} can no longer be in time even alone")
    return folded


def _merge(workload: Workload, say: Warn) -> Workload:
    ports = workload.fabric.ports
    keys = (workload.owner * ports + workload.src) * ports + workload.dst
    _, first_flow, group = np.unique(keys, return_index=True, return_inverse=True)
    if len(first_flow) == len(keys):
        return workload
    say(f"merged {len(keys):,} flows into {len(first_flow):,}, one for each coflow and pair of ports")
    in_file_order = np.argsort(first_flow)
    rows = first_flow[in_file_order]

    def summed(sizes: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.bincount(group, sizes).astype(np.float64)[in_file_order]

    declared = None
    if workload.declared is not None:
        declared = summed(workload.declared)
        if lost := int((np.isnan(declared) & (summed(np.nan_to_num(workload.declared)) > 0)).sum()):
            say(f"made the size of {counted(lost, 'merged flow')} unknown, since that of a part was")
    return replace(
        workload,
        offsets=np.searchsorted(rows, workload.offsets),
        src=workload.src[rows],
        dst=workload.dst[rows],
        size=summed(workload.size),
        declared=declared,
    )


def _retime(workload: Workload, *, shift: bool, load: float | None, batch: bool, say: Warn) -> Workload:
    release = workload.release
    if batch:
        if release.any():
            say("made every job arrive at time 0" if workload.jobs else "released every coflow at time 0")
        return replace(workload, release=np.zeros(len(workload)))
    if not shift and load is None:
        return workload
    if release.min() > 0:
        say(f"moved the release times {release.min():g} s earlier, to start at 0")
        release = release - release.min()
    if load is not None:
        if workload.is_batch:
            together = (
                "no job arrives after another" if workload.jobs else "these coflows are all released together"
            )
            raise InputError(f"{together}, so there are no gaps to set a load with")
        before = offered_load(workload)
        factor = before / LOAD.check(load)
        times = "jobs' arrival" if workload.jobs else "release"
        say(f"multiplied the {times} times by {factor:.4g}, taking the load from {before:.3g} to {load:g}")
        release = release * factor
        RELEASE.check(release.max())
    # Subtraction leaves 2.2889999999999997 where the trace meant 2.289.
    return replace(workload, release=np.array([float(f"{time:.12g}") for time in release]))
