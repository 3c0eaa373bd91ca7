"""Why each coflow stands where it does in an order."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..model.backlog import JobTerms
from ..model.workload import Phi, Workload
from ..support.errors import InputError
from ..support.grouping import distinct
from ..support.tolerance import TOLERANCE
from .ordering import Ordering


@dataclass(frozen=True)
class Explanation:
    """Why one coflow stands where it does. Times are seconds from the batch's release.

    Rank 1 is served first. `link` is, of the coflow's own links, the one with the most work up to and
    including its own. `completion` is that work, and `ahead` names the coflows before it there, in order.
    `slack` is `deadline - completion`: below 0, the order is not primal-feasible. With no target, `deadline`
    and `slack` are `inf`. `ahead_count` is the number of coflows ahead, even where not all are named.

    `deadline` is the time at which its slowdown reaches the target, or its job's does under a scheduler for
    jobs. Under a scheduler that admits by deadlines, it is the coflow's own.
    """

    id: str
    rank: int
    isolation: float
    deadline: float
    link: int
    link_name: str
    ahead: tuple[str, ...]
    completion: float
    slack: float
    ahead_count: int = 0


def explain(
    workload: Workload,
    ordering: Ordering,
    *,
    phi: Phi | None = None,
    ids: Iterable[str] | None = None,
    named: int | None = None,
) -> list[Explanation]:
    """Explain every coflow, or those in `ids`, highest priority first. `phi` is the ordering's by default.

    With `named`, `ahead` has only that many names. Without, N coflows on one link have N² / 2 in all.
    A rejected coflow has no place in the order, and is left out. Sizes are those that the scheduler believed.
    """
    workload = ordering.believed or workload
    wanted = set(workload.ids if ids is None else ids)
    if unknown := wanted.difference(workload.ids):
        raise InputError(f"the workload has no coflow {min(unknown)!r}")
    if not len(ordering.order):
        return []
    order = ordering.order
    if ordering.rejected:
        is_admitted = np.isin(np.arange(len(workload)), order)
        workload, order = workload.select(is_admitted), np.cumsum(is_admitted)[order] - 1
    fabric, count = workload.fabric, len(workload)
    # A cell is one coflow on one link. They are listed link by link, in the order's order.
    place_of_flow = np.argsort(order)[workload.owner]
    keys = np.concatenate((workload.src, workload.dst + fabric.ports)) * count + np.tile(place_of_flow, 2)
    cells, cell_of_flow = distinct(keys, 2 * fabric.ports * count)
    load = np.bincount(cell_of_flow, np.tile(workload.size, 2))
    link, place = np.divmod(cells[load > 0], count)
    starts = np.searchsorted(link, np.arange(2 * fabric.ports))
    work = np.split(load[load > 0] / fabric.capacity[link], starts[1:])
    through = np.concatenate([np.cumsum(seconds) for seconds in work])
    completions, binding = np.zeros(count), np.full(count, len(link))
    np.maximum.at(completions, place, through)
    binds = np.flatnonzero(through >= completions[place] * (1 - TOLERANCE))
    np.minimum.at(binding, place[binds], binds)

    names = np.array(workload.ids, dtype=object)[order]
    deadlines = ordering.target / (workload.phi(phi or ordering.phi) / workload.isolation)
    if ordering.by_job and (jobs := JobTerms.from_workload(workload, phi=phi or ordering.phi)):
        deadlines = ordering.target / (jobs.phi / jobs.isolation)
    if ordering.by_deadlines:
        deadlines = np.full(count, np.inf) if workload.deadline is None else workload.deadline
    explanations = []
    for rank, j in enumerate(order.tolist()):
        if names[rank] not in wanted:
            continue
        completion, deadline, cell = float(completions[rank]), float(deadlines[j]), binding[rank]
        ahead, slack = place[starts[link[cell]] : cell], deadline - completion
        explanations.append(
            Explanation(
                id=names[rank],
                rank=rank + 1,
                isolation=float(workload.isolation[j]),
                deadline=deadline,
                link=int(link[cell]),
                link_name=fabric.link_name(int(link[cell])),
                ahead=tuple(names[ahead[:named]]),
                completion=completion,
                slack=0.0 if abs(slack) <= completion * TOLERANCE else slack,
                ahead_count=len(ahead),
            )
        )
    return explanations
