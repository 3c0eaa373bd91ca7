"""Between the simulator's traffic and a scheduler: every backlog is made here, and holds no true size."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from ..fluid.traffic import Traffic, link_loads, links_of, live_flows
from ..model.backlog import Backlog, Flows, JobTerms, check_table_size
from ..model.belief import Belief, Believer
from ..model.progress import Progress
from ..model.workload import Phi, Workload
from ..support.arrays import Floats, Ints, Mask
from ..support.jit import Kernel, unsigned

FEW_PORTS = 200  # Leaving out no more idle ports than these does not pay.
_NEXT_TO_NOTHING = 1e-30  # bytes: an unknown size in its job's terms, since a coflow must send something


class Observer:
    """With true declarations that are trusted there is no `believer`, and the bytes left are read directly.

    `belief` is the one behind the latest backlog.
    """

    def __init__(self, workload: Workload, traffic: Traffic, phi: Phi, doubt: float, few_links: bool) -> None:
        self._traffic, self._phi, self._few_links = traffic, phi, few_links
        self.believer = Believer(doubt) if doubt or workload.declared is not None else None
        self.belief: Belief | None = None
        self._declared = traffic.size if workload.declared is None else np.array(workload.declared)
        if workload.declared is not None:
            workload = replace(workload, size=np.fmax(workload.declared, _NEXT_TO_NOTHING), declared=None)
        self._told, self._terms = workload, JobTerms.from_workload(workload, phi=phi)
        self._width, self._factor = np.diff(workload.offsets), workload.phi(phi)
        self._column, self._new_column = (np.arange(2 * workload.fabric.ports) for _ in range(2))

    def progress(self, coflows: Ints, links: Ints | None = None) -> Progress:
        gather = _all_flows.sized(int(self._width[coflows].sum()))
        offsets, src, dst, told, sent, has_ended = gather(self._traffic, self._declared, coflows)
        return Progress(offsets, *self._renumbered(src, dst, links), told, sent, has_ended)

    def _renumbered(self, src: Ints, dst: Ints, links: Ints | None) -> tuple[Ints, Ints]:
        if links is None:
            return src, dst
        return self._new_column[src], self._new_column[dst + self._told.fabric.ports] - len(links) // 2

    def backlog(self, present: Ints, release: Floats, now: float) -> Backlog:
        told, traffic, count = self._told, self._traffic, int(self._width[present].sum())
        links, column, capacity = None, self._column, traffic.capacity
        if self._few_links and count < told.fabric.ports - FEW_PORTS:
            links = links_of(traffic, present)
            column, capacity = self._new_column, capacity[links]
            column[links] = np.arange(len(links))
        check_table_size(len(present), len(capacity))
        terms = self._terms and self._terms.rows(present)

        def live() -> Flows:
            _, offsets, src, dst, left = live_flows.sized(count)(traffic, present)
            return offsets, *self._renumbered(src, dst, links), left

        if self.believer:
            belief = self.belief = self.believer.believe(seen := self.progress(present, links))
            load, isolation, volume = belief.load(len(capacity)), belief.isolation(capacity), belief.volume
            factor = volume if self._phi == "volume" else self._factor[present]
            flows, sent, terms = (
                belief.flows,
                seen.by_coflow(seen.sent),
                terms and belief.jobs(terms, capacity, self._phi),
            )
        else:
            load = link_loads.sized(2 * count + 10)(traffic, present, column, len(capacity))
            isolation, volume, factor = told.isolation[present], told.volume[present], self._factor[present]
            flows, sent = live, np.maximum(volume - load.sum(axis=1) / 2, 0.0)
        allowed = None if told.deadline is None else told.deadline[present]
        return Backlog(
            capacity,
            load,
            release[present],
            isolation,
            factor,
            told.weight[present],
            now,
            cache(flows),
            links,
            allowed,
            terms,
            volume,
            sent,
            cache(lambda: self.progress(present, links)),
        )


@Kernel
def _all_flows(
    traffic: Traffic, declared: Floats, coflows: Ints
) -> tuple[Ints, Ints, Ints, Floats, Floats, Mask]:
    """The fields of a `Progress`."""
    offsets = np.zeros(len(coflows) + 1, np.int64)
    for row in range(len(coflows)):
        offsets[row + 1] = offsets[row] + traffic.offsets[coflows[row] + 1] - traffic.offsets[coflows[row]]
    count, ports = offsets[-1], len(traffic.capacity) // 2
    src, dst, has_ended = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count, np.bool_)
    told, sent = np.empty(count), np.empty(count)
    k = unsigned(0)
    for j in coflows:
        for flow in range(unsigned(traffic.offsets[j]), unsigned(traffic.offsets[j + 1])):
            src[k], dst[k], told[k] = traffic.ingress[flow], traffic.egress[flow] - ports, declared[flow]
            sent[k], has_ended[k] = traffic.size[flow] - traffic.left[flow], traffic.left[flow] == 0
            k = unsigned(k + 1)
    return offsets, src, dst, told, sent, has_ended
