"""The testbed against the fluid model, with default settings and every run counted.

    python benchmarks/accuracy.py mapreduce --schedulers cofair,sincronia --seeds 5
    python benchmarks/accuracy.py overload

Run it on a quiet machine. `--keep DIR` saves each seed's result for `cofair report`.
"""

from __future__ import annotations

import argparse
import itertools
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from cofair.experiments import Result, compare
from cofair.experiments.results import Run
from cofair.scheduler import Workload, simulate
from cofair.scheduler.support.units import format_rate
from cofair.topologies.spec import WINDOW_SECONDS
from cofair.workloads import mapreduce, wide_narrow

WORKLOADS = {
    "mapreduce": partial(mapreduce, ports=8, coflows=30),
    "wide-narrow": partial(wide_narrow, ports=30, coflows=30, q=0.2),
    "arrivals": partial(mapreduce, ports=8, coflows=30, load=0.8),
}


def errors(run: Run) -> list[float]:
    return [abs(coflow.cct / coflow.predicted_cct - 1) for coflow in run.coflows if coflow.predicted_cct]


def nudged_errors(jobs: Workload, result: Result, scheduler: str, by_a_packet: bool = False) -> list[float]:
    """A baseline with no packets in it: how the model moves when each flow gains or loses up to a window."""
    rng = np.random.default_rng(0)
    window = result.settings["mtu"] if by_a_packet else WINDOW_SECONDS * result.settings["rate"]
    window /= result.settings["size_scale"]
    sizes = jobs.size + rng.uniform(-1, 1, (20, len(jobs.size))) * np.minimum(window, jobs.size / 2)
    exact, *nudged = (
        simulate(replace(jobs, size=size), scheduler, allocation="fair").cct for size in [jobs.size, *sizes]
    )
    return np.abs(np.array(nudged) / exact - 1).ravel().tolist()


def show(label: str, result: Result) -> None:
    for run in result.runs:
        median, p95, worst = np.percentile(errors(run), [50, 95, 100])
        failed = ", ".join(check.cause or check.name for check in run.evidence if not check.ok)
        print(
            f"{label} {run.scheduler:14} {format_rate(result.settings['rate']):7} "
            f"error {median:6.1%} {p95:6.1%} {worst:6.1%}  largest slowdown {run.summary.max_slowdown:6.2f} "
            f"(model {run.summary.predicted_max_slowdown:6.2f})  {failed or 'trusted'}",
            flush=True,
        )


def misranked(result: Result) -> Iterator[bool]:
    """For each pair of schedulers that the model separates by 20%, whether the measurement reverses it."""
    for low, high in itertools.permutations([run.summary for run in result.runs], 2):
        if (high.predicted_max_slowdown or 0) >= 1.2 * (low.predicted_max_slowdown or 0):
            yield high.max_slowdown <= low.max_slowdown


def measure_seeds(workload: str, schedulers: list[str], seeds: int, keep: Path | None) -> None:
    results, seconds = [], {name: [] for name in schedulers}
    for seed in range(seeds):
        began: dict[str, float] = {}
        result = compare(
            WORKLOADS[workload](seed=seed),
            schedulers,
            attempts=1,
            on_progress=lambda step, _, began=began: began.setdefault(step, time.monotonic()),
            on_run=lambda so_far, began=began: seconds[so_far.runs[-1].scheduler].append(
                time.monotonic() - max(began.values())
            ),
        )
        result.settings["source"] = f"{workload}, seed {seed}"
        show(f"seed {seed}", result)
        results.append(result)
        if keep:
            (keep / f"{workload}-{seed}.json").write_text(result.to_json())
    print(
        "\nscheduler       median    p95  worst  nudged model p95  by a packet: median, p95"
        "  longest run  trusted  misses (model)  CCT/first (model)"
    )
    for index, name in enumerate(schedulers):
        runs = [result.runs[index] for result in results]
        median, p95, worst = np.percentile([error for run in runs for error in errors(run)], [50, 95, 100])
        model_misses = sum(
            coflow.predicted_cct / coflow.isolation > result.target * (1 + result.tolerance)
            for result in results
            for coflow in result.runs[index].coflows
        )
        nudged, barely = (
            [nudged_errors(WORKLOADS[workload](seed=k), results[k], name, by_a_packet) for k in range(seeds)]
            for by_a_packet in (False, True)
        )
        pairs = [(result.runs[index].summary, result.runs[0].summary) for result in results]
        print(
            f"{name:14} {median:7.1%} {p95:6.1%} {worst:6.1%} {np.percentile(nudged, 95):17.1%} "
            f"{np.median(barely):18.1%} {np.percentile(barely, 95):6.1%} "
            f"{max(seconds[name]):10.0f} s "
            f"{sum(run.trusted for run in runs):4} of {len(runs)} "
            f"{sum(run.summary.violations for run in runs):6} ({model_misses:3}) "
            f"{np.mean([own.avg_cct / first.avg_cct for own, first in pairs]):12.3f} "
            f"({np.mean([own.predicted_avg_cct / first.predicted_avg_cct for own, first in pairs]):.3f})"
        )
    reversals = [wrong for result in results for wrong in misranked(result)]
    print(
        f"Of {len(reversals)} pairs that the model separates by 20%, {sum(reversals)} measured the other way."
    )


@contextmanager
def busy_cores() -> Iterator[None]:
    loops = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in os.sched_getaffinity(0)]
    try:
        yield
    finally:
        for loop in loops:
            loop.kill()
            loop.wait()


def measure_overload(schedulers: list[str]) -> None:
    """Each run should be either accurate or marked untrusted."""
    jobs = WORKLOADS["mapreduce"](seed=0)
    show("10Gbit     ", fast := compare(jobs, schedulers, rate=1.25e9, attempts=1))
    with busy_cores():
        show("busy cores ", busy := compare(jobs, schedulers, attempts=1))
    runs = fast.runs + busy.runs
    wrong = sum(run.trusted and np.median(errors(run)) > 0.05 for run in runs)
    print(f"{wrong} of {len(runs)} runs were trusted although more than 5% off at the median.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("case", choices=[*WORKLOADS, "overload"])
    parser.add_argument("--schedulers", type=lambda text: text.split(","), default=["sincronia", "cofair"])
    parser.add_argument("--seeds", type=int, default=5, help="seeds 0 to N - 1")
    parser.add_argument("--keep", type=Path)
    arguments = parser.parse_args()
    if arguments.keep:
        arguments.keep.mkdir(parents=True, exist_ok=True)
    if arguments.case == "overload":
        measure_overload(arguments.schedulers)
    else:
        measure_seeds(arguments.case, arguments.schedulers, arguments.seeds, arguments.keep)


if __name__ == "__main__":
    main()
