"""The state of the fluid model: flat arrays, indexed so that an event touches little of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.backlog import Flows
from ..support.arrays import Floats, Index, Ints
from ..support.jit import Kernel, helper, unsigned
from ..support.tolerance import TOLERANCE

WORD = 62  # links in one bit set: it stays a positive int64


class Traffic(NamedTuple):
    """Flows in the order of their workload, with three indexes.

    A *slot* is one link of one coflow. A *row* is a stretch of a coflow's flows that share one link, the hub:
    if that is full, the whole row is passed over. A *run* is a stretch of a row whose other links rise within
    one word of a bit set, so one AND with the links that have capacity free finds its flows that can send.
    """

    capacity: Floats
    halt: (
        Ints  # one number, which becomes 1 when a coflow's `live` falls to its `halt_at`: a plan then lapses
    )
    # By coflow.
    halt_at: Ints
    offsets: Ints
    first_slot: Index
    first_row: Index
    live: Ints  # flows that have not ended
    progress: Floats  # the least static progress so far
    crumb: Floats  # none of its flows has ended with more bytes left
    # By flow.
    owner: Index
    ingress: Index
    egress: Index
    in_slot: Index
    out_slot: Index
    run: Index
    size: Floats
    left: Floats
    finish: Floats  # seconds from the coflow's release
    # By slot.
    slot_link: Index
    slot_live: Ints
    slot_load: Floats  # bytes left; current only after `measure`
    slot_rate: Floats  # scratch for `note_progress`
    slot_demand: Floats  # d_lj, the rate that ends the slot with its coflow in isolation
    # By row.
    row_hub: Index
    row_live: Ints
    first_run: Index
    # By run.
    run_row: Index
    run_word: Index
    first_flow: Index
    run_all: Ints  # the other links of its flows, as bits
    run_live: Ints  # the same for the flows that have not ended

    def fresh(self) -> Traffic:
        """A copy that can be run without changing this one."""
        changing = ("live", "progress", "left", "finish", "slot_live", "row_live", "run_live")
        return self._replace(**{name: getattr(self, name).copy() for name in changing})


def build_traffic(capacity: Floats, flows: Flows) -> Traffic:
    offsets, src, dst, size = flows
    count, ports = len(offsets) - 1, len(capacity) // 2
    owner = np.repeat(np.arange(count, dtype=np.uint32), np.diff(offsets))
    ingress, egress = src.astype(np.uint32), (dst + ports).astype(np.uint32)
    offsets, size = np.array(offsets, np.int64), np.array(size, np.float64)
    first_slot, slot_link, in_slot, out_slot = _slots.sized(6 * len(src))(offsets, ingress, egress, 2 * ports)
    index_runs = _runs.sized(6 * len(src))
    first_row, hub, first_run, run, row, word, first, bits, live = index_runs(offsets, ingress, egress, size)

    def by_slot(values: NDArray[np.generic]) -> Floats:
        sums = [np.bincount(slot, values, len(slot_link)) for slot in (in_slot, out_slot)]
        return np.add(sums[0], sums[1], dtype=np.float64)

    sending = size > 0
    load = by_slot(size)
    slot_owner = np.repeat(np.arange(count), np.diff(first_slot).astype(np.int64))
    isolation, largest = np.zeros(count), np.zeros(count)
    np.maximum.at(largest, owner, size)
    np.maximum.at(isolation, slot_owner, load / capacity[slot_link])
    return Traffic(
        capacity=np.array(capacity, np.float64),
        halt=np.zeros(1, np.int64),
        halt_at=np.full(count, -1, np.int64),
        offsets=offsets,
        first_slot=first_slot,
        first_row=first_row,
        live=np.bincount(owner[sending], minlength=count),
        progress=np.ones(count),
        crumb=largest * TOLERANCE,
        owner=owner,
        ingress=ingress,
        egress=egress,
        in_slot=in_slot,
        out_slot=out_slot,
        run=run,
        size=size,
        left=size.copy(),
        finish=np.zeros(len(size)),
        slot_link=slot_link,
        slot_live=by_slot(sending).astype(np.int64),
        slot_load=load,
        slot_rate=np.zeros(len(load)),
        slot_demand=load / np.where(isolation > 0, isolation, 1.0)[slot_owner],
        row_hub=hub,
        row_live=np.bincount(row[run[sending]], minlength=first_row[-1]),
        first_run=first_run,
        run_row=row,
        run_word=word,
        first_flow=first,
        run_all=bits,
        run_live=live,
    )


@Kernel
def _slots(offsets: Ints, ingress: Index, egress: Index, links: int) -> tuple[Index, Index, Index, Index]:
    flows = len(ingress)
    first_slot, slot_link = np.zeros(len(offsets), np.uint32), np.zeros(2 * flows, np.uint32)
    in_slot, out_slot = np.zeros(flows, np.uint32), np.zeros(flows, np.uint32)
    after = np.zeros(links, np.int64)  # one past each link's latest slot
    slots = 0
    for j in range(len(offsets) - 1):
        for flow in range(offsets[j], offsets[j + 1]):
            for link in (ingress[flow], egress[flow]):
                if after[link] <= first_slot[j]:
                    slot_link[slots] = link
                    slots += 1
                    after[link] = slots
            in_slot[flow], out_slot[flow] = after[ingress[flow]] - 1, after[egress[flow]] - 1
        first_slot[j + 1] = slots
    return first_slot, slot_link[:slots], in_slot, out_slot


@Kernel
def _runs(
    offsets: Ints, ingress: Index, egress: Index, size: Floats
) -> tuple[Index, Index, Index, Index, Index, Index, Index, Ints, Ints]:
    flows = len(ingress)
    first_row, run_of = np.zeros(len(offsets), np.uint32), np.zeros(flows, np.uint32)
    hub, first_run = np.zeros(flows, np.uint32), np.zeros(flows + 1, np.uint32)
    row, word, first = np.zeros(flows, np.uint32), np.zeros(flows, np.uint32), np.zeros(flows, np.uint32)
    bits, live = np.zeros(flows, np.int64), np.zeros(flows, np.int64)
    rows, run = 0, -1
    for j in range(len(offsets) - 1):
        flow, stop = offsets[j], offsets[j + 1]
        while flow < stop:
            by_egress = flow + 1 < stop and egress[flow + 1] == egress[flow]
            hubs, spokes = (egress, ingress) if by_egress else (ingress, egress)
            hub[rows], first_run[rows] = hubs[flow], run + 1
            while flow < stop and hubs[flow] == hub[rows]:
                bit = 1 << int(spokes[flow] % WORD)
                if run < first_run[rows] or spokes[flow] // WORD != word[run] or bit <= bits[run]:
                    run += 1
                    row[run], word[run], first[run] = rows, spokes[flow] // WORD, flow
                bits[run] |= bit
                if size[flow] > 0:
                    live[run] |= bit
                run_of[flow] = run
                flow += 1
            rows += 1
        first_row[j + 1] = rows
    runs = run + 1
    first_run[rows] = runs
    return first_row, hub, first_run, run_of, row[:runs], word, first[:runs], bits[:runs], live[:runs]


@helper
def advance(now: float, step: float, horizon: float) -> tuple[float, float, bool]:
    """The step, cut at the horizon; the time after it; and whether that is the horizon."""
    if now + step >= horizon:
        return horizon - now, horizon, True
    return step, now + step, False


@helper
def within(quota: Floats, speed: Floats, step: float) -> float:
    """The step, cut where a quota of bytes runs out at the speed beside it."""
    for k in range(len(quota)):
        if speed[k] * step > quota[k]:
            step = quota[k] / speed[k]
    return step


@helper
def spend(quota: Floats, speed: Floats, step: float) -> bool:
    """Take a step's bytes from each quota, and say whether one has run out. That one is then exactly 0."""
    is_spent = False
    for k in range(len(quota)):
        quota[k] -= speed[k] * step
        if quota[k] <= speed[k] * step * TOLERANCE:
            quota[k], is_spent = 0.0, True
    return is_spent


