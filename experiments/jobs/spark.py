"""A standalone Spark cluster in a job's pods: the master on the first host, and a worker on each other."""

from __future__ import annotations

import os
import shutil
import subprocess
import threading
import time
from collections import deque
from collections.abc import Sequence
from pathlib import Path

from ...scheduler.support.errors import InputError, RunError
from .pods import JobPods

START_SECONDS = 180
_MASTER_PORT = 7077
# Many JVMs share a few cores here, so they compile little and collect on one thread.
_LIGHT_JVM = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -XX:-UsePerfData"
_WHERE_IS_IT = "import importlib.util as u; print(u.find_spec('pyspark').submodule_search_locations[0])"


def find_spark(program: Path) -> tuple[str, Path]:
    """The Python of a job whose command is `program`, and the folder of its Spark."""
    python = str(program) if program.name.startswith("python") else os.environ.get("PYSPARK_PYTHON")
    python = python or shutil.which("python3", path=program.parent) or "python3"
    if not (home := os.environ.get("SPARK_HOME")):
        try:
            asked = subprocess.run([python, "-c", _WHERE_IS_IT], capture_output=True, text=True, check=True)
        except (OSError, subprocess.CalledProcessError):
            raise InputError(f"{python} has no PySpark: `pip install pyspark`, or set SPARK_HOME") from None
        home = asked.stdout.splitlines()[-1]
    if not Path(home, "bin", "spark-class").is_file():
        raise InputError(f"{home} is not a Spark: it has no bin/spark-class")
    if not (os.environ.get("JAVA_HOME") or shutil.which("java")):
        raise InputError("Spark needs Java 17 or later: install default-jre-headless, or set JAVA_HOME")
    return python, Path(home).absolute()


def start_cluster(pods: JobPods, program: Path) -> dict[str, str]:
    """Returns when every worker has joined, with the environment in which the driver finds them."""
    python, home = find_spark(program)
    master, java = (
        f"spark://{pods.addresses[0]}:{_MASTER_PORT}",
        f"{_LIGHT_JVM} -Djava.io.tmpdir={pods.folder}",
    )
    shared = {
        "SPARK_HOME": str(home),
        "SPARK_LOCAL_DIRS": str(pods.folder),
        "SPARK_LAUNCHER_OPTS": _LIGHT_JVM,
        "PYSPARK_PYTHON": os.environ.get("PYSPARK_PYTHON", python),
    }

    def start(indices: Sequence[int], role: str, arguments: list[str], ready: bytes) -> None:
        daemons = []
        for index in indices:
            main = f"org.apache.spark.deploy.{role}.{role.capitalize()}"
            command = [str(home / "bin" / "spark-class"), main, "--host", pods.addresses[index], *arguments]
            # With no configuration of the user's, they log the line that we wait for.
            own = {"SPARK_CONF_DIR": str(pods.folder / "none"), "SPARK_DAEMON_JAVA_OPTS": java}
            environment = {**shared, **own, "SPARK_LOCAL_IP": pods.addresses[index]}
            daemons.append(_Daemon(pods, index, command, environment, role, ready))
        for daemon in daemons:
            daemon.wait_until_ready()

    start([0], "master", ["--port", str(_MASTER_PORT)], b"ALIVE")
    workers = range(1, len(pods.ports))
    work = ["--cores", "1", "--work-dir", str(pods.folder / "work"), master]
    start(workers, "worker", work, b"Successfully registered")
    defaults = {
        "spark.master": master,
        "spark.driver.host": pods.addresses[0],
        "spark.driver.defaultJavaOptions": java,
        "spark.executor.defaultJavaOptions": java,
        # The first stage waits for every executor, or the quickest would get all of its output.
        "spark.cores.max": len(workers),
        "spark.scheduler.minRegisteredResourcesRatio": 1,
        "spark.scheduler.maxRegisteredResourcesWaitingTime": f"{START_SECONDS}s",
        "spark.locality.wait": 0,  # or a reducer may wait for seconds beside an idle executor
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
    }
    _configure(
        pods.folder_from_here / "conf", Path(os.environ.get("SPARK_CONF_DIR", home / "conf")), defaults
    )
    own = {"SPARK_CONF_DIR": str(pods.folder / "conf"), "SPARK_LOCAL_IP": pods.addresses[0]}
    return {**shared, **own, "MASTER": master}


def _configure(folder: Path, users: Path, defaults: dict[str, object]) -> None:
    """A copy of the user's configuration. Of two lines for a setting the later holds, so ours are first."""
    folder.mkdir()
    for path in users.glob("*"):
        if path.is_file():
            shutil.copyfile(path, folder / path.name)
    settings = folder / "spark-defaults.conf"
    theirs = settings.read_bytes() if settings.exists() else b""
    settings.write_bytes("".join(f"{name} {value}\n" for name, value in defaults.items()).encode() + theirs)


class _Daemon:
    def __init__(
        self, pods: JobPods, index: int, command: list[str], more: dict[str, str], role: str, ready: bytes
    ) -> None:
        self._name, self._ready_words = f"Spark's {role} on h{pods.ports[index]}", ready
        self._is_ready, self._last_lines = threading.Event(), deque[bytes](maxlen=3)
        self._program = pods.start(index, command, pods.folder, more, self._hear)

    def _hear(self, is_error: bool, line: bytes) -> None:
        self._last_lines.append(line)
        if self._ready_words in line:
            self._is_ready.set()

    def wait_until_ready(self) -> None:
        deadline = time.monotonic() + START_SECONDS
        while not self._is_ready.wait(0.2):
            if self._program.has_ended or time.monotonic() > deadline:
                said = b" | ".join(self._last_lines.copy()).decode(errors="replace")
                raise RunError(f"{self._name} did not start: {said or 'it gave no reason'}")
