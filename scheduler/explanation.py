"""Why each coflow stands where it does in an order."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .backlog import Backlog
from .errors import InputError
from .model import Phi, Workload
from .ordering import Ordering
from .ties import TOLERANCE


@dataclass(frozen=True)
class Explanation:
    """Why one coflow stands where it does. Times are seconds from the batch's release.

    Rank 1 is served first. `link` is, of the coflow's own links, the one with the most work up to and
    including its own. `completion` is that work, and `ahead` names the coflows before it there, in order.
    `slack` is `deadline - completion`: below 0, the order is not primal-feasible. With no target, `deadline`
    and `slack` are `inf`.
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


def explain(
    workload: Workload, ordering: Ordering, *, phi: Phi | None = None, ids: Iterable[str] | None = None
) -> list[Explanation]:
    """Explain every coflow, or those in `ids`, highest priority first. `phi` is the ordering's by default."""
    wanted = set(workload.ids if ids is None else ids)
    if unknown := wanted.difference(workload.ids):
        raise InputError(f"the workload has no coflow {min(unknown)!r}")
    batch = Backlog.from_workload(workload, phi=phi or ordering.phi)
    names = np.array(workload.ids, dtype=object)[ordering.order]
    deadlines = batch.deadline(ordering.target)
    work = batch.seconds[ordering.order]
    through = np.where(work > 0, np.cumsum(work, axis=0), 0.0)
    explanations = []
    for place, j in enumerate(ordering.order.tolist()):
        if names[place] not in wanted:
            continue
        completion, deadline = float(through[place].max()), float(deadlines[j])
        link = int(np.argmax(through[place] >= completion * (1 - TOLERANCE)))
        slack = deadline - completion
        explanations.append(
            Explanation(
                id=names[place],
                rank=place + 1,
                isolation=float(workload.isolation[j]),
                deadline=deadline,
                link=link,
                link_name=workload.fabric.link_name(link),
                ahead=tuple(names[:place][work[:place, link] > 0]),
                completion=completion,
                slack=0.0 if abs(slack) <= completion * TOLERANCE else slack,
            )
        )
    return explanations