@helper
def end_flow(traffic: Traffic, flow: int, finish: float) -> None:
    run = traffic.run[flow]
    hub = traffic.row_hub[traffic.run_row[run]]
    spoke = traffic.egress[flow] if traffic.ingress[flow] == hub else traffic.ingress[flow]
    traffic.run_live[run] &= ~(1 << int(spoke % WORD))
    traffic.left[flow], traffic.finish[flow] = 0.0, finish
    j = traffic.owner[flow]
    traffic.live[j] -= 1
    if traffic.live[j] == traffic.halt_at[j]:
        traffic.halt[0] = 1
    traffic.row_live[traffic.run_row[run]] -= 1
    traffic.slot_live[traffic.in_slot[flow]] -= 1
    traffic.slot_live[traffic.out_slot[flow]] -= 1


@helper
def has_ended(traffic: Traffic, flow: int, left: float) -> bool:
    """Flows that end together on paper do so here: a crumb of rounding error does not wait its turn."""
    return left <= traffic.size[flow] * TOLERANCE


@helper
def measure(traffic: Traffic, j: int) -> None:
    """Add up what coflow j has left on each of its links."""
    for slot in range(traffic.first_slot[j], traffic.first_slot[j + 1]):
        traffic.slot_load[slot] = 0.0
    for flow in range(unsigned(traffic.offsets[j]), unsigned(traffic.offsets[j + 1])):
        traffic.slot_load[traffic.in_slot[flow]] += traffic.left[flow]
        traffic.slot_load[traffic.out_slot[flow]] += traffic.left[flow]


