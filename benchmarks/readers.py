"""Time and memory of each reader, from one to ten times a trace.

    python benchmarks/readers.py FB2010-1Hr-150-0.txt

Each read is a process of its own. The baseline, from the same process, only splits the file's lines.
"""

from __future__ import annotations

import argparse
import multiprocessing
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

from cofair.scheduler import Workload
from cofair.workloads import FORMATS, read_workload, write_workload


def repeated(trace: Workload, times: int) -> Workload:
    """The trace, and then the trace again."""
    period = np.ceil(trace.release.max()) + 1
    return replace(
        trace,
        ids=tuple(str(number) for number in range(times * len(trace))),
        release=np.concatenate([trace.release + copy * period for copy in range(times)]),
        weight=np.tile(trace.weight, times),
        offsets=np.concatenate(([0], np.cumsum(np.tile(np.diff(trace.offsets), times)))),
        src=np.tile(trace.src, times),
        dst=np.tile(trace.dst, times),
        size=np.tile(trace.size, times),
    )


def peak_bytes() -> int:
    # Unlike ru_maxrss, this does not inherit the parent's peak.
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def measure(path: Path) -> tuple[int, float, float, int]:
    """Flows, CPU seconds to read them, CPU seconds for the baseline, and the peak memory added."""
    before, start = peak_bytes(), time.process_time()
    flows = len(read_workload(path).size)
    seconds, memory = time.process_time() - start, peak_bytes() - before
    start = time.process_time()
    with path.open() as file:
        for line in file:
            line.replace(",", " ").split()
    return flows, seconds, time.process_time() - start, memory


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("trace")
    parser.add_argument("--formats", nargs="+", choices=FORMATS, default=FORMATS)
    parser.add_argument("--times", nargs="+", type=int, default=[1, 3, 10])
    arguments = parser.parse_args()
    trace = read_workload(arguments.trace)

    print("format     times      flows  file MB  read s  split s  peak MB  µs/flow  bytes/flow")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "trace")
        for format in arguments.formats:
            for times in arguments.times:
                write_workload(repeated(trace, times), path, format=format)
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                    flows, seconds, baseline, memory = process.submit(measure, path).result()
                print(
                    f"{format:10} {times:5} {flows:10,} {path.stat().st_size / 1e6:8.1f} {seconds:7.2f} "
                    f"{baseline:8.3f} {memory / 1e6:8.0f} {1e6 * seconds / flows:8.2f} "
                    f"{memory / flows:11.0f}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
