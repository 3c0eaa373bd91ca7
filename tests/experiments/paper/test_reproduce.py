import json
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from studies import local_cluster, table

from cofair.cli.main import run
from cofair.experiments.paper import cases
from cofair.experiments.paper.cases import WN_LIGHT, Task
from cofair.experiments.paper.reproduce import compute
from cofair.experiments.tasks import cluster as dask_cluster
from cofair.experiments.tasks.checkpoint import open_checkpoint
from cofair.experiments.tasks.workers import run_tasks
from cofair.scheduler import InputError, simulate


def stored(folder):
    with closing(sqlite3.connect(folder / "checkpoint.sqlite")) as database:
        return {key: json.loads(records) for key, records in database.execute("SELECT * FROM task")}


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    folder = tmp_path_factory.mktemp("quick")
    assert run(["reproduce", "--quick", "--out", str(folder), "--workers", "1", "--formats", "svg"]) == 0
    return folder


def test_quick_writes_every_figure_with_its_data(quick):
    figures = list(quick.glob("standard/*.svg"))
    assert len(figures) == 12 and all("SIMULATED" in path.read_text() for path in figures)
    bounds = table(quick / "standard/bounds.csv")
    assert bounds and all(float(row["primal"]) <= float(row["exact"]) for row in bounds)
    assert "means of 3 batches" in (quick / "comparison.md").read_text()


def test_the_table_holds_what_the_simulator_gives(quick):
    batches = [WN_LIGHT.workload("standard", seed) for seed in range(3)]
    ratio = np.mean([simulate(w, "utopia").cct.mean() / simulate(w, "sincronia").cct.mean() for w in batches])
    rows = {(row["experiment"], row["quantity"]): row for row in table(quick / "comparison.csv")}
    row = rows["WN q=0.2, N=30, plain", "CCT, Utopia"]
    assert row["paper"] == "1.17" and row["standard"].startswith(f"{ratio:.2f} ±")


def test_a_process_pool_gives_the_same_bits(quick):
    tasks = [task for task in cases.tasks(["standard"], 3) if task.case.coflows == 30]
    pooled = {task.key: records for task, records in run_tasks(tasks, workers=2)}
    alone = stored(quick)
    assert pooled == {task.key: alone[task.key] for task in tasks}


def test_a_dask_cluster_gives_the_same_bits(quick, tmp_path):
    with local_cluster(tmp_path) as cluster:
        compute(tmp_path, generators=["standard"], batches=3, dask=cluster.scheduler_address)
    assert stored(tmp_path) == stored(quick)


def test_a_dask_cluster_with_no_workers_is_named(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(dask_cluster, "_CONNECT_SECONDS", 1)
    with local_cluster(tmp_path, workers=0) as cluster:
        assert run(["reproduce", "--quick", "--out", str(tmp_path), "--dask", cluster.scheduler_address]) == 1
    assert "has no workers" in capsys.readouterr().err


@pytest.mark.parametrize("address", ["foo://127.0.0.1:1", "127.0.0.1:x", "127.0.0.1:99999", ""])
def test_a_malformed_dask_address_is_named(tmp_path, capsys, address):
    assert run(["reproduce", "--quick", "--out", str(tmp_path), "--dask", address]) == 2
    assert "is not a Dask address" in capsys.readouterr().err


def test_an_interrupted_run_goes_on_where_it_stopped(quick, tmp_path, monkeypatch):
    answers, asked = stored(quick), []

    def answer(task):
        asked.append(task.key)
        if len(asked) == 10:
            raise KeyboardInterrupt
        return answers[task.key]

    monkeypatch.setattr(Task, "run", answer)
    with pytest.raises(KeyboardInterrupt):
        compute(tmp_path, generators=["standard"], batches=3)
    assert len(stored(tmp_path)) == 9
    (found,) = compute(tmp_path, generators=["standard"], batches=3)
    assert len(asked) == len(answers) + 1
    found.write_data(tmp_path)
    assert (tmp_path / "means.csv").read_bytes() == (quick / "standard/means.csv").read_bytes()


@pytest.mark.parametrize(
    "change, cause",
    [
        ("UPDATE code SET fingerprint = 'x'", "another version"),
        ("PRAGMA user_version = 9", "format 9"),
        ("", "damaged"),
    ],
)
def test_a_foreign_checkpoint_is_never_mixed_in(tmp_path, change, cause):
    path = tmp_path / "checkpoint.sqlite"
    with open_checkpoint(path) as checkpoint:
        checkpoint.add("old", [])
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.execute(change)
    if not change:
        path.write_text("not a database " * 100)
    with pytest.raises(InputError, match=f"{cause}.*--restart"), open_checkpoint(path):
        pass
    with open_checkpoint(path, restart=True) as checkpoint:
        assert checkpoint.finished() == set()


def test_repeated_ports_change_the_ports_alone():
    standard, repeated = (WN_LIGHT.workload(name, 0) for name in ("standard", "repeated-ports"))
    assert np.array_equal(standard.size, repeated.size) and np.array_equal(standard.offsets, repeated.offsets)
    assert standard.isolation.max() == standard.size.max() < repeated.isolation.max()
