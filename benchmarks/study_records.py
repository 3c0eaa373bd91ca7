"""What keeping every coflow's record adds to examples/study.toml, beside a release that keeps none.

    python benchmarks/study_records.py OLD/.venv/bin/python [--repeats 3]

Each run has a new folder, and the two take turns. A first, small run of each compiles its kernels.
"""

import argparse
import statistics
import sys
import tempfile
from pathlib import Path

from timing import process, verdict

STUDY = Path(__file__).resolve().parents[1] / "examples/study.toml"
MOST = 1.2


def run(python, *flags):
    with tempfile.TemporaryDirectory() as folder:
        cost = process(python, "-m", "cofair.cli", "study", STUDY, "--out", "out", *flags, cwd=folder)
        written = sum(path.stat().st_size for path in Path(folder, "out").iterdir())
    return cost, written


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("old", help="the Python in which release 805924c is installed")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--compiled", action="store_true", help="skip the first, small runs")
    arguments = parser.parse_args()
    pythons = {"release": str(Path(arguments.old).absolute()), "this": sys.executable}
    for python in () if arguments.compiled else pythons.values():
        run(python, "--seeds", "20", "--workers", "1", "--formats", "svg")
    seconds = {name: [] for name in pythons}
    for _ in range(arguments.repeats):
        for name, python in pythons.items():
            cost, written = run(python)
            seconds[name].append(cost.seconds)
            size = f"{written / 1e6:.1f} MB written"
            print(f"{name:8} {cost.seconds:5.1f} s, {cost.cpu_seconds:5.1f} s of CPU, {size}", flush=True)
    ratio = statistics.median(seconds["this"]) / statistics.median(seconds["release"])
    sys.exit(bool(verdict(f"{ratio:.2f} times the release's time, where the most is {MOST}", ratio <= MOST)))


main()
