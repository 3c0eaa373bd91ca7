"""Real jobs: what the torch hook adds to a collective, and what CoFair does for the two example mixes.

Run it where `python3` has PyTorch and PySpark. docs/measure/jobs.md has the figures.
"""

from __future__ import annotations

import argparse
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from cofair.experiments import Job, Result, SwitchSpec, Testbed, compare_mix, read_mix
from cofair.experiments.jobs.together import play
from cofair.experiments.results import JobResult

EXAMPLES = Path(__file__).parents[1] / "examples" / "jobs"
# What `--hook torch` sets, for a job that has no hook.
RANKS = 'RANK=$COFAIR_INDEX WORLD_SIZE=4 MASTER_ADDR=${COFAIR_HOSTS%% *} MASTER_PORT=29500 exec "$@"'


class Training(NamedTuple):
    """What the DDP script printed. Steps are in milliseconds."""

    seconds: float
    median: float
    slowest: float
    weights: str


def printed(output: list[str]) -> Training:
    pattern = r"(\S+) s in all, median step (\S+) ms, slowest (\S+) ms, weights (\w+)"
    [(seconds, median, slowest, weights)] = re.findall(pattern, " ".join(output))
    return Training(float(seconds), float(median), float(slowest), weights)


def unhooked(job: Job) -> Job:
    return replace(job, hook=None, command=("sh", "-c", RANKS, "sh", *job.command))


def overhead() -> None:
    """A step of this model is one all_reduce, so the two medians differ by what the hook adds to one."""
    with Testbed(SwitchSpec.uniform(4, 20e6 / 8, duplex=True)) as bed:
        for pause in ("0.1", "0"):
            command = "python3", "ddp.py", "--steps", "60", "--pause", pause
            job = Job("ddp", command, (0, 1, 2, 3), "torch", folder=EXAMPLES)
            bare, hooked = (
                printed(play(bed.api, bed.spec, [one], print).output["ddp"]) for one in (unhooked(job), job)
            )
            print(
                f"pause {pause} s: {bare.median:.1f} ms without the hook and {hooked.median:.1f} ms with it, "
                f"so it adds {hooked.median - bare.median:.1f} ms (target: 10); "
                f"weights {'equal' if bare.weights == hooked.weights else 'DIFFER'}"
            )


def measure(name: str, repeat: int, keep: Path | None) -> dict[tuple[str, str], list[JobResult]]:
    """Each job's results, by its name and the scheduler."""
    result: Result = compare_mix(read_mix(EXAMPLES / f"{name}.json"), ["cofair", "fair"], repeat=repeat)
    if keep:
        (keep / f"{name}.json").write_text(result.to_json())
    found: dict[tuple[str, str], list[JobResult]] = {}
    for run in result.runs:
        doubts = "; ".join(check.cause or check.name for check in run.evidence if not check.ok)
        print(f"{run.scheduler}: {'trusted' if run.trusted else 'UNTRUSTED: ' + doubts}")
        for job in run.jobs:
            found.setdefault((job.name, run.scheduler), []).append(job)
    return found


def training(repeat: int, keep: Path | None) -> None:
    found = measure("training", repeat, keep)
    mix = read_mix(EXAMPLES / "training.json")
    with Testbed(SwitchSpec.uniform(4, mix.rate * 5, duplex=True)) as bed:  # only for their weights
        bare = play(bed.api, bed.spec, [unhooked(job) for job in mix.jobs], print).output
    for (name, scheduler), jobs in found.items():
        alone = printed(jobs[0].output_alone)
        for job, other in zip(jobs, found[name, "fair"], strict=True):
            run, plain = printed(job.output), printed(other.output)
            print(
                f"{name} under {scheduler}: median step {run.median:.0f} ms, "
                f"{run.median / plain.median:.2f} of plain TCP's and "
                f"{run.median / alone.median:.2f} of its {alone.median:.0f} ms alone; "
                f"slowest {run.slowest:.0f} ms (alone {alone.slowest:.0f}); "
                f"{run.seconds:.1f} s in all, {run.seconds / plain.seconds:.2f} of plain TCP's "
                f"(alone {alone.seconds:.1f} s); overlap {job.overlap:.0%}; "
                f"weights as with no hook: {run.weights == printed(bare[name]).weights}"
            )
    print("Targets under cofair: small at most 0.65 of plain TCP and 1.3 of alone; large 1.05 of plain TCP.")


def shuffles(repeat: int, keep: Path | None) -> None:
    for (name, scheduler), jobs in measure("shuffles", repeat, keep).items():
        for job in jobs:
            print(
                f"{name} under {scheduler}: median stage {job.median_cct:.2f} s, "
                f"alone {job.median_cct_alone:.2f} s, median slowdown {job.median_slowdown:.2f}, "
                f"largest {job.max_slowdown:.2f}, overlap {job.overlap:.0%}; "
                f"registered {job.registered_bytes / (job.wire_bytes or 1):.3f} of the wire's bytes"
            )
    print("Targets: small under cofair at most 1.2 of alone; registered within 10% of the wire.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=["overhead", "training", "shuffles"])
    parser.add_argument("--repeat", type=int, default=1)
    parser.add_argument("--keep", type=Path, help="save the mixes' results in this folder")
    args = parser.parse_args()
    mixes = {"training": training, "shuffles": shuffles}
    for case in args.cases or ["overhead", *mixes]:
        print(f"== {case}", flush=True)
        overhead() if case == "overhead" else mixes[case](args.repeat, args.keep)
