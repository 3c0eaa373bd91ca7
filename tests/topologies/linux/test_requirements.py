"""A machine with and without the kernel's datapath. tests/kernel tries the same on a real module."""

import os

import pytest
from processes import cofair

from cofair.topologies.linux.requirements import check_machine

pytestmark = [pytest.mark.testbed, pytest.mark.untimed]


@pytest.fixture
def genl(tmp_path, monkeypatch):
    def be(script):
        (tmp_path / "genl").write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "genl").chmod(0o755)

    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    return be


@pytest.mark.parametrize(
    ("script", "ok", "words"),
    [
        ("printf 'Name: nlctrl\\nName: ovs_datapath\\n\\tID: 0x1f\\n'", True, "available"),
        ("echo Name: nlctrl", False, "not loaded"),
        ("echo no netlink >&2; exit 1", False, "unknown: no netlink"),
    ],
    ids=["loaded", "missing", "unknown"],
)
def test_the_check_says_whether_it_is_there_and_is_optional_either_way(genl, script, ok, words):
    genl(script)
    [check] = [check for check in check_machine() if check.name == "kernel datapath"]
    assert (check.optional, check.ok) == (True, ok) and words in check.found


@pytest.mark.parametrize("command", ["compare", "testbed"])
def test_asking_for_a_missing_datapath_gives_the_remedy(genl, command):
    genl("echo Name: nlctrl")
    done = cofair(command, "--datapath", "kernel")
    assert done.returncode == 1 and "sudo modprobe openvswitch" in " ".join(done.stderr.split())
    assert "Traceback" not in done.stderr
