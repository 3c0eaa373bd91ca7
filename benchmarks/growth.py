"""How the cost of a command grows with its input. `speed.py --only growth` runs this."""

import tempfile
from pathlib import Path

from timing import COFAIR, process, verdict

MOST_GROWTH = 14
MEMORY_CAP = 4 * 2**30

# Coflow j has one flow: src, dst, bytes and release.
INPUTS = {
    "idle ports": lambda j: (5 * j, 5 * j + 4, 12_500_000, j / 1000),
    "stream": lambda j: (j % 500, (3 * j + 1) % 500, 100_000 + 1000 * (j % 7), j / 100),
    "one port": lambda j: (0, 1, 100_000 + j, 0),
    "ten ports": lambda j: (j % 10, j // 10 % 10, 100_000 + j * 7919 % 100_003, 0),
    "overload": lambda j: (0, 1, 100_000 + 1000 * (j % 7), j / 2000),
}
# The larger size of each is at the limit on ports or on coflows.
CASES = [
    ("idle ports", 200, "simulate {input} --schedulers cofair"),
    ("idle ports", 200, "simulate {input} --schedulers fair,varys,aalo,utopia"),
    ("stream", 20_000, "simulate {input} --schedulers fair --out {input}.json"),
    ("stream", 20_000, "report {input}.json --out {input}.html"),
    ("stream", 20_000, "bound {input}"),
    ("overload", 20_000, "bound {input}"),
    ("one port", 20_000, "order {input} --scheduler sebf --explain"),
    ("one port", 20_000, "simulate {input} --schedulers sebf,fair"),
    ("ten ports", 20_000, "simulate {input} --schedulers sebf"),
    ("ten ports", 20_000, "simulate {input} --schedulers fair"),
    ("ten ports", 20_000, "simulate {input} --schedulers sebf --allocation fair"),
]
# These schedulers are defined to decide again about every waiting coflow, so they cannot meet the target.
QUADRATIC = [
    ("overload", 1000, "simulate {input} --schedulers cofair"),
    ("one port", 5000, "simulate {input} --schedulers cofair"),
    ("ten ports", 2000, "simulate {input} --schedulers varys"),
]
REFUSED = [
    ("stream", "order {input}"),
    ("overload", "simulate {input} --schedulers cofair"),
    ("one port", "simulate {input} --schedulers varys"),
    ("overload", "simulate {input} --schedulers fair"),
]


def write_input(folder, shape, count):
    path = Path(folder, f"{shape.replace(' ', '-')}-{count}.csv")
    rows = (",".join(map(str, (f"c{j}", *INPUTS[shape](j)))) for j in range(count))
    path.write_text("\n".join(["coflow,src,dst,size,release", *rows, ""]))
    return path.name


def growth(args):
    print(
        f"Ten times the input, as a process under a cap of {MEMORY_CAP >> 30} GiB: CPU time and peak memory"
    )
    missed = []
    with tempfile.TemporaryDirectory() as folder:

        def run(command, shape, count, status=0):
            arguments = command.format(input=write_input(folder, shape, count)).split()
            return process(*COFAIR, *arguments, cwd=folder, cap=MEMORY_CAP, status=status)

        for case in CASES + QUADRATIC:
            shape, count, command = case
            # The larger run comes first, and fills the cache of compiled kernels.
            large, small = (run(command, shape, size) for size in (10 * count, count))
            if case not in QUADRATIC and (count < 1000 or shape in ("one port", "ten ports")):
                large = run(command, shape, 10 * count)
            time, memory = large.cpu_seconds / small.cpu_seconds, large.megabytes / small.megabytes
            print(f"  {shape}, {count:,} and {10 * count:,} coflows: {command.format(input='FILE')}")
            costs = (
                f"{small.cpu_seconds:.1f} s and {large.cpu_seconds:.1f} s ({time:.1f}x), "
                f"{small.megabytes:.0f} MB and {large.megabytes:.0f} MB ({memory:.1f}x)"
            )
            if case in QUADRATIC:
                print(f"    known to be quadratic: {costs}")
            else:
                is_met = max(time, memory) <= MOST_GROWTH
                missed += verdict(f"{costs} (target at most {MOST_GROWTH}x)", is_met)
        for shape, command in REFUSED:
            seconds = run(command, shape, 200_000, status=2).seconds
            print(f"  {shape}, 200,000 coflows: {command.format(input='FILE')} is refused in {seconds:.1f} s")
    return missed
