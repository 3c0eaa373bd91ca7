"""One real job on a standing testbed, from its pods to its exit status."""

from __future__ import annotations

import os
import queue
import shutil
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ...scheduler.support.errors import InputError
from ..testbed.agent_client import describe
from . import spark
from .broker import Broker, SeenCoflow
from .job import Job
from .pods import JobPods, Program, job_pods

OnOutput = Callable[[int, bool, bytes], None]  # the host's port, whether it is standard error, and a line

# When the command fails on one host, the others get this long to notice, and as long again after SIGTERM.
GRACE_SECONDS = 3.0
_SIGNAL_SECONDS = 0.5  # a signal that another thread took is handled only once the main one wakes
_SITE = Path(__file__).with_name("hooks") / "site"
_TORCH_PORT = 29500


@dataclass(frozen=True)
class Outcome:
    """How a job went. `number` is its pods', and `warning` says why some of its traffic was not scheduled."""

    job: Job
    number: int
    status: int
    began: float
    seconds: float
    coflows: list[SeenCoflow]
    warning: str | None


def command_of(job: Job) -> list[str]:
    """With the whole path of its program. Raises `InputError` if the job cannot start."""
    folder, words = job.folder or Path.cwd(), list(job.command)
    if words[0].endswith(".py") and (folder / words[0]).is_file():
        words.insert(0, "python3")
    if not (program := shutil.which(str(folder / words[0]) if "/" in words[0] else words[0])):
        raise InputError(f"job {job.name!r} cannot start: there is no program {words[0]!r}")
    return [str(Path(program).absolute()), *words[1:]]


class Launch:
    """A job whose pods and framework are up, and whose command is yet to `start`."""

    def __init__(self, job: Job, command: list[str], pods: JobPods, broker: Broker) -> None:
        self._job, self._command, self._pods, self._broker = job, command, pods, broker
        self._programs: list[Program] = []
        self._exits: queue.SimpleQueue[tuple[int, float]] = queue.SimpleQueue()
        self._was_signalled = self._has_started = False
        self._early_signals: list[int] = []
        self._environments = self._prepare()

    def _prepare(self) -> list[dict[str, str]]:
        """What the command adds to its environment, on each host that it runs on."""
        job, pods = self._job, self._pods
        shared = {"COFAIR_HOSTS": " ".join(pods.addresses), "PYTHONUNBUFFERED": "1"}
        if job.hook:
            path = os.pathsep.join(filter(None, (str(_SITE), os.environ.get("PYTHONPATH"))))
            shared |= {
                "COFAIR_HOOK": job.hook,
                "COFAIR_BROKER": str(pods.folder / "broker"),
                "PYTHONPATH": path,
            }
        each = [{**shared, "COFAIR_INDEX": str(index)} for index in range(len(job.hosts))]
        if job.hook == "spark":
            return [each[0] | spark.start_cluster(pods, Path(self._command[0]))]
        if job.hook == "torch":
            meeting = {"MASTER_ADDR": pods.addresses[0], "MASTER_PORT": str(_TORCH_PORT)}
            sizes = {"WORLD_SIZE": str(len(each)), "LOCAL_RANK": "0", "LOCAL_WORLD_SIZE": "1"}
            return [{**one, **meeting, **sizes, "RANK": one["COFAIR_INDEX"]} for one in each]
        return each

    def start(self, on_output: OnOutput) -> None:
        self._began, folder = time.time(), self._job.folder or Path.cwd()
        for index, more in enumerate(self._environments):
            on_line = partial(on_output, self._job.hosts[index])
            self._programs.append(self._pods.start(index, self._command, folder, more, on_line))
            threading.Thread(target=self._await_exit, args=self._programs[-1:], daemon=True).start()
        self._has_started = True
        for number in self._early_signals:
            self._signal(number)

    def _await_exit(self, program: Program) -> None:
        self._exits.put((program.wait(), time.time()))

    def signal(self, number: int) -> None:
        """From then on the job takes as long as it likes to end, as it may be saving its work."""
        self._was_signalled = True
        if self._has_started:
            self._signal(number)
        else:  # A program may be running already, and not yet be listed.
            self._early_signals.append(number)

    def _signal(self, number: int) -> None:
        for program in self._programs:
            program.signal(number)

    def wait(self) -> Outcome:
        """The status is that of the first host on which the command failed, or else 0."""
        status, ended, running = 0, self._began, len(self._programs)
        sterner = [signal.SIGTERM, signal.SIGKILL]
        while running:
            patience = GRACE_SECONDS if status and sterner and not self._was_signalled else None
            try:
                one, ended = self._exits.get(timeout=patience or _SIGNAL_SECONDS)
                status, running = status or one, running - 1
            except queue.Empty:
                if patience:
                    self._signal(sterner.pop(0))
        coflows = self._broker.coflows()
        seconds = ended - self._began
        return Outcome(
            self._job, self._pods.number, status, self._began, seconds, coflows, self._broker.warning
        )


@contextmanager
def launching(job: Job, api: str, warn: Callable[[str], None]) -> Iterator[Launch]:
    """After the block nothing of the job is left on the testbed at `api`."""
    job.require_room(describe(api))
    command = command_of(job)
    with ExitStack() as stack:
        pods = stack.enter_context(job_pods(api, job.hosts))
        broker = stack.enter_context(Broker(api, job, pods.number, pods.folder_from_here / "broker", warn))
        yield Launch(job, command, pods, broker)


@contextmanager
def passing_on_signals(launch: Launch) -> Iterator[None]:
    numbers = (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2)
    before = {number: signal.getsignal(number) for number in numbers}
    for number in numbers:
        if before[number] != signal.SIG_IGN:  # as under nohup
            signal.signal(number, lambda number, _: launch.signal(number))
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
