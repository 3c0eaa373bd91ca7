"""`compare`, `testbed` and `doctor` as a user runs them."""

import json
import os
import pty
import re
import select
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from processes import COFAIR, cofair, descendants, is_asleep, is_running, read_until, started
from waiting import eventually

from cofair.experiments import load_result, why
from cofair.topologies.linux.requirements import INSTALL_PING, PACKAGES

pytestmark = pytest.mark.timeout(280)

FIXED = ["--rate", "10Mbit", "--mtu", "1500"]  # with both given, there is nothing to calibrate


@pytest.fixture
def workload(tmp_path):
    path = tmp_path / "jobs.csv"
    path.write_text("coflow,src,dst,size\nlarge,0,0,1MB\nsmall,0,1,0.5MB\n")
    return path


@pytest.mark.testbed
def test_compare_scales_a_workload_and_keeps_its_slowdowns(tmp_path):
    path = tmp_path / "big.csv"
    path.write_text("coflow,src,dst,size,release\nlarge,0,0,6GB,1000\nsmall,0,1,2GB,1008\n")
    page, saved = tmp_path / "page.html", tmp_path / "result.json"
    flags = ["--schedulers", "cofair,fifo", "--phi", "volume", "--slowdown", "9e9", "--duration", 3]
    done = cofair("compare", path, *flags, "--measure-isolation", "--json", "--out", saved, "--report", page)
    result = load_result(saved)
    assert done.returncode == (0 if result.trusted else 3), done.stderr
    assert json.loads(done.stdout) == json.loads(saved.read_text())
    assert (result.backend, result.complete, result.target) == ("testbed", True, 9e9)
    assert result.settings["calibration"]["carried_packets_per_second"] > 0
    assert result.settings["size_scale"] < 0.01 and result.machine["iperf"].startswith("2.")
    slowdowns = [[coflow.slowdown for coflow in run.coflows] for run in result.runs]
    assert slowdowns == [pytest.approx([8e9, 2e9], rel=0.1), pytest.approx([6e9, 7e9], rel=0.1)]
    for coflow in result.runs[0].coflows:
        assert coflow.measured_isolation == pytest.approx(coflow.isolation, rel=0.1)
    assert page.read_text().count('src="data:image/svg+xml') == 5
    [account] = why(result, "small", "fifo")
    ingress, alone = account.links[0], account.coflow.isolation
    assert account.seconds == pytest.approx(account.coflow.cct, rel=0.05)
    assert (ingress.link, ingress.behind) == ("ingress 0", {"large": pytest.approx(2.5 * alone, rel=0.1)})


@pytest.mark.testbed
def test_seven_classes_follow_dscp_and_rerank_as_flows_end(tmp_path):
    path = tmp_path / "ten.csv"
    path.write_text("coflow,src,dst,size\n" + "".join(f"c{k},0,{k % 2},375kB\n" for k in range(10)))
    done = cofair("compare", path, *FIXED, "--classes", 7, "--schedulers", "fifo", "--json")
    [run] = json.loads(done.stdout)["runs"]
    ccts, in_turn = [coflow["cct"] for coflow in run["coflows"]], [0.3 * k for k in range(1, 11)]
    assert ccts[:6] == pytest.approx(in_turn[:6], abs=0.1)
    # Left in class 7, the last four would end together. Their order there is that of their first packets.
    assert sorted(ccts[6:]) == pytest.approx(in_turn[6:], abs=0.15)
    assert "10 coflows shared a link that has 7 classes" in run["notes"][0]


@pytest.mark.testbed
def test_a_rate_that_no_machine_carries_is_untrusted(workload):
    flags = ["--rate", "100Gbit", "--mtu", 1500, "--scale", 20, "--schedulers", "cofair", "--attempts", 1]
    done = cofair("compare", workload, *flags)
    assert done.returncode == 3, done.stderr
    assert "UNTRUSTED" in done.stdout and "--rate" in done.stdout


@pytest.mark.testbed
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
@pytest.mark.untimed
def test_an_interrupted_comparison_keeps_its_runs_and_leaves_nothing(workload, tmp_path, number):
    def outside():
        return socket.if_nameindex(), Path("/proc/self/mounts").read_text(), os.listdir(scratch)

    scratch, saved = tmp_path / "tmp", tmp_path / "result.json"
    scratch.mkdir()
    before = outside()
    flags = [*FIXED, "--schedulers", "cofair,fair", "--repeat", 5, "--attempts", 1, "--out", saved]
    with started("compare", workload, *flags, env=os.environ | {"TMPDIR": str(scratch)}) as process:
        read_until(process.stderr, "Run 3 of 10: cofair")
        eventually(lambda: any("iperf --client" in line for line in descendants(process.pid).values()))
        family = descendants(process.pid)
        process.send_signal(number)
        table, complaints = process.communicate(timeout=30)
    assert any("ovs-vswitchd" in line for line in family.values())
    eventually(lambda: not any(map(is_running, family)))
    assert outside() == before
    assert process.returncode == (-number if number == signal.SIGKILL else 128 + number)
    assert "Traceback" not in complaints and (number == signal.SIGKILL or "cofair" in table)
    result = load_result(saved)
    assert not result.complete and [run.scheduler for run in result.runs[:2]] == ["cofair", "fair"]


