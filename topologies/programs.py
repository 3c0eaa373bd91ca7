"""Running the system programs that the testbed is built from."""

from __future__ import annotations

import os
import subprocess
from collections.abc import Iterable, Sequence

from ..scheduler.errors import RunError


def search_path() -> str:
    """PATH with the sbin folders, which Debian leaves out for ordinary users."""
    return os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])


def run(argv: Sequence[str], *, lines: Iterable[str] = ()) -> str:
    """Run a program with `lines` on its standard input, and return its output."""
    text = "".join(f"{line}\n" for line in lines)
    try:
        done = subprocess.run(argv, input=text, capture_output=True, text=True, timeout=120)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise RunError(f"cannot run {argv[0]}: {error}") from None
    if done.returncode:
        said = " ".join(done.stderr.split())[:400]
        raise RunError(f"`{' '.join(argv)[:80]}` failed with status {done.returncode}: {said}")
    return done.stdout


def batch(program: str, lines: Iterable[str], *flags: str) -> str:
    """Many `ip` or `tc` commands in one process."""
    return run([program, *flags, "-batch", "-"], lines=lines)
