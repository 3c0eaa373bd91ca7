"""Jobs with stages, simulated: the cost of a run, the gain from splitting, and cofair-jobs' refinements.

    python benchmarks/stages.py [speed] [splitting] [refinements]

It exits with 1 if a target is missed.
"""

import argparse
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from timing import COFAIR, process, verdict

from cofair.scheduler import Flow, Scheduler, Workload, get_scheduler, metrics, simulate
from cofair.workloads import jobs, write_workload

SEEDS = range(50)
PARTS = 8


def speed():
    """Whole commands. The fixed releases are those that the stages had in the run beside them."""
    print("Jobs of five stages at load 0.8: CPU time and peak memory of `cofair simulate`")
    missed = []
    small, large = (jobs(jobs=count, stages=5, min_stages=5, load=0.8) for count in (1000, 10_000))
    with tempfile.TemporaryDirectory() as folder:

        def cost(workload, name):
            write_workload(workload, path := Path(folder, "workload.json"))
            command = *COFAIR, "simulate", path, "--schedulers", name
            return min((process(*command) for _ in range(2)), key=lambda run: run.cpu_seconds)

        for name, for_coflows in (("cofair-jobs", "cofair"), ("cofair", "cofair"), ("fair", "fair")):
            many, few = cost(large, name), cost(small, name)
            fixed = cost(large.as_run(simulate(large, name).cct), for_coflows)
            ratio = many.cpu_seconds / fixed.cpu_seconds
            time, memory = many.cpu_seconds / few.cpu_seconds, many.megabytes / few.megabytes
            print(f"  {name}")
            missed += verdict(
                f"10,000 jobs take {many.cpu_seconds:.1f} s, and their coflows with fixed releases "
                f"{fixed.cpu_seconds:.1f} s under {for_coflows} ({ratio:.2f}x, target at most 3x)",
                ratio <= 3,
            )
            missed += verdict(
                f"1,000 jobs take {few.cpu_seconds:.1f} s ({time:.1f}x), and {few.megabytes:.0f} MB against "
                f"{many.megabytes:.0f} MB ({memory:.1f}x, target at most 14x)",
                max(time, memory) <= 14,
            )
    return missed


def split(workload, row, *, in_a_chain):
    coflows = workload.coflows()
    whole, ids = coflows[row], [f"part {k}" for k in range(PARTS)]
    flows = [Flow(src, dst, size / PARTS) for src, dst, size in whole.flows]
    coflows[row : row + 1] = [
        replace(whole, id=ids[k], flows=flows, after=ids[:k][-1:] if in_a_chain else ()) for k in range(PARTS)
    ]
    return Workload.from_coflows(coflows, workload.fabric)


def splitting():
    print(f"How many times sooner a job of one stage ends if it splits that in {PARTS}: mean of 250 jobs")
    missed = []
    for load in (None, 0.8):
        for in_a_chain in (False, True):
            gains = {"cofair-jobs": [], "cofair": [], "sincronia": []}
            for seed in SEEDS:
                workload = jobs(stages=1, compute=0, seed=seed, load=load)
                for name, gain in gains.items():
                    before = simulate(workload, name).cct
                    for row in range(3, len(workload), 6):
                        parts = split(workload, row, in_a_chain=in_a_chain)
                        gain.append(before[row] / metrics(parts, simulate(parts, name).cct).jct[row])
            case = f"{f'load {load}' if load else 'batch'}, {'in a chain' if in_a_chain else 'side by side'}"
            means = ", ".join(f"{name} {np.mean(gain):.3f}" for name, gain in gains.items())
            missed += verdict(f"{case}: {means} (target at most 1.05)", np.mean(gains["cofair-jobs"]) <= 1.05)
    return missed


def plain_order(workload):
    """cofair-jobs without its refinements: no tail is slowed, and a weight is one over the stages left.

    A backlog does not name its coflows, so this is for a workload whose weights are their row numbers + 1.
    """
    released = np.zeros(len(workload), bool)

    def order(backlog, goal):
        rows, job = backlog.weight.astype(int) - 1, workload.jobs.job
        released[rows] = True
        left = np.bincount(job, ~released) + np.bincount(job[rows], minlength=len(workload.jobs))
        return get_scheduler("cofair").order(replace(backlog, weight=1 / left[job[rows]]), goal)

    return Scheduler("plain", "", order=order, by_job=True)


def refinements():
    print("cofair-jobs over the plain order for jobs, with 95% intervals: largest job slowdown, mean JCT")
    cases = {f"batches of {shape}s": {"shape": shape} for shape in ("chain", "tree", "graph")}
    cases |= {"30 jobs at load 0.8": {"load": 0.8}, "300 jobs at load 0.8": {"load": 0.8, "jobs": 300}}
    for case, arguments in cases.items():
        ratios = []
        for seed in SEEDS:
            workload = jobs(seed=seed, **arguments)
            numbered = replace(workload, weight=np.arange(len(workload)) + 1.0)
            runs = simulate(workload, "cofair-jobs"), simulate(numbered, plain_order(workload))
            ours, plain = (metrics(workload, run.cct) for run in runs)
            ratios.append(
                (ours.job_slowdown.max() / plain.job_slowdown.max(), ours.jct.mean() / plain.jct.mean())
            )
        figures = zip(
            np.mean(ratios, axis=0), 2.01 * np.std(ratios, axis=0, ddof=1) / len(SEEDS) ** 0.5, strict=True
        )
        print(f"  {case}: {', '.join(f'{mean:.3f} ± {half:.3f}' for mean, half in figures)}", flush=True)
    return []


if __name__ == "__main__":
    parts = {"speed": speed, "splitting": splitting, "refinements": refinements}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    names = parser.parse_args().parts or list(parts)
    if unknown := set(names) - set(parts):
        parser.error(f"there is no part {min(unknown)!r}")
    sys.exit(bool([words for name in names for words in parts[name]()]))
