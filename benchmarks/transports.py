"""CoFair, Sincronia and plain TCP on the ideal transport, CUBIC and BBR, with the remedies and without.

    python benchmarks/transports.py --keep DIR

It prints the table of docs/measure/transports.md, over the built-in MapReduce jobs of seeds 0 to 4. That
takes about 25 minutes on a quiet machine. Each result is saved in DIR, and one that is already there is used
as it is.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from cofair.experiments import Result, compare
from cofair.experiments.results import Run, load_result
from cofair.experiments.statistics import estimate
from cofair.scheduler.support.units import format_rate
from cofair.workloads import mapreduce

SMALL_SWITCH = {"buffer": 100, "classes": 7}
BARE = {"remedies": "none", "schedulers": ["cofair"]}
CASES: dict[str, dict[str, Any]] = {
    "ideal": {},
    "cubic": {"tcp": "cubic", **SMALL_SWITCH},
    "cubic-bare": {"tcp": "cubic", **SMALL_SWITCH, **BARE},
    "bbr": {"tcp": "bbr", **SMALL_SWITCH},
    "bbr-bare": {"tcp": "bbr", **SMALL_SWITCH, **BARE},
}


def resent_percent(run: Run, result: Result) -> float:
    packets = sum(coflow.bytes for coflow in run.coflows) * result.settings["size_scale"] / 1448
    return 100 * run.transport.retransmissions / packets


# Each is a ratio within one seed, so that seeds of different sizes can be averaged.
FIGURES: dict[str, tuple[Callable[[Run, Result], float], int]] = {
    "largest slowdown / minimum": (lambda run, result: run.summary.max_slowdown / result.min_slowdown, 2),
    "average CCT / the model's": (lambda run, _: run.summary.avg_cct / run.summary.predicted_avg_cct, 3),
    "sent again, %": (resent_percent, 1),
    "timeouts": (lambda run, _: run.transport.timeouts, 0),
}


def measure(case: str, seed: int, keep: Path) -> Result:
    path = keep / f"{case}-{seed}.json"
    if not path.exists():
        result = compare(mapreduce(seed=seed), attempts=1, **CASES[case])
        result.settings["source"] = f"built-in MapReduce jobs, seed {seed}"
        path.write_text(result.to_json())
    return load_result(path)


def rows(case: str, results: list[Result]) -> Iterator[list[str]]:
    for index, first in enumerate(results[0].runs):
        pairs = [(result.runs[index], result) for result in results]
        cells = []
        for figure, digits in FIGURES.values():
            mean, margin, _ = estimate(figure(*pair) for pair in pairs)
            cells.append(f"{mean:.{digits}f}" + ("" if margin is None else f" ± {margin:.{digits}f}"))
        yield [case, first.scheduler, *cells, f"{sum(run.trusted for run, _ in pairs)} of {len(pairs)}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", type=int, default=5, help="seeds 0 to N - 1")
    parser.add_argument("--keep", type=Path, required=True)
    arguments = parser.parse_args()
    arguments.keep.mkdir(parents=True, exist_ok=True)
    print("| " + " | ".join(["transport", "scheduler", *FIGURES, "trusted"]) + " |")
    rates = set()
    for case in arguments.cases:
        results = [measure(case, seed, arguments.keep) for seed in range(arguments.seeds)]
        rates |= {result.settings["rate"] for result in results}
        for row in rows(case, results):
            print("| " + " | ".join(row) + " |", flush=True)
    print(f"Links ran at {', '.join(map(format_rate, sorted(rates)))}.")


if __name__ == "__main__":
    main()
