"""Whether the times of `cofair why` add up, on the built-in jobs, and what keeping a schedule costs.

    python benchmarks/why.py [MEASURED.json]

Give it the result of `cofair compare --out MEASURED.json` to check measured runs too.
"""

import sys
import timeit
from functools import partial

import numpy as np
from timing import verdict

from cofair.experiments import load_result, simulate_schedulers, why
from cofair.scheduler import simulate
from cofair.scheduler.support.jit import eagerly
from cofair.workloads import mapreduce

SCHEDULERS = ["cofair", "sincronia", "fair"]


def adding_up(result, target):
    accounts = [account for coflow in result.runs[0].coflows for account in why(result, coflow.id)]
    missed = []
    for run in result.runs:
        own = [account for account in accounts if account.run is run]
        # Time in which no packet crossed the link counts as missing, or the sum could not be wrong.
        explained = [account.seconds - sum(link.unused for link in account.links) for account in own]
        error = np.abs(np.array(explained) / [account.coflow.cct for account in own] - 1).max()
        words = f"{result.backend}, {run.scheduler}: within {error:.2g} of each CCT (target {target:g})"
        missed += verdict(words, error <= target)
    return missed


def main():
    jobs = mapreduce()
    with eagerly():
        missed = adding_up(simulate_schedulers(jobs, SCHEDULERS, keep_schedule=True), 1e-9)
        for name in SCHEDULERS:
            runs = (partial(simulate, jobs, name, keep_schedule=keep) for keep in (False, True))
            off, on = (min(timeit.repeat(run, number=1, repeat=9)) for run in runs)
            print(f"  {name}: {off * 1e3:.1f} ms without its schedule, and {on * 1e3:.1f} ms with it")
    for path in sys.argv[1:]:
        missed += adding_up(load_result(path), 0.05)
    if missed:
        sys.exit("\n".join(["Missed:", *missed]))


if __name__ == "__main__":
    main()
