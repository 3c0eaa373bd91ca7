"""Telling the author of a scheduler what is wrong with the rates that it gave."""

from __future__ import annotations

import numpy as np

from ..model.workload import Workload
from ..support.arrays import Floats, Ints

_NAMED_FLOWS = 5


def fault_in(workload: Workload, flows: Ints, rate: Floats) -> str:
    """For rates of which one is negative or not a number, or which overload a link."""
    fabric = workload.fabric
    ingress, egress = workload.src[flows], fabric.ports + workload.dst[flows]

    def described(k: int) -> str:
        coflow = workload.ids[workload.owner[flows[k]]]
        path = f"{fabric.link_name(ingress[k])} to {fabric.link_name(egress[k])}"
        return f"{rate[k]:.7g} B/s for {coflow!r} from {path}"

    for k in np.flatnonzero(~(rate >= 0)).tolist():
        return f"a rate that is negative or not a number: {described(k)}"
    used = np.bincount(np.r_[ingress, egress], np.r_[rate, rate], len(fabric.capacity))
    link = int(np.argmax(used / fabric.capacity))
    there = np.flatnonzero(((ingress == link) | (egress == link)) & (rate > 0))
    named = [described(k) for k in there[np.argsort(-rate[there], kind="stable")][:_NAMED_FLOWS].tolist()]
    if len(there) > len(named):
        named.append(f"and {len(there) - len(named):,} more")
    return (
        f"more than a link carries: {used[link]:.7g} B/s on {fabric.link_name(link)}, whose capacity is "
        f"{fabric.capacity[link]:.7g} B/s. It gave {'; '.join(named)}"
    )