@pytest.mark.testbed
def test_the_prompt_runs_commands_and_spares_other_iperfs():
    terminal, theirs = pty.openpty()

    def answer(command):
        os.write(terminal, command.encode())
        text, deadline = "", time.monotonic() + 200
        while not text.endswith("mininet> "):
            assert select.select([terminal], [], [], deadline - time.monotonic())[0], text
            text += os.read(terminal, 65536).decode()
        return text

    argv = ["setsid", "--ctty", *COFAIR, "testbed", "--ports", "2", "--api", "127.0.0.1:0"]
    process = subprocess.Popen(
        argv, stdin=theirs, stdout=theirs, stderr=theirs, env=os.environ | {"TERM": "dumb"}
    )
    try:
        assert "Testbed ready" in answer("")
        assert "nw_dst=10.1.0.2" in answer("sh ovs-ofctl dump-flows s1\n")
        assert "nw_dst=10.1.0.2" in answer("ovs-ofctl dump-flows s1\n")
        answer("rx1 iperf -s >/dev/null &\n")
        assert "bits/sec" in answer("iperf tx0 rx1\n")
        # Python's readline misses a Ctrl-C that comes after it shows the prompt and before it waits.
        prompts = [pid for pid, line in descendants(process.pid).items() if "testbed.inside" in line]
        eventually(lambda: prompts and all(map(is_asleep, prompts)))
        assert "Interrupt" in answer("\x03")
        by_hand = answer("tx0 iperf -c rx1 -t 2 -f m\n")  # the server in the background has survived
        assert 8 < float(re.search(r"([\d.]+) Mbits/sec", by_hand)[1]) < 11
        assert "has connected" in answer("log\n")
        family = descendants(process.pid)
        os.write(terminal, b"exit\n")
        assert process.wait(20) == 0
        eventually(lambda: not any(map(is_running, family)))
    finally:
        process.kill()
        os.close(terminal)
        os.close(theirs)


@pytest.mark.testbed
@pytest.mark.untimed
def test_doctor_is_content_here():
    done = cofair("doctor", "--json")
    assert done.returncode == 0 and json.loads(done.stdout)["ready"]


@pytest.mark.parametrize("command", ["doctor", "compare"])
def test_a_missing_program_names_the_command_that_mends_it(command):
    script = f"""
import shutil, sys
from cofair.cli.main import run
which = shutil.which
shutil.which = lambda name, **options: None if name == "ovs-vswitchd" else which(name, **options)
sys.exit(run([{command!r}]))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 1
    assert "sudo apt-get install openvswitch-switch" in done.stdout + done.stderr


@pytest.mark.testbed
@pytest.mark.untimed
def test_doctor_names_a_missing_ping_but_runs_do_without_it():
    script = """
import shutil, sys
from cofair.cli.main import run
which = shutil.which
shutil.which = lambda name, **options: None if name == "ping" else which(name, **options)
sys.exit(run(["doctor"]))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0 and "sudo apt-get install iputils-ping" in done.stdout


def test_the_scripts_install_every_package_that_doctor_asks_for():
    setup = (Path(__file__).parents[2] / "scripts" / "setup.sh").read_text()
    installed = set(re.findall(r"[\w-]+:([\w-]+)", setup.partition("need_testbed()")[2].partition("}")[0]))
    assert installed >= {*PACKAGES.values(), INSTALL_PING.split()[-1]}


def test_an_old_iperf_is_not_mended_by_installing_it_again(tmp_path, monkeypatch):
    (tmp_path / "iperf").write_text("#!/bin/sh\necho 'iperf version 2.0.13 (21 Jan 2019) pthreads' >&2\n")
    (tmp_path / "iperf").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    done = cofair("doctor", "--json")
    [check] = [check for check in json.loads(done.stdout)["checks"] if check["found"] == "2.0.13"]
    assert done.returncode == 1 and not check["ok"]
    assert "make install" in check["remedy"] and "apt-get install iperf" not in check["remedy"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--slowdown", "1.1"], "smallest feasible target is 1.5"),
        (["--schedulers", "optimal"], "cofair simulate"),
        (["--rate", "10"], "unit"),
        (["--repeat", "0"], "--repeat"),
        (["--seed", "1"], "built-in"),
        (["--rate", "1B/s"], "100kbit"),
        (["--scale", "2", "--duration", "2"], "give one"),
    ],
)
def test_a_wrong_flag_is_refused_before_anything_starts(workload, flags, cause):
    done = cofair("compare", workload, *flags)
    assert done.returncode == 2 and cause in done.stderr and not done.stdout


def test_submit_without_a_testbed_says_how_to_start_one(workload):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        done = cofair("submit", workload, "--api", f"127.0.0.1:{unused.getsockname()[1]}")
    assert done.returncode == 1 and "cofair testbed" in done.stderr
