"""Starting the `cofair` command, and finding what it started."""

import os
import re
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

COFAIR = [sys.executable, "-m", "cofair.cli"]


@contextmanager
def started(*arguments, **options):
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*COFAIR, *map(str, arguments)], text=True, **streams | options) as process:
        try:
            yield process
        finally:
            process.kill()


def cofair(*arguments):
    return subprocess.run([*COFAIR, *map(str, arguments)], capture_output=True, text=True, timeout=280)


def read_until(stream, pattern):
    for line in stream:
        if found := re.search(pattern, line):
            return found
    raise AssertionError(f"the output ended without {pattern!r}")


def descendants(root):
    """The command line of every process below `root`, by process id."""
    parents, commands = {}, {}
    for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
        with suppress(OSError):
            commands[pid] = Path(f"/proc/{pid}/cmdline").read_text().replace("\0", " ")
            parents[pid] = int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])
    family = {root}
    while more := {pid for pid, parent in parents.items() if parent in family} - family:
        family |= more
    return {pid: commands[pid] for pid in family - {root}}


def is_running(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


def is_asleep(pid):
    """Whether its main thread waits for anything but a lock, such as for input. True if it has ended."""
    with suppress(OSError):
        state = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0]
        return state in "SZ" and "futex" not in Path(f"/proc/{pid}/wchan").read_text()
    return True
