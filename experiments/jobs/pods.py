"""A job's pods seen from outside: starting programs in them, hearing what they print, and signalling them."""

from __future__ import annotations

import os
import subprocess
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from ...topologies.linux.programs import search_path
from ...topologies.spec import duplex_ip, pod_folder, pod_name
from ..testbed.agent_client import ask, entering
from ..testbed.messages import Pods

OnLine = Callable[[bool, bytes], None]  # whether it came on standard error, and the line

_LONGEST_LINE = 1 << 16
_CLEARING_SECONDS = 30
# The arguments stay arguments: the shell reads only this text.
_SETTLE = 'hostname "$1" && cd -- "$2" && shift 2 && exec "$@"'


class Program:
    """One command in a pod. `nsenter` stays outside as its parent, and ends as it does."""

    def __init__(self, argv: Sequence[str], environment: Mapping[str, str], on_line: OnLine) -> None:
        pipe = subprocess.PIPE
        self._process = process = subprocess.Popen(
            argv, env=environment, stdin=subprocess.DEVNULL, stdout=pipe, stderr=pipe, start_new_session=True
        )
        self._readers = [
            threading.Thread(
                target=self._pass_on, args=(stream, stream is process.stderr, on_line), daemon=True
            )
            for stream in (process.stdout, process.stderr)
        ]
        for reader in self._readers:
            reader.start()

    @staticmethod
    def _pass_on(stream: IO[bytes], is_error: bool, on_line: OnLine) -> None:
        with stream:
            while line := stream.readline(_LONGEST_LINE):
                with suppress(OSError):  # nobody reads our output any more, which must not stop the job
                    on_line(is_error, line.removesuffix(b"\n"))

    def wait(self) -> int:
        """Its exit status, as a shell gives it."""
        status = self._process.wait()
        return status if status >= 0 else 128 - status

    @property
    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def signal(self, number: int) -> None:
        """To the command's process group, as a terminal would. `nsenter` would die and not pass it on."""
        if not self.has_ended:
            with suppress(ProcessLookupError):
                os.killpg(os.getpgid(_child_of(self._process.pid) or self._process.pid), number)

    def finish(self) -> None:
        """Once its pod is gone: hear its last lines."""
        self._process.wait()
        for reader in self._readers:
            reader.join(_CLEARING_SECONDS)


def _child_of(parent: int) -> int | None:
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            if int(stat.read_bytes().rpartition(b")")[2].split()[1]) == parent:
                return int(stat.parent.name)
    return None


class JobPods:
    """`folder` is the job's own as its programs see it, and `folder_from_here` is the same one."""

    def __init__(self, number: int, ports: Sequence[int], root: Path, enter: list[str]) -> None:
        self.number, self.ports, self._enter = number, ports, enter
        self.addresses = [duplex_ip(port, number) for port in ports]
        self.folder = pod_folder(number)
        self.folder_from_here = root / self.folder.relative_to("/")
        self.programs: list[Program] = []

    def start(
        self, index: int, command: Sequence[str], folder: Path, more: Mapping[str, str], on_line: OnLine
    ) -> Program:
        """On the job's host of this index, with the caller's environment and `more`."""
        name = pod_name(self.number, self.ports[index])
        settle = ["unshare", "--uts", "setsid", "sh", "-c", _SETTLE, "cofair", name, str(folder)]
        argv = [*self._enter, "ip", "netns", "exec", name, *settle, *command]
        self.programs.append(Program(argv, {**os.environ, "PATH": search_path(), **more}, on_line))
        return self.programs[-1]


@contextmanager
def job_pods(api: str, ports: Sequence[int]) -> Iterator[JobPods]:
    """After the block, or this process's death, the agent ends the pods, their processes and coflows."""
    root, enter = entering(api)
    with ask(api, Pods(hosts=list(ports))) as agent:
        pods = JobPods(int(agent.hear()), ports, root, enter)
        try:
            yield pods
        finally:
            agent.say("")
            agent.hear(_CLEARING_SECONDS)
            for program in pods.programs:
                program.finish()
