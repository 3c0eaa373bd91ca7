"""`cofair run` on a real duplex testbed, with programs that need no framework."""

import os
import re
import signal
import sys
from pathlib import Path
from statistics import median

import pytest
from duplex import assert_nothing_is_left, printed_json, run_job, start_job
from processes import cofair, descendants, is_running, read_until
from waiting import eventually

from cofair.controller import Client
from cofair.experiments import Job, SwitchSpec, Testbed, submit
from cofair.experiments.jobs.launch import launching
from cofair.scheduler import Coflow, Flow, Workload
from cofair.scheduler.support.errors import InputError
from cofair.workloads import read_workload

pytestmark = pytest.mark.testbed

RATE = 1.25e6
RING = [sys.executable, Path(__file__).with_name("programs") / "ring.py"]
HOOKED = ["--hook", "torch"]  # the program never imports PyTorch, and speaks to the broker itself


@pytest.fixture(scope="module")
def bed():
    with Testbed(SwitchSpec.uniform(3, RATE, duplex=True)) as bed:
        yield bed


def rounds(output):
    return [line["seconds"] for line in printed_json(output)]


def assert_both_links_are_shaped_and_ordered(bed):
    everyone = [Flow(src, dst, RATE) for src in range(3) for dst in range(3) if src != dst]
    coflows = [Coflow("all", everyone), Coflow("first", [Flow(0, 1, RATE / 2), Flow(2, 1, RATE / 2)])]
    [run] = submit(Workload.from_coflows(coflows), bed.api, attempts=2).runs
    assert run.trusted, [check for check in run.evidence if not check.ok]
    assert [coflow.cct for coflow in run.coflows] == pytest.approx([3, 1], rel=0.1)
    # With its acknowledgements in the queues, a link that is full both ways would give 96% of its rate.
    both = Coflow("both", [Flow(0, 1, 3 * RATE), Flow(1, 0, 3 * RATE)])
    [run] = submit(Workload.from_coflows([both]), bed.api, attempts=2).runs
    assert run.coflows[0].slowdown == pytest.approx(1, abs=0.025)


def test_duplex_hosts_contend_on_both_links_and_rates_stay_goodput(bed):
    assert_both_links_are_shaped_and_ordered(bed)
    with pytest.raises(InputError, match="from a port to itself"):
        submit(Workload.from_coflows([Coflow("loop", [Flow(1, 1, 1e5)])]), bed.api)


@pytest.mark.slow
def test_so_they_do_with_stock_tcp_and_seven_classes():
    with Testbed(SwitchSpec.uniform(3, RATE, duplex=True, tcp="cubic", classes=7)) as bed:
        assert_both_links_are_shaped_and_ordered(bed)


@pytest.mark.untimed
def test_a_command_runs_on_each_host_in_this_folder_and_its_words_stay_words(bed, tmp_path, monkeypatch):
    folder = tmp_path / "a $folder"
    folder.mkdir()
    monkeypatch.chdir(folder)
    script = 'echo "$COFAIR_INDEX $PWD $1 $(getent hosts $(hostname))"; echo oh >&2; touch made'
    done = run_job(bed, "sh", "-c", script, "sh", "$(a word); *", hosts="2,0")
    assert done.returncode == 0, done.stderr
    for index, port in enumerate([2, 0]):
        words = re.escape(f"[h{port}] {index} {folder} $(a word); *")
        assert re.search(rf"(?m)^{words} 10\.0\.{port}\.(\d+) +j\1h{port}$", done.stdout)
        assert f"[h{port}] oh\n" in done.stderr
    assert (folder / "made").stat().st_uid == os.getuid()
    assert_nothing_is_left(bed)


@pytest.mark.untimed
def test_a_failure_on_one_host_ends_the_job_with_that_status(bed):
    assert run_job(bed, "sh", "-c", '[ "$COFAIR_INDEX" = 1 ] && exit 7; sleep 100').returncode == 7
    assert_nothing_is_left(bed)


@pytest.mark.parametrize(("trap", "status"), [("trap 'echo caught; exit 5' TERM;", 5), ("", 143)])
@pytest.mark.untimed
def test_a_signal_is_passed_on(bed, trap, status):
    with start_job(bed, "sh", "-c", f"{trap} echo up; sleep 100 & wait", hosts="1") as job:
        read_until(job.stdout, "up")
        job.send_signal(signal.SIGTERM)
        assert (job.wait(20), "caught" in job.stdout.read()) == (status, bool(trap))


@pytest.mark.untimed
def test_a_signal_that_comes_as_the_job_starts_is_not_lost(bed):
    with launching(Job("early", ["sleep", "20"], [0, 1]), bed.api, print) as launch:
        launch.signal(signal.SIGTERM)
        launch.start(print)
        assert launch.wait().status == 143


@pytest.mark.untimed
def test_sigkill_leaves_no_process_pod_or_coflow(bed):
    daemon = 'setsid sleep 100 & exec "$@"'
    with (
        start_job(bed, "sh", "-c", daemon, "sh", *RING, 10**9, 1, flags=HOOKED) as job,
        Client(bed.api) as client,
    ):
        eventually(client.coflows, 60)
        eventually(lambda: list(descendants(job.pid).values()).count("sleep 100 ") == 3)
        family = descendants(job.pid)
    eventually(lambda: not any(map(is_running, family)))
    assert_nothing_is_left(bed)


