"""The time and memory of whole commands, for the benchmarks beside this file."""

import json
import subprocess
import sys
from typing import NamedTuple

COFAIR = [sys.executable, "-m", "cofair.cli"]

# A child's peak memory starts at its parent's, so a small process stands between.
LAUNCHER = """
import json, os, resource, subprocess, sys, time
cap, *command = sys.argv[1:]
if int(cap):
    resource.setrlimit(resource.RLIMIT_AS, (int(cap), int(cap)))
started = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(command).pid, 0)
cost = [time.perf_counter() - started, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6]
print(file=sys.stderr)
print(json.dumps([os.waitstatus_to_exitcode(status), *cost]), file=sys.stderr)
"""


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float
    output: bytes


def process(*command, env=None, cwd=None, cap=0, status=0):
    """Run a command that must exit with `status`, within `cap` bytes of address space if that is given."""
    launcher = [sys.executable, "-S", "-c", LAUNCHER, str(cap)]
    done = subprocess.run([*launcher, *command], capture_output=True, env=env, cwd=cwd, check=True)
    *said, last = done.stderr.decode().splitlines()
    code, *cost = json.loads(last)
    if code != status:
        sys.exit("\n".join([f"{' '.join(map(str, command))} exited with {code}", *said]))
    return Cost(*cost, done.stdout)


def median_cost(*command, repeats=3, **settings):
    return sorted(process(*command, **settings) for _ in range(repeats))[repeats // 2]


def verdict(words, is_met):
    """Print a target, and return it in a list if it is missed."""
    print(f"    {'met' if is_met else 'MISSED'}: {words}", flush=True)
    return [] if is_met else [words]
