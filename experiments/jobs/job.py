"""What a real job is: a command, the hosts that it runs on, and the hook that tells of its coflows."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from pathlib import Path

from ...scheduler.support.errors import InputError
from ...topologies.spec import MAX_PORTS, SwitchSpec
from ..wording import plain
from .hooks import HOOKS

MAX_NAME_LENGTH = 64


def parse_hosts(text: str) -> tuple[int, ...]:
    """Ports as in `0-3` or `0,2,5-7`, in the order given."""
    hosts: list[int] = []
    for part in text.split(","):
        if not (ends := re.fullmatch(r"\s*h?(\d{1,9})\s*(?:-\s*h?(\d{1,9})\s*)?", part, re.ASCII)):
            raise InputError(f"{text!r} is not a list of hosts: write them as in 0-3 or 0,2,5-7")
        first, last = int(ends[1]), int(ends[2] or ends[1])
        if not first <= last < MAX_PORTS:
            raise InputError(f"{part.strip()!r} is not a rising range of hosts from 0 to {MAX_PORTS - 1}")
        hosts += range(first, last + 1)
    return tuple(hosts)


@dataclass(frozen=True)
class Job:
    """A real program for a duplex testbed.

    Attributes:
        name: What its coflows and its rows are called.
        command: The program and its arguments. No shell reads them. A `.py` file is run with `python3`.
        hosts: The ports that it runs on. With the `torch` hook, rank 0 is on the first.
        hook: `torch`, `spark`, or None for a program whose traffic is not scheduled.
        start: In a mix, the seconds after which its command starts.
        folder: Where it runs; by default the caller's folder.

    Raises:
        InputError: A value is not of this form.
    """

    name: str
    command: tuple[str, ...]
    hosts: tuple[int, ...]
    hook: str | None = None
    start: float = 0.0
    folder: Path | None = None

    def __post_init__(self) -> None:
        if not (self.name.strip() and plain(self.name) == self.name and len(self.name) <= MAX_NAME_LENGTH):
            raise InputError(
                f"a job's name is 1 to {MAX_NAME_LENGTH} printable characters, not {self.name!r}"
            )
        if "/" in self.name:
            raise InputError(
                f"a job's name cannot hold '/', which ends it in its coflows' ids: {self.name!r}"
            )
        if not self.command or not self.command[0] or any("\0" in word for word in self.command):
            raise InputError(f"job {self.name!r} needs a command, with no NUL in it")
        if not self.hosts or min(self.hosts) < 0 or len(set(self.hosts)) < len(self.hosts):
            raise InputError(f"job {self.name!r} needs hosts from 0 up, and each only once")
        if self.hook not in (None, *HOOKS):
            raise InputError(f"there is no hook {self.hook!r}: choose from {', '.join(HOOKS)}")
        if self.hook == "spark" and len(self.hosts) < 2:
            raise InputError(
                f"job {self.name!r} needs a host for Spark's driver and at least one for a worker"
            )
        if not (math.isfinite(self.start) and self.start >= 0):
            raise InputError(f"job {self.name!r} starts after 0 seconds or more, not {self.start}")

    def require_room(self, spec: SwitchSpec) -> None:
        """Raise `InputError` if this switch cannot run the job."""
        if not spec.duplex:
            raise InputError("a real job's hosts both send and receive: start `cofair testbed` with --duplex")
        if max(self.hosts) >= spec.ports:
            raise InputError(
                f"job {self.name!r} needs host {max(self.hosts)}, and the testbed has 0 to {spec.ports - 1}"
            )