@helper
def note_progress(traffic: Traffic, j: int, pace: float) -> None:
    """Lower coflow j's static progress to that of `slot_rate` plus `pace` times `slot_load`, and clear it."""
    least = traffic.progress[j]
    for slot in range(traffic.first_slot[j], traffic.first_slot[j + 1]):
        rate = traffic.slot_rate[slot] + pace * traffic.slot_load[slot]
        if rate < least * traffic.slot_demand[slot] and traffic.slot_live[slot]:
            least = max(rate, 0.0) / traffic.slot_demand[slot]
        traffic.slot_rate[slot] = 0.0
    traffic.progress[j] = least


def links_of(traffic: Traffic, coflows: Ints) -> Ints:
    """The links that these coflows use, in order, and idle ones to make as many ingress as egress links."""
    starts = traffic.first_slot[coflows].astype(np.int64)
    counts = traffic.first_slot[coflows + 1] - starts
    slots = np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
    used, ports = np.unique(traffic.slot_link[slots]).astype(np.int64), len(traffic.capacity) // 2
    lack = len(used) - 2 * int(np.searchsorted(used, ports))  # of ingress links
    if not lack:
        return used
    spare = np.arange(min(len(used), ports)) + (0 if lack > 0 else ports)
    return np.sort(np.append(used, np.setdiff1d(spare, used, assume_unique=True)[: abs(lack)]))


@Kernel
def link_loads(traffic: Traffic, coflows: Ints, column: Ints, columns: int) -> Floats:
    """The bytes that these coflows have left, as a table of coflows by each link's `column`."""
    load = np.zeros((len(coflows), columns))
    for row in range(len(coflows)):
        j = coflows[row]
        measure(traffic, j)
        for slot in range(traffic.first_slot[j], traffic.first_slot[j + 1]):
            load[row, column[traffic.slot_link[slot]]] = traffic.slot_load[slot]
    return load


@Kernel
def live_flows(traffic: Traffic, coflows: Ints) -> tuple[Ints, Ints, Ints, Ints, Floats]:
    """The live flows of these coflows: their indices, then offsets, src, dst and bytes left."""
    offsets = np.zeros(len(coflows) + 1, np.int64)
    for row in range(len(coflows)):
        offsets[row + 1] = offsets[row] + traffic.live[coflows[row]]
    count, ports = offsets[-1], len(traffic.capacity) // 2
    index, src, dst = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count, np.int64)
    left = np.empty(count)
    k = 0
    for j in coflows:
        for flow in range(traffic.offsets[j], traffic.offsets[j + 1]):
            if traffic.left[flow] > 0:
                index[k], left[k] = flow, traffic.left[flow]
                src[k], dst[k] = traffic.ingress[flow], traffic.egress[flow] - ports
                k += 1
    return index, offsets, src, dst, left
