"""Two bridges of a real Open vSwitch that are pointed at one controller."""

import pytest
from fake_switch import coflow
from real_switch import CONTROLLER, controller, ofctl, run_inside
from waiting import eventually

from cofair.topologies.ovs import open_vswitch, vsctl


def add_bridge(name, dpid):
    settings = "datapath_type=netdev", "fail_mode=secure", f"other_config:datapath-id={dpid:016x}"
    vsctl("add-br", name, "--", "set", "Bridge", name, *settings)


def connect(name):
    record = "--id=@c", "create", "Controller", 'target="tcp:127.0.0.1:6653"', "max_backoff=1000"
    vsctl("--", *record, "connection_mode=out-of-band", "--", "set", "Bridge", name, "controller=@c")


def has_rules(name):
    return "cookie=0xc0fa" in ofctl("dump-flows", name)


def wait_until_only_br1_is_there(client):
    ignored = "ignoring switch 0x2: this controller drives switch 0x1. To change that, set dpid"
    expected = ["no switch is connected", f"{ignored} in the fabric file"]
    eventually(lambda: client.health().problems == expected, 20)
    assert not has_rules("br1")


def drive_one_of_two(folder):
    options = "--ports", 2, "--state", folder / "state"
    with open_vswitch("userspace"):
        add_bridge("br0", 1)
        add_bridge("br1", 2)
        with controller(CONTROLLER, *options) as (_, client):
            connect("br0")
            eventually(lambda: client.health().switch_connected, 20)
            client.register(coflow("runs", (0, 1, 9e7)))
            vsctl("del-controller", "br0")
            connect("br1")
            wait_until_only_br1_is_there(client)
            connect("br0")
            eventually(lambda: client.coflow("runs").installed, 20)
            assert (has_rules("br0"), has_rules("br1")) == (True, False)
            vsctl("del-controller", "br0")

        with controller(CONTROLLER, *options) as (_, client):
            wait_until_only_br1_is_there(client)
            vsctl("del-br", "br0")
            add_bridge("br0", 3)
            connect("br0")
            eventually(lambda: client.coflow("runs").installed, 20)
            assert (has_rules("br0"), has_rules("br1")) == (True, False)
            client.withdraw("runs")
            vsctl("del-controller", "br0")

        with controller(CONTROLLER, *options) as (_, client):
            eventually(lambda: has_rules("br1"), 20)


@pytest.mark.testbed
@pytest.mark.untimed
def test_a_second_bridge_never_takes_the_place_of_the_first(tmp_path):
    run_inside(drive_one_of_two, tmp_path)
