"""How often the first command is trusted: `cofair compare --attempts 1`, for ten seeds, twice over.

python benchmarks/trust.py [--keep FOLDER]
"""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import verdict

from cofair.experiments import load_result

SEEDS = [*range(10)] * 2
ORDERS = ("cofair", "sincronia")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, help="an existing folder for the results")
    keep = parser.parse_args().keep
    trusted, errors = 0, []
    with tempfile.TemporaryDirectory() as scratch:
        for turn, seed in enumerate(SEEDS):
            out = Path(keep or scratch) / f"trust-{turn}.json"
            flags = [f"--seed={seed}", "--attempts=1", f"--out={out}"]
            done = subprocess.run(
                [sys.executable, "-m", "cofair.cli", "compare", *flags], capture_output=True, text=True
            )
            if done.returncode not in (0, 3):
                print(f"seed {seed}: FAILED: {done.stderr.strip()}", flush=True)
                continue
            runs = load_result(out).runs
            trusted += done.returncode == 0
            errors += [run.summary.max_error for run in runs if run.trusted and run.scheduler in ORDERS]
            worst = ", ".join(f"{run.scheduler} {run.summary.max_error:.1%}" for run in runs)
            causes = [f"{run.scheduler}: {one.cause}" for run in runs for one in run.evidence if not one.ok]
            print(f"seed {seed}: worst error {worst}: {'; '.join(causes) or 'trusted'}", flush=True)
    missed = verdict(f"{trusted} of {len(SEEDS)} commands were wholly trusted (target 19)", trusted >= 19)
    worst = max(errors, default=float("nan"))
    words = f"in trusted runs of {' and '.join(ORDERS)}, a coflow was at most {worst:.1%} from the model"
    missed += verdict(f"{words} (target 15%)", worst <= 0.15)
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
