"""The blocks marked `serves` or `switch`, run beside a real Open vSwitch in namespaces of their own."""

import os
import signal
import subprocess
from contextlib import suppress

import pytest
from manual import BLOCKS, ROOT, furnish
from real_switch import run_inside
from waiting import eventually

from cofair.controller import ApiUnavailable, Client
from cofair.topologies.linux.programs import run
from cofair.topologies.ovs import open_vswitch, vsctl

pytestmark = [pytest.mark.testbed, pytest.mark.slow]


def has_its_switch(server):
    assert server.poll() is None, "it has ended"
    with suppress(ApiUnavailable), Client() as client:
        return client.health().switch_connected


def follow(folder):
    """Set the switch up as the `switch` blocks say. Each `serves` block must then come to drive it."""
    environment = furnish(folder) | {"HOME": str(folder)}
    environment["PATH"] += f"{os.pathsep}{ROOT / '.venv-ryu/bin'}"
    where = {"cwd": folder, "env": environment}
    with open_vswitch():
        run(["ip", "link", "add", "eth1", "type", "veth", "peer", "name", "peer1"])
        vsctl("add-br", "br0", "--", "set", "Bridge", "br0", "datapath_type=netdev")
        vsctl("add-port", "br0", "eth1")
        for block in BLOCKS:
            if block.mark == "switch":
                subprocess.run(["bash", "-ec", block.text], check=True, timeout=60, **where)
        assert "htb" in run(["tc", "qdisc", "show", "dev", "eth1"])
        vsctl("set", "Controller", "br0", "max_backoff=1000")
        for block in BLOCKS:
            if block.mark == "serves":
                print(block, flush=True)
                argv = ["bash", "-ec", block.text.replace("scripts/", f"{ROOT}/scripts/")]
                with subprocess.Popen(argv, start_new_session=True, **where) as server:
                    try:
                        eventually(lambda server=server: has_its_switch(server), 60)
                    finally:
                        os.killpg(server.pid, signal.SIGKILL)


@pytest.mark.untimed
def test_the_manual_sets_up_a_switch_and_each_controller_drives_it(tmp_path):
    install = subprocess.run([ROOT / "scripts/ryu", "--install"], capture_output=True, text=True)
    if "needs Python 3.10 or 3.11" in install.stderr:
        pytest.skip(install.stderr)
    assert install.returncode == 0, install.stderr
    run_inside(follow, tmp_path)
