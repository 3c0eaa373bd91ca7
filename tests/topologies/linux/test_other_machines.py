"""The testbed and `cofair doctor` with another build of Python, and for a user who is refused namespaces."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from processes import cofair

from cofair.experiments import SwitchSpec, Testbed, submit
from cofair.scheduler import Coflow, Flow, Workload
from cofair.scheduler.support.errors import RunError
from cofair.topologies import ovs
from cofair.topologies.linux import privileges
from cofair.topologies.linux.requirements import require_machine

pytestmark = [pytest.mark.testbed, pytest.mark.untimed]

# What conda-forge's Python 3.11 lacks of the system's interface, since it is built for old systems.
AS_CONDAS = """
import fcntl, mmap, os, re, select, signal, socket
LACKS = "pidfd|PIDFD|memfd|MFD_|RWF_|copy_file_range|SEAL|EPOLLEXCLUSIVE|MADV_FREE|NOTSENT|INCOMING_CPU|MPTCP"
for module in fcntl, mmap, os, select, signal, socket:
    for name in filter(re.compile(LACKS).search, dir(module)):
        delattr(module, name)
os.__all__ = [name for name in os.__all__ if hasattr(os, name)]
"""


@pytest.fixture
def program(tmp_path, monkeypatch):
    def put_first(name, script):
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)

    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    return put_first


@pytest.fixture
def every_python_starts_with(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    return (tmp_path / "sitecustomize.py").write_text


def test_a_python_that_was_built_for_old_systems_runs_the_whole_testbed(every_python_starts_with):
    every_python_starts_with(AS_CONDAS)
    with Testbed(SwitchSpec.uniform(1, 1.25e6)) as bed:
        assert bed.run([sys.executable, "-c", "import os; print(hasattr(os, 'pidfd_open'))"]) == "False\n"
        [run] = submit(Workload.from_coflows([Coflow("a", [Flow(0, 0, 5e4)])]), bed.api).runs
        sockets = bed.run(["ss", "--packet", "--memory", "--processes"])
    assert run.coflows[0].cct > 0
    buffers = list(map(int, re.findall(r"(?s)ovs-vswitchd.*?,rb(\d+)", sockets)))
    allowed = int(Path("/proc/sys/net/core/rmem_max").read_text()) if os.geteuid() else 2**31
    assert buffers.count(2 * min(ovs.RECEIVE_BUFFER_BYTES, allowed)) >= len(bed.spec.hosts)


def doctors_lack():
    done = cofair("doctor", "--json")
    said = json.loads(done.stdout)
    [lack] = [check for check in said["checks"] if not (check["ok"] or check["optional"])]
    assert (done.returncode, said["ready"]) == (1, False)
    return lack["found"], lack["remedy"]


def test_doctor_finds_a_python_that_cannot_start_the_testbed(every_python_starts_with):
    every_python_starts_with("import sys; sys.modules['mininet'] = None")
    found, remedy = doctors_lack()
    assert "No module named 'mininet" in found and remedy.endswith("-m pip install mininet")


def test_doctor_finds_a_testbed_that_starts_and_carries_no_flow(program):
    program("iperf", '[ "$1" = --version ] && echo iperf version 2.1.8 || { echo broken build >&2; exit 1; }')
    found, remedy = doctors_lack()
    assert "iperf" in found and "broken build" in found and "install your system's own build" in remedy


@pytest.fixture
def refusal(program, tmp_path, monkeypatch):
    """What a user is told on a machine with this setting, where `unshare` fails as on Ubuntu 24.04."""

    def of(user, setting, value):
        program(
            "unshare", "echo 'unshare: write failed /proc/self/uid_map: Operation not permitted' >&2; exit 1"
        )
        path = tmp_path / setting.replace(".", "/")
        path.parent.mkdir()
        path.write_text(f"{value}\n")
        monkeypatch.setattr(privileges, "SYSCTL", tmp_path)
        monkeypatch.setattr(os, "geteuid", lambda: user)
        with pytest.raises(RunError) as refused:
            require_machine()
        return str(refused.value)

    return of


APPARMOR = "kernel.apparmor_restrict_unprivileged_userns"


@pytest.mark.parametrize(
    ("user", "setting", "value", "said", "unsaid"),
    [
        (1000, APPARMOR, 1, f"AppArmor.*uid_map.*sudo env.*sysctl {APPARMOR}=0", "docker"),
        (1000, "user.max_user_namespaces", 0, "switched off.*max_user_namespaces=1000", "AppArmor"),
        (1000, APPARMOR, 0, "uid_map.*sudo env.*--privileged", "AppArmor"),
        (0, APPARMOR, 1, "uid_map.*--privileged", "AppArmor|sudo"),
    ],
)
def test_refused_namespaces_have_their_cause_and_only_its_remedy(refusal, user, setting, value, said, unsaid):
    message = refusal(user, setting, value)
    assert re.search(said, message) and not re.search(unsaid, message)


def test_the_remedy_keeps_what_sudo_drops(refusal, program, monkeypatch):
    program("sudo", 'exec env -i PATH=/usr/sbin:/usr/bin:/sbin:/bin HOME=/root "$@"')
    program("cofair", "python3")
    program("python3", 'echo "my own, with $SPARK_HOME"')
    monkeypatch.setenv("SPARK_HOME", "/a spark")
    remedy = re.search(r"put `(.*?)` before", refusal(1000, APPARMOR, 1))[1]

    def typed(line):
        return subprocess.run(
            line, shell=True, capture_output=True, text=True, stdin=subprocess.DEVNULL
        ).stdout

    assert (typed("sudo cofair"), typed(f"{remedy} cofair")) == ("", "my own, with /a spark\n")
