"""The speed of the simulator, the orders, the command and the controller, and what cofair-refined gains.

    python benchmarks/speed.py FB2010-1Hr-150-0.txt off_synthetic_m10_c20.zip

The files are the Facebook trace of coflow/coflow-benchmark, and a zip of batches of luuquangtrung/CoflowLib.
`--only growth ordering commands controller refined` needs neither. It fails if a target is missed.
"""

import argparse
import json
import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
import zipfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from growth import growth
from timing import COFAIR, median_cost, process, verdict

from cofair.scheduler import Backlog, Workload, metrics, order, order_backlog, simulate
from cofair.scheduler.support.jit import eagerly
from cofair.workloads import mapreduce, read_workload, wide_narrow, write_workload

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import reference

RUNS = {"utopia": 1}  # where it is not 3


def timed(function):
    started = time.perf_counter()
    result = function()
    return time.perf_counter() - started, result


def median_seconds(function, repeats):
    return statistics.median(timed(function)[0] for _ in range(repeats))


def trace(args):
    print("The whole trace, as a process: wall clock, CPU time and peak memory")
    costs, ccts, before, missed = {}, {}, {}, []
    with tempfile.TemporaryDirectory() as folder:
        earlier = os.environ | {"PYTHONPATH": folder}
        if args.before:
            Path(folder, "cofair").mkdir()
            Path(folder, "cofair", "__init__.py").touch()
            for package in args.before.resolve().glob("*/__init__.py"):
                Path(folder, "cofair", package.parent.name).symlink_to(package.parent)
        for name in args.schedulers:
            command = [*COFAIR, "simulate", args.facebook, "--rate", "1Gibit", "--schedulers", name, "--json"]
            # The quick ones are run in turns with the earlier version, after a run that fills the cache.
            versions = [None, earlier] if args.before and name in ("cofair", "varys") else [None]
            turns = [[process(*command, env=env) for env in versions] for _ in range(RUNS.get(name, 3) + 1)]
            cost, *others = (sorted(runs)[len(runs) // 2] for runs in zip(*turns[1:], strict=True))
            if args.before and name in ("fair", "aalo"):
                others = [process(*command, env=earlier)]
            costs[name], ccts[name] = cost, ccts_of(cost)
            line = f"  {name:7}{described(cost)}  mean CCT {ccts[name].mean():.2f} s"
            if others:
                before[name] = others[0]
                line += f"  before:{described(before[name])}"
            if args.cold:
                with tempfile.TemporaryDirectory() as empty:
                    cold = process(*command, env=os.environ | {"NUMBA_CACHE_DIR": empty})
                line += f"  ({cold.seconds:.1f} s with nothing compiled)"
            print(line, flush=True)

    for name, cost in costs.items():
        missed += verdict(f"{name} needs {cost.megabytes:.0f} MB (target under 1,000)", cost.megabytes < 1000)
        if name in before:
            change = np.abs(ccts[name] / ccts_of(before[name]) - 1).max()
            missed += verdict(f"{name}'s CCTs are within {change:.0e} of before (target 1e-7)", change < 1e-7)
        if name == "cofair" and name in before:
            ratio = cost.seconds / before[name].seconds
            missed += verdict(f"cofair takes {ratio:.2f} of its time before (target at most 1)", ratio <= 1)
        if name in ("fair", "aalo") and "cofair" in costs:
            ratio = cost.seconds / costs["cofair"].seconds
            missed += verdict(f"{name} takes {ratio:.2f} times cofair's time (target at most 3)", ratio <= 3)
        if name == "utopia":
            missed += verdict(f"utopia takes {cost.seconds:.1f} s (target under 60)", cost.seconds < 60)
        if name == "varys" and (args.coflowsim or args.coflowsim_seconds):
            theirs = args.coflowsim_seconds or process(*shlex.split(args.coflowsim)).cpu_seconds
            ratio, source = theirs / cost.cpu_seconds, "as given" if args.coflowsim_seconds else "in this run"
            words = f"CoflowSim's {theirs:.0f} s of CPU, {source}, is {ratio:.0f} times varys's (target 100)"
            missed += verdict(words, ratio >= 100)
    return missed


def described(cost):
    return f"{cost.seconds:6.2f} s {cost.cpu_seconds:6.2f} s {cost.megabytes:4.0f} MB"


def ccts_of(cost):
    return np.array([coflow["cct"] for coflow in json.loads(cost.output)["runs"][0]["coflows"]])


def excerpt(args):
    whole = read_workload(args.facebook).with_rate(2**27)
    head = Workload.from_coflows(map(whole.coflow, range(11)), whole.fabric)
    print(f"The trace's first {len(head)} coflows ({len(head.size):,} flows), against the plain reference")
    for name in ("cofair", "varys"):
        plain, jobs = timed(partial(reference.simulate, head, name))
        cct = [max(stream.finish for stream in job.streams) - job.release for job in jobs]
        difference = np.abs(simulate(head, name).cct / cct - 1).max()
        fast = median_seconds(partial(simulate, head, name), 5)
        print(
            f"  {name:7} {fast * 1e3:5.1f} ms  plain {plain:4.1f} s  {plain / fast:5.0f}x  "
            f"CCTs differ by {difference:.0e} at most"
        )


def ordering(args):
    print("MPS and CoFair, from the flows to the order: MapReduce on 150 ports")
    print("  coflows     flows       ms")
    for coflows, mappers, reducers in [(1000, 10, 3), (1000, 40, 10), (1000, 120, 40), (10_000, 10, 3)]:
        workload = mapreduce(ports=150, coflows=coflows, mappers=mappers, reducers=reducers)
        order(workload)
        # A new workload each time, so that nothing is remembered from the last.
        seconds = statistics.median(timed(partial(order, replace(workload)))[0] for _ in range(9))
        line = f"  {coflows:7,} {len(workload.size):9,} {seconds * 1e3:8.1f}"
        if (coflows, mappers) == (1000, 10):
            plain = timed(partial(reference.rank, "cofair", reference.jobs_of(workload), 0.0))[0]
            line += f"  plain {plain * 1e3:.0f} ms, {plain / seconds:.0f}x"
        print(line)

    batch = Backlog.from_workload(mapreduce(ports=30, coflows=1000))
    live = partial(replace, batch, release=np.linspace(0, 10, 1000), now=10.0)
    seconds = median_seconds(lambda: order_backlog(live(), "cofair", "min"), 21)
    print(f"  an arrival among 1,000 live coflows on 30 ports: {seconds * 1e3:.1f} ms")


def commands(args):
    print("Commands, as a process, with nothing compiled")
    with tempfile.TemporaryDirectory() as folder:
        small = Path(folder, "small.csv")
        write_workload(mapreduce(), small)
        env = os.environ | {"NUMBA_CACHE_DIR": folder}
        for label, command in [
            ("python -c pass", [sys.executable, "-c", "pass"]),
            ("cofair --help", [*COFAIR, "--help"]),
            ("cofair order (30 coflows)", [*COFAIR, "order", small]),
            ("cofair simulate (30 coflows)", [*COFAIR, "simulate", small]),
        ]:
            print(f"  {label:29} {median_cost(*command, env=env, repeats=5).seconds:.2f} s")


def controller(args):
    """This needs what the testbed needs."""
    missed = []
    for workload in ("wide-narrow", "mapreduce"):
        script = Path(__file__).with_name("controller.py")
        options = ["--classes", "55", "--live", "1000", "--workload", workload]
        if subprocess.run([sys.executable, script, "latency", *options], check=False).returncode:
            missed.append(f"the controller's p99 with {workload} coflows")
    return missed


def refined(args):
    sets = {
        "wide-narrow": [wide_narrow(ports=30, coflows=30, q=0.2, seed=seed) for seed in range(100)],
        "MapReduce": [
            mapreduce(ports=30, coflows=30, mappers=10, reducers=3, seed=seed) for seed in range(100)
        ],
    }
    if args.coflowlib:
        with zipfile.ZipFile(args.coflowlib) as archive:
            members = sorted(name for name in archive.namelist() if name.endswith(".txt"))
        sets["CoflowLib"] = [read_workload(f"{args.coflowlib}:{name}") for name in members[:100]]

    missed = []
    for phi in args.phi or ("plain", "volume"):
        print(
            f"cofair-refined at E = E^p, phi {phi}, greedy rates. Largest slowdown / E, and CCT / Sincronia's"
        )
        print(f"  {'':28}{'misses':>13}{'largest: mean':>15}{'worst':>7}{'CCT':>7}{'s/batch':>9}")
        for label, batches in sets.items():
            sincronia, cofair, ours = scores = [
                Scores.of(batches, name, phi) for name in ("sincronia", "cofair", "cofair-refined")
            ]
            for one in scores:
                print(
                    f"  {label:13}{one.scheduler:15}{one.misses:5} {one.misses / sum(map(len, batches)):7.2%}"
                    f"{one.largest.mean():15.3f}{one.largest.max():7.3f}"
                    f"{(one.cct / sincronia.cct).mean():7.3f}{one.seconds / len(batches):9.3f}"
                )
            less_fair = (ours.largest > np.maximum(cofair.largest, 1) * (1 + 1e-9)).sum()
            targets = {
                f"above both E and CoFair in {less_fair} of {len(batches)} batches (target 0)": not less_fair
            }
            if (phi, label) == ("plain", "wide-narrow"):
                share, cct = ours.misses / cofair.misses, (ours.cct / sincronia.cct).mean()
                targets[f"{share:.3f} of CoFair's misses (target at most 0.2)"] = share <= 0.2
                targets[f"{cct:.3f} of Sincronia's CCT (target at most 0.98)"] = cct <= 0.98
            for words, is_met in targets.items():
                missed += [f"cofair-refined, {phi}, {label}: {one}" for one in verdict(words, is_met)]
    return missed


class Scores(NamedTuple):
    scheduler: str
    misses: int
    largest: np.ndarray  # by batch: the largest slowdown over the target
    cct: np.ndarray  # by batch: the average CCT
    seconds: float

    @classmethod
    def of(cls, batches, scheduler, phi):
        seconds, runs = timed(lambda: [simulate(batch, scheduler, phi=phi) for batch in batches])
        scored = [
            metrics(batch, run.cct, phi=phi, target=run.target)
            for batch, run in zip(batches, runs, strict=True)
        ]
        largest = np.array([one.max_slowdown for one in scored]) / [run.target for run in runs]
        cct = np.array([one.avg_cct for one in scored])
        return cls(scheduler, sum(one.violations for one in scored), largest, cct, seconds)


def main():
    everything = trace, excerpt, growth, ordering, commands, controller, refined
    parts = {part.__name__: part for part in everything}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("facebook", nargs="?")
    parser.add_argument("coflowlib", nargs="?")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--phi", nargs="+", choices=["plain", "volume"], help="for cofair-refined")
    parser.add_argument("--cold", action="store_true", help="also time the trace with nothing compiled")
    parser.add_argument("--schedulers", nargs="+", default=["cofair", "fair", "aalo", "varys", "utopia"])
    parser.add_argument("--before", type=Path, metavar="FOLDER", help="a checkout to compare the trace with")
    coflowsim = parser.add_mutually_exclusive_group()
    coflowsim.add_argument("--coflowsim", metavar="COMMAND", help="runs CoflowSim's SEBF on the trace")
    coflowsim.add_argument("--coflowsim-seconds", type=float, help="the CPU time that this took you")
    args = parser.parse_args()
    if args.before and not (args.before / "scheduler" / "__init__.py").exists():
        parser.error(f"{args.before} is not a checkout of cofair")
    missed = []
    if {"trace", "excerpt"} & set(args.only) and not args.facebook:
        parser.error("give the Facebook trace, or leave that part out with --only")
    with eagerly():  # In this process, time the compiled kernels from the first call on.
        for name in args.only:
            missed += parts[name](args) or []
            print(flush=True)
    if missed:
        sys.exit("\n".join(["Missed:", *missed]))


if __name__ == "__main__":
    main()
