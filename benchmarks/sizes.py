"""Sizes that are wrong or unknown, simulated: how fair cofair-learn stays, and what it costs to simulate.

    python benchmarks/sizes.py batches [--generator mapreduce]
    python benchmarks/sizes.py trace FB2010-1Hr-150-0.txt

It exits with 1 if a target is missed.
"""

import argparse
import sys
import time

import numpy as np
from timing import verdict

from cofair.scheduler import metrics, simulate
from cofair.workloads import GENERATORS, read_workload, with_declared_sizes

SEEDS = range(50)
MOST_CCT = 1.2
# What is declared; the most that cofair-learn's largest slowdown may be over the minimum; whom it must beat.
CASES = {
    "exact": ({}, 1.10, ()),
    "σ = 0.25": ({"size_error": 0.25}, 1.10, ()),
    "σ = 0.5": ({"size_error": 0.5}, 1.10, ()),
    "σ = 1": ({"size_error": 1}, 1.25, ()),
    "σ = 0.5 on each flow": ({"flow_error": 0.5}, np.inf, ("cofair",)),
    "none": ({"hide_sizes": True}, 1.3, ("aalo", "philae")),
}


def batches(args):
    missed = []
    for generator in args.generator or ("wide-narrow", "mapreduce"):
        print(f"{generator}: mean largest slowdown over the minimum (average CCT over exact cofair's)")
        workloads = [GENERATORS[generator](seed=seed) for seed in SEEDS]
        exact = [simulate(workload, "cofair") for workload in workloads]

        def figures(name, errors, workloads=workloads, exact=exact):
            ratios = []
            for seed, workload, best in zip(SEEDS, workloads, exact, strict=True):
                run = simulate(with_declared_sizes(workload, seed=seed, **errors), name)
                scores = metrics(workload, run.cct)
                ratios.append((scores.max_slowdown / best.min_slowdown, scores.avg_cct / best.cct.mean()))
            return np.mean(ratios, axis=0)

        for case, (errors, most, rivals) in CASES.items():
            found = {name: figures(name, errors) for name in ("cofair-learn", *(rivals or ["cofair"]))}
            slowdown, cct = found["cofair-learn"]
            is_met = (
                slowdown <= most and cct <= MOST_CCT and all(slowdown < found[name][0] for name in rivals)
            )
            words = ", ".join(f"{name} {one:.3f} ({other:.3f})" for name, (one, other) in found.items())
            missed += verdict(f"{case}: {words}", is_met)
    return missed


def trace(args):
    """In this process, so that starting Python and reading the file do not flatter the ratio."""
    exact = read_workload(args.trace)
    runs = (exact, "cofair"), (with_declared_sizes(exact, size_error=0.5), "cofair-learn")

    def seconds(workload, name):
        started = time.process_time()
        scores = metrics(workload, simulate(workload, name).cct)
        print(f"  {name}: largest slowdown {scores.max_slowdown:.3f}, average CCT {scores.avg_cct:.2f} s")
        return time.process_time() - started

    trusting, learning = np.min([[seconds(*run) for run in runs] for _ in range(3)], axis=0)
    words = f"cofair-learn at σ = 0.5 takes {learning:.1f} s, and cofair with exact sizes {trusting:.1f} s"
    return verdict(f"{words} ({learning / trusting:.1f}x, target at most 10x)", learning <= 10 * trusting)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parts = parser.add_subparsers(required=True)
    part = parts.add_parser("batches")
    part.add_argument("--generator", action="append", choices=["wide-narrow", "mapreduce"])
    part.set_defaults(run=batches)
    part = parts.add_parser("trace")
    part.add_argument("trace")
    part.set_defaults(run=trace)
    arguments = parser.parse_args()
    sys.exit(bool(arguments.run(arguments)))
