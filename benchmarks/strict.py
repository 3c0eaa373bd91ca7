"""What cofair-strict guarantees and costs, and how exact maxmin is.

    python benchmarks/strict.py batches --coflowlib off_synthetic_m10_c20.zip
    python benchmarks/strict.py batches --coflows 100 --seeds 5
    python benchmarks/strict.py packets
    python benchmarks/strict.py maxmin

The zip is of luuquangtrung/CoflowLib. `packets` needs a quiet machine. The exit status is 1 if a target is
missed.
"""

import argparse
import sys
import time
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from timing import verdict

from cofair.experiments import compare
from cofair.scheduler import get_scheduler, metrics, rate_session, simulate
from cofair.scheduler.support.jit import eagerly
from cofair.workloads import mapreduce, read_workload, wide_narrow

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from brute_force_maxmin import fairest_slowdowns, is_before
from rate_checker import checked_slowdowns
from small_workloads import random_workload

STRICT = get_scheduler("cofair-strict")
SETS = ("wide-narrow", "MapReduce", "CoflowLib")
MOST_CCT = {"plain": 0.98, "volume": 1.0}  # over CoFair's


def batches_of(name, args):
    seeds = range(args.first_seed, args.first_seed + (args.seeds or 100))
    if name == "wide-narrow":
        return [wide_narrow(ports=30, coflows=args.coflows, q=0.2, seed=seed) for seed in seeds]
    if name == "MapReduce":
        return [
            mapreduce(ports=30, coflows=args.coflows, mappers=10, reducers=3, seed=seed) for seed in seeds
        ]
    if not args.coflowlib:
        return []
    with zipfile.ZipFile(args.coflowlib) as archive:
        members = sorted(name for name in archive.namelist() if name.endswith(".txt"))
    return [read_workload(f"{args.coflowlib}:{name}") for name in members[seeds.start : seeds.stop]]


def score(batch, phi):
    """The checker follows the very session that was simulated, which saves making the plan twice."""
    began = time.perf_counter()
    plain = simulate(batch, "cofair", phi=phi)
    between = time.perf_counter()
    session = STRICT.session(batch.fabric, STRICT.settings(None))
    run = simulate(batch, replace(STRICT, session=lambda *_: session), phi=phi)
    ended = time.perf_counter()
    ours, theirs = (metrics(batch, one.cct, phi=phi, target=run.target) for one in (run, plain))
    checked = checked_slowdowns(batch, session, phi)
    return {
        "misses": ours.violations,
        "checked misses": int((checked > run.target * (1 + 1e-9)).sum()),
        "disagrees": not np.allclose(checked, ours.slowdown, rtol=1e-6, atol=0),
        "CoFair's misses": theirs.violations,
        "cct": ours.avg_cct / theirs.avg_cct,
        "lp": session.follows_stages,
        "notes": len(run.notes),
        "seconds": ended - between,
        "CoFair's seconds": between - began,
    }


def batches(args):
    with eagerly():  # The times leave out compiling.
        score(wide_narrow(ports=6, coflows=6, seed=0), "plain")
    missed = []
    for phi in args.phi or MOST_CCT:
        for name in args.sets:
            if not (rows := [score(batch, phi) for batch in batches_of(name, args)]):
                continue
            of = {key: np.array([row[key] for row in rows]) for key in rows[0]}
            total = {key: int(column.sum()) for key, column in of.items()}
            theirs, baseline = total["CoFair's misses"], np.median(of["CoFair's seconds"])
            cct, median = of["cct"].mean(), np.median(of["seconds"])
            print(
                f"{name}, phi {phi}, {len(rows)} batches: {total['misses']} misses (CoFair {theirs}), "
                f"CCT {cct:.4f} of CoFair's (worst batch {of['cct'].max():.3f}), an LP in {total['lp']}, "
                f"a note in {total['notes']}, median {median:.2f} s, longest {of['seconds'].max():.2f} s "
                f"(CoFair's median {1000 * baseline:.1f} ms)"
            )
            targets = {
                "no miss, in the simulator or the checker": not total["misses"] + total["checked misses"],
                "the checker finds the simulator's slowdowns": not total["disagrees"],
            }
            if args.coflows == 30:
                targets[f"CCT at most {MOST_CCT[phi]} of CoFair's"] = cct <= MOST_CCT[phi]
                targets["a median of under 1 s"] = median < 1
            for words, is_met in targets.items():
                missed += [f"{name}, {phi}: {one}" for one in verdict(words, is_met)]
    return missed


