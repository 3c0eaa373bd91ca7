"""Running the system programs that the testbed is built from."""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Iterable, Sequence

from ...scheduler.support.errors import RunError


def search_path() -> str:
    """PATH with the sbin folders, which Debian leaves out for ordinary users."""
    return os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])


def python_module(name: str) -> list[str]:
    """Like `python -m name`, but a `queue.py` in the working folder is not imported. `-P` needs 3.11."""
    without_folder = "import sys; sys.path[:] = filter(None, sys.path); import runpy"
    run_it = "runpy.run_module(sys.argv.pop(1), run_name='__main__', alter_sys=True)"
    return [sys.executable, "-c", f"{without_folder}; {run_it}", name]


def run(argv: Sequence[str], *, lines: Iterable[str] = ()) -> str:
    """Run a program with `lines` on its standard input, and return its output."""
    text = "".join(f"{line}\n" for line in lines)
    try:
        done = subprocess.run(argv, input=text, capture_output=True, errors="replace", timeout=120)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise RunError(f"cannot run {argv[0]}: {error}") from None
    if done.returncode:
        said = " ".join(done.stderr.split())[:400]
        raise RunError(f"`{' '.join(argv)[:80]}` failed with status {done.returncode}: {said}")
    return done.stdout


def batch(program: str, lines: Iterable[str], *flags: str) -> str:
    """Many `ip` or `tc` commands in one process."""
    return run([program, *flags, "-batch", "-"], lines=lines)
