"""The share of coflows in time over CoflowLib's batches, beside an independent implementation's.

    python benchmarks/deadlines.py off_synthetic_m10_c20.zip off_facebook_m10_c20.zip

The exit status is 1 if a share is further from its reference than the limit.
"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

import numpy as np

from cofair.scheduler import Scheduler, get_scheduler, metrics, simulate
from cofair.workloads import read_workload
from cofair.workloads.reading.source import members

LIMIT = 0.02
EARLIEST = Scheduler(
    "earliest deadline",
    "no admission",
    order=lambda backlog, goal: np.argsort(backlog.time_left, kind="stable"),
)
SCHEDULERS = [*map(get_scheduler, ("dcoflow", "cs-mha", "sincronia")), EARLIEST]
# From a plain implementation that shares no code with cofair, with greedy rates. Its CS-MHA rejects nothing.
REFERENCE = {
    "off_synthetic_m10_c20": (0.402, 0.281, 0.304, 0.249),
    "off_facebook_m10_c20": (0.669, 0.658, 0.605, 0.576),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("archives", nargs="+", type=Path, help="zip files of CoflowLib")
    missed = False
    for archive in parser.parse_args().archives:
        batches = [read_workload(member) for member in members(str(archive))]
        print(f"{archive.stem}: {len(batches)} batches, simulated with greedy rates")
        print(f"{'':18}{'admitted':>9}{'in time':>9}{'by weight':>11}{'reference':>11}")
        references = REFERENCE.get(archive.stem, [None] * len(SCHEDULERS))
        for scheduler, reference in zip(SCHEDULERS, references, strict=True):
            scores = [metrics(batch, simulate(batch, scheduler).cct) for batch in batches]
            admitted = np.mean([1 - one.rejected / len(one.slowdown) for one in scores])
            share, weighted = np.mean([(one.in_time_share, one.weighted_in_time_share) for one in scores], 0)
            row = f"{scheduler.name:18}{admitted:9.3f}{share:9.3f}{weighted:11.3f}"
            if reference is not None:
                missed |= (is_off := abs(share - reference) > LIMIT)
                row += f"{reference:11.3f}  {'MISSED' if is_off else f'within {LIMIT}'}"
            print(row)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
