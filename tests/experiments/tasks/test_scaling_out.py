"""Studies on real processes, a real Dask cluster and the real testbed, some of them disturbed."""

import json
import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import pytest
from processes import descendants, is_running, started
from studies import Nap, finished, install_plugin, local_cluster, process_id, study, table
from waiting import eventually

from cofair.experiments.measured import comparison
from cofair.experiments.tasks import cluster as dask_cluster
from cofair.experiments.tasks.workers import run_tasks
from cofair.scheduler import RunError

pytestmark = pytest.mark.timeout(200)

STUDY = ("--ports", 4, "--coflows", 6, "--seeds", 30, "--vary", "load=0.5,2")
RUNS = 180


def numbers(folder):
    return [(folder / f"simulated-{name}.csv").read_bytes() for name in ("runs", "summary")]


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    study(folder, *STUDY)
    return numbers(folder)


def test_a_study_that_is_killed_and_resumed_equals_an_undisturbed_one(undisturbed, tmp_path, capsys):
    with started("study", *STUDY, "--workers", 2, "--out", tmp_path) as process:
        workers = eventually(lambda: finished(tmp_path) and descendants(process.pid), 60)
        process.kill()
    eventually(lambda: not any(map(is_running, workers)))
    assert 0 < (kept := finished(tmp_path)) < RUNS
    capsys.readouterr()
    study(tmp_path, *STUDY)
    progress = capsys.readouterr().err
    assert f"Resuming: the checkpoint has {kept} of {RUNS} runs" in progress and " s left" in progress
    assert numbers(tmp_path) == undisturbed


def test_a_dask_cluster_that_loses_a_worker_equals_an_undisturbed_study(undisturbed, tmp_path):
    with local_cluster(tmp_path) as cluster, ThreadPoolExecutor() as background:
        victim = cluster.workers[0].pid
        running = background.submit(study, tmp_path, *STUDY, "--dask", cluster.scheduler_address)
        eventually(lambda: finished(tmp_path) > 10, 60)
        os.kill(victim, signal.SIGKILL)
        assert finished(tmp_path) < RUNS
        running.result()
    assert numbers(tmp_path) == undisturbed


def test_exclusive_tasks_spread_over_machines_and_never_share_one(tmp_path, monkeypatch):
    def overlapping(pairs):
        return [(a, b) for a, b in pairs if a["start"] < b["end"] and b["start"] < a["end"]]

    naps = [Nap(str(index)) for index in range(8)]
    with local_cluster(tmp_path) as cluster:
        together = [nap for _, [nap] in run_tasks(naps, dask=cluster.scheduler_address, exclusive=True)]
        assert len(together) == 8 and not overlapping(combinations(together, 2))

        # Now each worker's process stands for a machine, and one of them is lost on the way.
        monkeypatch.setattr(dask_cluster, "_machine", process_id)
        apart = {}
        for task, [nap] in run_tasks(naps, dask=cluster.scheduler_address, exclusive=True):
            apart[task] = nap
            if len(apart) == 4:
                os.kill(nap["process"], signal.SIGKILL)
    at_once = overlapping(combinations(apart.values(), 2))
    assert len(apart) == 8 and at_once and all(a["process"] != b["process"] for a, b in at_once)


@pytest.mark.slow
def test_a_plugin_that_ends_its_worker_costs_its_cell_and_an_edited_one_runs_again(tmp_path):
    def counts(body):
        flags = ["--coflows", 4, "--seeds", 2, "--vary", "ports=2,3", "--schedulers", "fifo,mine", "--json"]
        environment = install_plugin(tmp_path, body)
        with started("study", *flags, "--workers", 2, "--out", tmp_path, env=environment) as process:
            printed, said = process.communicate()
        assert process.returncode == 0, said
        return [(row["n"], row["failed"]) for row in json.loads(printed)["rows"]], " ".join(said.split())

    found, said = counts("len(backlog.capacity) == 6 and os._exit(1)")
    assert found == [(2, 0), (2, 0), (2, 0), (0, 2)] and "ended the worker" in said
    found, said = counts("1 / (len(backlog.capacity) - 4)")
    assert found == [(2, 0), (0, 2), (2, 0), (2, 0)] and "ZeroDivisionError" in said
    assert "Resuming: the checkpoint has 4 of 8 runs" in said


@pytest.fixture
def two_files(tmp_path):
    """At 10 Mbit/s, their average CCTs are 0.5 and 0.7 s under FIFO, and 0.4 and 0.5 s under SEBF."""
    for name, large, small in (("a.csv", 500, 250), ("b.csv", 750, 250)):
        (tmp_path / name).write_text(f"coflow,src,dst,size\nlarge,0,0,{large}kB\nsmall,0,1,{small}kB\n")
    fixed = ["--backend", "testbed", "--rate", "10Mbit", "--set", "mtu=1500", "--set", "scale=2"]
    return [tmp_path / "a.csv", tmp_path / "b.csv", *fixed]


@pytest.mark.testbed
def test_failed_and_untrusted_measurements_are_counted_and_shown(tmp_path, two_files, monkeypatch, capsys):
    measure = comparison.Experiment.measure

    def disturbed(experiment, api, scheduler, **how):
        if scheduler == "fair":
            raise RunError("the switch went away")
        run = measure(experiment, api, scheduler, **how)
        run.trusted = scheduler != "sebf"
        return run

    monkeypatch.setattr(comparison.Experiment, "measure", disturbed)
    saved = study(tmp_path, *two_files[1:], "--schedulers", "fifo,sebf,fair", "--order-seed", 2, status=3)
    counts = [(row["n"], row["failed"], row["untrusted"]) for row in saved["rows"]]
    assert counts == [(1, 0, 0), (0, 0, 1), (0, 1, 0)] and saved["order_seed"] == 2
    said = " ".join(capsys.readouterr().out.split())
    assert said.startswith("MEASURED") and "1 failed, 1 untrusted" in said and "switch went" in said
    fifo, sebf, fair = table(tmp_path / "measured-runs.csv")
    assert fair["turn"] != "3", "the run after a failure is part of this test"
    # The testbed sent twice the bytes, and the CCTs are in the file's own seconds.
    assert [float(run["avg_cct"]) for run in (fifo, sebf)] == pytest.approx([0.7, 0.5], rel=0.1)
    assert not list(tmp_path.glob("simulated-*"))


@pytest.mark.testbed
@pytest.mark.slow
def test_a_dask_worker_measures_and_records_its_machine(tmp_path, two_files):
    with local_cluster(tmp_path) as cluster:
        flags = ["--schedulers", "fifo,sebf", "--dask", cluster.scheduler_address, "--json"]
        with started("study", *two_files, *flags, "--out", tmp_path) as process:
            printed, said = process.communicate()
    assert process.returncode in (0, 3), said
    assert json.loads(printed)["machines"][socket.gethostname()]["iperf"].startswith("2.")
    runs = table(tmp_path / "measured-runs.csv")
    assert {run["machine"] for run in runs} == {socket.gethostname()}
    assert [float(run["avg_cct"]) for run in runs] == pytest.approx([0.5, 0.7, 0.4, 0.5], rel=0.1)