def packets(args):
    """Wide-narrow batches. A measured miss is more than the result's tolerance above the target."""
    for phi in args.phi or MOST_CCT:
        for seed in range(args.first_seed, args.first_seed + (args.seeds or 5)):
            batch = wide_narrow(ports=30, coflows=30, q=0.2, seed=seed)
            session = rate_session(STRICT, batch.fabric)
            simulate(batch, replace(STRICT, session=lambda *_, one=session: one), phi=phi, allocation="fair")
            result = compare(batch, args.schedulers, phi=phi, attempts=1)
            plan = "an LP" if session.follows_stages else "an order"
            print(f"phi {phi}, seed {seed}: the model follows {plan}")
            for run in result.runs:
                own, first = run.summary, result.runs[0].summary
                failed = ", ".join(check.cause or check.name for check in run.evidence if not check.ok)
                print(
                    f"  {run.scheduler:14} largest slowdown / E {own.max_slowdown / result.target:.3f} "
                    f"(model {own.predicted_max_slowdown / result.target:.3f}), {own.violations} misses, "
                    f"CCT / first's {own.avg_cct / first.avg_cct:.3f} "
                    f"(model {own.predicted_avg_cct / first.predicted_avg_cct:.3f}), "
                    f"error {own.median_error:.1%}, p95 {own.p95_error:.1%}, {failed or 'trusted'}",
                    *run.notes,
                    flush=True,
                )
    return []


def maxmin(args):
    """Batches of 4 coflows on 3 ports. Even seeds have whole sizes from 1 to 4, and odd ones real sizes."""
    rows = []
    for seed in range(args.first_seed, args.first_seed + (args.seeds or 400)):
        batch, phi = random_workload(seed, coflows=4, ports=3), ("plain", "volume")[seed // 2 % 2]
        ours = metrics(batch, simulate(batch, "maxmin", phi=phi).cct, phi=phi).slowdown
        best = fairest_slowdowns(batch, phi)
        patience = np.sort(batch.isolation / batch.phi(phi))
        has_ties = (np.diff(patience) < 1e-9 * patience[1:]).any()
        rows.append(
            (has_ties, is_before(best, ours), is_before(best[:1], [ours.max()]), is_before(ours, best))
        )
    tied, inexact, largest_is_higher, beats = np.array(rows).T
    for label, chosen in (("with equal deadlines", tied), ("without", ~tied)):
        print(f"{label}: {(~inexact[chosen]).sum()} of {chosen.sum()} batches are exact")
    return [
        *verdict("exact wherever no two deadlines are equal", not inexact[~tied].any()),
        *verdict("the largest slowdown is always the least", not largest_is_higher.any()),
        *verdict("never better than brute force", not beats.any()),
    ]


def main():
    parts = {part.__name__: part for part in (batches, packets, maxmin)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--coflowlib", metavar="ZIP")
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS)
    parser.add_argument("--phi", nargs="+", choices=MOST_CCT)
    parser.add_argument("--coflows", type=int, default=30, help="in a generated batch")
    parser.add_argument("--seeds", type=int, help="how many: by default 100, 5 and 400 for the three parts")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--schedulers", nargs="+", default=["cofair", "cofair-strict"], help="on packets")
    args = parser.parse_args()
    if missed := parts[args.part](args):
        sys.exit("\n".join(["Missed:", *missed]))


if __name__ == "__main__":
    main()