def test_successive_coflows_share_a_connection_and_are_recorded(bed, tmp_path):
    done = run_job(bed, *RING, 500_000, 3, flags=[*HOOKED, "--record", tmp_path / "job.json"])
    assert done.returncode == 0, done.stderr
    slowdowns = re.findall(r"(?m)^round-\d .* 1\.5MB .* 0\.4\d* +([\d.]+)$", done.stdout)
    assert len(slowdowns) == 3 and median(map(float, slowdowns)) == pytest.approx(1, abs=0.15), done.stdout
    recorded = read_workload(tmp_path / "job.json")
    assert list(recorded.ids) == [f"job/round-{n}" for n in range(3)]
    assert recorded.isolation.tolist() == pytest.approx([0.4] * 3)
    assert recorded.jobs.after == ((), (0,), (1,))
    assert cofair("simulate", tmp_path / "job.json").returncode == 0


def test_a_second_program_of_one_job_has_coflows_of_its_own(bed, tmp_path):
    flags = [*HOOKED, "--record", tmp_path / "job.csv"]
    assert (
        run_job(bed, "sh", "-c", '"$@"; sleep 0.5; "$@"', "sh", *RING, 100_000, 1, flags=flags).returncode
        == 0
    )
    first, second = read_workload(tmp_path / "job.csv").coflows()
    assert (first.id, second.id, second.after) == ("job/round-0", "job/round-0~2", (first.id,))
    assert first.compute == 0 and second.compute > 0.5


def test_unregistered_bulk_does_not_starve_a_coflow(bed):
    with start_job(bed, *RING, 1_000_000, 1000, "silent", name="bulk") as bulk:
        assert float(read_until(bulk.stdout, r'"seconds": ([\d.]+)')[1]) == pytest.approx(0.8, rel=0.15)
        assert median(rounds(run_job(bed, *RING, 1_000_000, 2, flags=HOOKED).stdout)) < 1.15 * 0.8


def test_a_coflow_does_not_starve_heartbeats(bed):
    with start_job(bed, *RING, 10**9, 1, name="hog", flags=HOOKED), Client(bed.api) as client:
        eventually(lambda: any(coflow.sent > 1e5 for coflow in client.coflows()))
        beats = rounds(run_job(bed, *RING, 5000, 10, "silent").stdout)
        assert len(beats) == 30 and max(beats) < 1
    assert_nothing_is_left(bed)


def test_a_rate_scheduler_paces_flows_by_their_match(bed):
    with Client(bed.api) as client:
        client.set_policy(scheduler="varys")
        try:
            with start_job(bed, *RING, 10**9, 1, name="large", flags=HOOKED):
                eventually(client.coflows)
                assert median(rounds(run_job(bed, *RING, 750_000, 3, flags=HOOKED).stdout)) < 1.35 * 0.6
            assert_nothing_is_left(bed)
            assert client.health().problems == []
        finally:
            client.set_policy(scheduler="cofair")


def test_a_job_outlives_the_controller_with_one_warning(bed):
    with start_job(bed, *RING, 250_000, 25, flags=HOOKED) as job:
        read_until(job.stdout, '"round": 1')
        controller = bed.run(["cat", "/run/openvswitch/controller.pid"]).strip()
        bed.run(["sh", "-c", 'kill -STOP "$0"', controller])
        read_until(job.stdout, '"round": 8')
        bed.run(["sh", "-c", 'kill -KILL "$0"', controller])
        assert job.wait(60) == 0
        assert '"round": 24' in job.stdout.read()
        assert job.stderr.read().count("goes on unscheduled") == 1
    assert_nothing_is_left(bed)


@pytest.mark.untimed
def test_an_unknown_version_goes_on_with_one_warning_and_its_own_sitecustomize(bed, tmp_path, monkeypatch):
    (tmp_path / "torch.py").write_text("__version__ = '0.4.1'")
    (tmp_path / "sitecustomize.py").write_text("MINE = 'mine'")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    script = (
        "import os, torch, sitecustomize as s; print(s.MINE, os.environ['RANK'], os.environ['WORLD_SIZE'])"
    )
    done = run_job(bed, sys.executable, "-c", script, flags=HOOKED)
    assert (done.returncode, sorted(done.stdout.splitlines())) == (
        0,
        [f"[h{n}] mine {n} 3" for n in range(3)],
    )
    assert done.stderr.count("warning") == 1 and "not 0.4.1" in done.stderr


@pytest.mark.parametrize(
    ("command", "more", "cause"),
    [
        ("true", {"hosts": "0-3"}, "needs host 3"),
        ("true", {"hosts": "0,0"}, "only once"),
        ("true", {"hosts": "2-1"}, "rising range"),
        ("true", {"name": "a/b"}, "cannot hold '/'"),
        ("true", {"flags": [*HOOKED, "--record", "job.zip"]}, "written as plain text"),
        ("no-such-program", {}, "no program 'no-such-program'"),
    ],
)
@pytest.mark.untimed
def test_a_job_that_cannot_start_is_refused(bed, command, more, cause):
    done = run_job(bed, command, **more)
    assert (done.returncode, cause in done.stderr) == (2, True), done.stderr
