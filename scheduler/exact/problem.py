"""The paper's two scheduling problems, PS and SPS, and the best schedule with a given order of events."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..model.workload import Workload
from ..support.arrays import Floats, Ints
from .highs import Demands, Program, grouped, spans

_MAX_RETIMING_VARIABLES = 200_000


@dataclass(frozen=True)
class Problem:
    """Minimise the weighted CCT. Times count from the first release, and a schedule is each demand's end."""

    workload: Workload
    window: Floats  # PS: each coflow ends this soon after its release
    p0: float = 0.0  # SPS: the static progress of each coflow, on each link where it has volume left

    @cached_property
    def demands(self) -> Demands:
        return Demands.of(self.workload)

    @cached_property
    def release(self) -> Floats:
        return self.workload.release - self.workload.release.min()

    @cached_property
    def uses(self) -> tuple[Ints, Ints, Ints]:
        """Each pair of a coflow and a link that it uses, and [2, demands] the two pairs of each demand."""
        return grouped(self.demands.coflow, self.demands.links)

    @cached_property
    def use_seconds(self) -> Floats:
        """p_lj / B_l for each of `uses`."""
        return np.bincount(self.uses[2].ravel(), self.demands.seconds.ravel()).astype(np.float64)

    @cached_property
    def largest_p0(self) -> float:
        """The most progress that all coflows can have at the same time."""
        coflow, link, _ = self.uses
        return float(1 / np.bincount(link, self.use_seconds / self.workload.isolation[coflow]).max())

    def schedule(self, flow_finish: Floats) -> Floats:
        sends = self.demands.of_flow >= 0
        return latest(self.demands.of_flow[sends], flow_finish[sends] - self.workload.release.min())

    def completion(self, schedule: Floats) -> Floats:
        return latest(self.demands.coflow, schedule)

    def cost(self, schedule: Floats) -> float:
        return float(self.workload.weight @ (self.completion(schedule) - self.release))


def latest(group: Ints, times: Floats) -> Floats:
    ends = np.zeros(group.max() + 1)
    np.maximum.at(ends, group.ravel(), np.broadcast_to(times, group.shape).ravel())
    return ends


def retime(problem: Problem, schedule: Floats, time_limit: float) -> Floats | None:
    """The best schedule in continuous time whose releases and completions come in the order of `schedule`'s.

    Once that order is fixed, the times of the events are variables of an LP like any other. None if no
    schedule has that order, or if the LP is too large or runs out of time.
    """
    workload, demands = problem.workload, problem.demands
    # A task is what has a completion event: a coflow or, where guarantees end link by link, a use of a link.
    if problem.p0:
        task_coflow, _, demand_tasks = problem.uses
    else:
        task_coflow, demand_tasks = np.arange(len(workload)), demands.coflow[None, :]
    releases = np.unique(problem.release)
    # Of the tasks that end together, the short and heavy go first; and ends go before releases.
    ties = np.append((workload.isolation / workload.weight)[task_coflow], np.full(len(releases), np.inf))
    rank = np.argsort(np.lexsort((ties, np.append(latest(demand_tasks, schedule), releases))))
    task_event, release_event = rank[: len(task_coflow)], rank[len(task_coflow) :]
    start_event = release_event[np.searchsorted(releases, problem.release)]
    end_event = latest(task_coflow, task_event.astype(np.float64)).astype(np.int64)
    first, stop = start_event[demands.coflow], task_event[demand_tasks].min(axis=0)
    if (stop <= first).any() or (stop - first).sum() > _MAX_RETIMING_VARIABLES:
        return None

    unit = float(np.sqrt(workload.isolation.min() * workload.isolation.max()))
    low, high, cost = np.zeros(len(rank)), np.full(len(rank), np.inf), np.zeros(len(rank))
    low[release_event] = high[release_event] = releases
    high[end_event] = problem.release + problem.window
    cost[end_event] = workload.weight / workload.weight.max()
    program = Program()
    times = program.variables(len(rank), low=low / unit, high=high / unit, cost=cost)

    def add_lengths(rows: Ints, intervals: Ints, factor: Floats | float) -> None:
        program.add(rows, times[intervals + 1], factor)
        program.add(rows, times[intervals], -factor)

    add_lengths(program.constraints(len(rank) - 1), np.arange(len(rank) - 1), -1.0)
    demand, interval = spans(first, stop)
    share = program.variables(len(demand))
    program.add(program.constraints(len(demands), limit=1.0, equal=True)[demand], share, 1.0)
    _, row_interval, row = grouped(demands.links[:, demand], interval)
    capacity = program.constraints(len(row_interval))
    program.add(capacity[row], share, demands.seconds[:, demand] / unit)
    add_lengths(capacity, row_interval, -1.0)
    if problem.p0:
        task, task_interval = spans(start_event[task_coflow], task_event)
        guarantee = program.constraints(len(task))
        add_lengths(guarantee, task_interval, (problem.p0 * unit / workload.isolation[task_coflow])[task])
        tasks = demand_tasks[:, demand]
        row = np.searchsorted(task, tasks) + interval - first[demand]
        program.add(guarantee[row], share, -demands.seconds[:, demand] / problem.use_seconds[tasks])

    values = program.solve(time_limit).values
    if values is None:
        return None
    sending = values[share] > 1e-9
    return latest(demand[sending], values[times][interval[sending] + 1] * unit)
