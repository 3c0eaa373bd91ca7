"""A user's own rules beside the controller's, on a real Open vSwitch."""

import pytest
from fake_switch import coflow
from real_switch import CONTROLLER, controller, ofctl, run_inside, transfer, write_fabric
from waiting import eventually

from cofair.topologies.bigswitch import BigSwitch
from cofair.topologies.spec import SwitchSpec

SPEC = SwitchSpec.uniform(2, 1.25e6, classes=7)
REMEDY = "give it a priority below 29998, or a narrower match"
HARMLESS = [
    "arp,actions=normal",
    "udp,actions=drop",
    "tcp6,actions=drop",
    "priority=29997,tcp,nw_src=10.0.0.2,actions=drop",
    "table=1,actions=drop",
    "ip,nw_src=192.168.0.0/16,actions=ct(commit,nat(src=10.9.9.9)),learn(table=2,eth_dst=eth_src)",
    "in_port=LOCAL,actions=drop",
    "in_port=1,ip,nw_src=10.0.0.2,actions=drop",
    "tcp,tp_dst=22,actions=drop",
    "tcp,tp_src=22,actions=drop",
    "dl_vlan=7,actions=drop",
]


def hides(priority, cookie):
    rule = f"a rule in table 0 with priority {priority} and cookie {cookie}"
    return f"{rule} takes the packets of flows, so they are not scheduled: {REMEDY}"


def add_rules_of_ones_own(folder):
    fabric = write_fabric(SPEC, folder)
    with BigSwitch(SPEC, controller="tcp:127.0.0.1:6653") as switch:
        for rule in (*HARMLESS, "cookie=1,actions=normal"):
            ofctl("add-flow", "s1", rule)
        with controller(CONTROLLER, "--fabric", fabric) as (_, client):
            eventually(lambda: client.health().switch_connected, 20)
            assert (client.health().status, client.health().problems) == ("degraded", [hides(32768, "0x1")])
            hidden = client.register(coflow("a", (0, 1, 1000)))
            [flow] = hidden.flows
            assert not hidden.installed
            ofctl("del-flows", "s1", "cookie=1/-1")
            eventually(lambda: client.health().status == "ok")
            assert client.register(coflow("b", (0, 0, 1e6))).installed and client.coflow("a").installed

            for cookie, match in enumerate(
                [
                    "ip,nw_dst=10.1.0.2/31",
                    f"tcp,tp_dst={flow.tcp_port}",
                    f"tcp,tp_dst={flow.tcp_port}/0x3fff",
                ],
                2,
            ):
                ofctl("add-flow", "s1", f"cookie={cookie},priority=30000,{match},actions=drop")
                eventually(lambda: client.health().problems == [hides(30000, hex(cookie))])  # noqa: B023
                assert [one.installed for one in client.coflows()] == [False, True]
                ofctl("del-flows", "s1", f"cookie={cookie}/-1")

            ofctl("add-flow", "s1", "cookie=9,tcp,nw_dst=10.1.0.2,ip_dscp=0,actions=output:4")
            eventually(lambda: client.health().status == "ok")
            [problem] = eventually(lambda: transfer(switch, flow) and client.health().problems, 20)
            assert "cookie 0x9 may be taking the packets of a flow that has counted none" in problem
            assert "cofair_table_repairs_total 0.0" in client.metrics()


@pytest.mark.testbed
@pytest.mark.untimed
def test_a_rule_that_hides_ours_is_named_and_no_other(tmp_path):
    run_inside(add_rules_of_ones_own, tmp_path)
