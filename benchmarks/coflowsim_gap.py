"""Why `varys` and `aalo` have a lower mean CCT on the Facebook trace than CoflowSim reports.

    python benchmarks/coflowsim_gap.py FB2010-1Hr-150-0.txt

It adds CoflowSim's habits to our simulator one at a time, and prints the mean CCT after each.
"""

import sys
from dataclasses import replace

import numpy as np
from numba import njit

from cofair.scheduler import Scheduler, simulate
from cofair.workloads import read_workload

COFLOWSIM = {"varys": 27.86, "aalo": 45.02}  # its mean CCTs in seconds, quoted
UNTIL_A_COFLOW_COMES_OR_GOES = {"interval": 1e9}


@njit
def top_up(rate, free, ingress, egress):
    for flow in range(len(rate)):
        extra = max(min(free[ingress[flow]], free[egress[flow]]), 0.0)
        rate[flow] += extra
        free[ingress[flow]] -= extra
        free[egress[flow]] -= extra


class CoflowSimSebf:
    """MADD by original bottleneck. Coflows that it passes over split the rest evenly; then arrival order."""

    def __init__(self, fabric, options):
        self.ports = fabric.ports

    def rates(self, ids, backlog):
        offsets, ingress, dst, left = backlog.flows()
        egress, free = dst + self.ports, backlog.capacity.copy()
        pace = np.zeros(len(backlog))
        for j in np.argsort(backlog.isolation, kind="stable"):
            uses = backlog.load[j] > 0
            pace[j] = (free[uses] / backlog.load[j, uses]).min()
            free -= pace[j] * backlog.load[j]
            free[free < 1e-9 * backlog.capacity] = 0
        rate = left * np.repeat(pace, np.diff(offsets))

        def by_link(values):
            return np.bincount(ingress, values, len(free)) + np.bincount(egress, values, len(free))

        waiting = (rate == 0) & (free[ingress] > 0) & (free[egress] > 0)
        share = free / np.maximum(by_link(waiting), 1)
        even = waiting * np.minimum(share[ingress], share[egress])
        rate += even
        top_up(rate, free - by_link(even), ingress, egress)
        return rate


def main():
    trace = read_workload(sys.argv[1]).with_rate(2**27)
    # CoflowSim counts 1,024 of the trace's milliseconds to a second, and admits coflows every ten of those.
    in_epochs = replace(trace, release=np.maximum(np.ceil(trace.release / 10.24) - 1, 0) * 10)
    its_sebf = Scheduler("its-sebf", "", session=CoflowSimSebf)
    for name, label, workload, scheduler, options in [
        ("varys", "ours", trace, "varys", None),
        ("varys", "its order and backfill, rates kept", trace, its_sebf, UNTIL_A_COFLOW_COMES_OR_GOES),
        ("varys", "and arrivals in epochs", in_epochs, its_sebf, UNTIL_A_COFLOW_COMES_OR_GOES),
        ("aalo", "ours", trace, "aalo", None),
        ("aalo", "rates kept", trace, "aalo", UNTIL_A_COFLOW_COMES_OR_GOES),
        ("aalo", "and arrivals in epochs", in_epochs, "aalo", UNTIL_A_COFLOW_COMES_OR_GOES),
    ]:
        cct = simulate(workload, scheduler, options=options).cct.mean()
        print(
            f"{name:6}{label:36}{cct:6.2f} s  {cct / COFLOWSIM[name] - 1:+6.1%} of {COFLOWSIM[name]}",
            flush=True,
        )


if __name__ == "__main__":
    main()
