"""Running `cofair study` in a test, and reading what it wrote."""

import csv
import json
import os
import sqlite3
import time
from contextlib import closing, contextmanager, suppress
from typing import NamedTuple
from unittest import mock

from cofair.cli.main import run
from cofair.experiments.study import export

ON_LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}


def study(folder, *arguments, status=0, plots=False):
    """The saved document. Plots take longer than a small study does, so they are drawn only on request."""
    argv = ["study", *map(str, arguments), "--out", str(folder)]
    if "--dask" not in argv and "--workers" not in argv:
        argv += ["--workers", "1"]
    with mock.patch.object(export, "figures", export.figures if plots else lambda *_: ()):
        assert run(argv) == status
    kind = "measured" if "testbed" in argv else "simulated"
    return json.loads((folder / f"{kind}-study.json").read_text())


def table(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def finished(folder):
    """How many tasks the checkpoint has."""
    uri = f"{(folder / 'checkpoint.sqlite').as_uri()}?mode=rw"
    with suppress(sqlite3.OperationalError), closing(sqlite3.connect(uri, uri=True)) as database:
        return database.execute("SELECT count(*) FROM task").fetchone()[0]
    return 0


@contextmanager
def local_cluster(folder, workers=2):
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=workers, threads_per_worker=1, local_directory=str(folder), **ON_LOOPBACK
    ) as cluster:
        yield cluster


class Nap(NamedTuple):
    """A task that says when and where it ran."""

    key: str

    def run(self):
        start = time.time()
        time.sleep(0.1)
        return [{"start": start, "end": time.time(), "process": process_id()}]


def process_id():
    return os.getpid()


def install_plugin(folder, body):
    """The environment in which the scheduler `mine` runs `body` and then orders coflows as they came."""
    info = folder / "mine-0.1.dist-info"
    info.mkdir(exist_ok=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 0.1\n")
    (info / "entry_points.txt").write_text("[cofair.schedulers]\nmine = mine:mine\n")
    (folder / "mine.py").write_text(
        "import os\nfrom cofair.scheduler import Scheduler\n"
        f"def order(backlog, goal):\n    {body}\n    return list(range(len(backlog.load)))\n"
        "mine = Scheduler('mine', 'for a test', order=order)\n"
    )
    return os.environ | {"PYTHONPATH": str(folder), "PYTHONDONTWRITEBYTECODE": "1"}
