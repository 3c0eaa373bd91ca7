"""What Open vSwitch and Ryu themselves do to a running controller."""

import re
import socket
import subprocess
import time
from pathlib import Path

import pytest
from fake_switch import coflow
from real_switch import (
    CONTROLLER,
    assert_answers_past_stalled_connections,
    assert_table_is_as_computed,
    certificate,
    controller,
    ofctl,
    run_inside,
    write_fabric,
)
from waiting import eventually

from cofair.topologies.bigswitch import BigSwitch
from cofair.topologies.linux.programs import run
from cofair.topologies.ovs import vsctl
from cofair.topologies.spec import SwitchSpec

pytestmark = pytest.mark.testbed

ROOT = Path(__file__).parents[2]
RYU = ROOT / "scripts" / "ryu"
SPEC = SwitchSpec.uniform(2, 1.25e6, classes=7)
TARGET = "tcp:127.0.0.1:6653"


def metric(client, name):
    return float(re.search(rf"^cofair_{name}_total (\S+)", client.metrics(), re.MULTILINE)[1])


def wait_for_problem(client, words):
    eventually(lambda: any(words in problem for problem in client.health().problems))
    assert client.health().status == "degraded"


def meddle(folder):
    fabric = write_fabric(SPEC, folder)
    with BigSwitch(SPEC, controller=TARGET), controller(CONTROLLER, "--fabric", fabric) as (_, client):
        eventually(lambda: client.health().status == "ok", 20)
        client.register(coflow("runs", (0, 1, 9e7)))
        time.sleep(0.6)
        assert metric(client, "table_repairs") == 0
        for repairs, change in enumerate(
            [("mod-flows", "tcp,actions=output:4"), ("mod-flows", "ip,actions=drop"), ("del-flows", "tcp")], 1
        ):
            ofctl(change[0], "s1", change[1])
            eventually(lambda: metric(client, "reconciliations") == 1 + repairs)  # noqa: B023
            eventually(lambda: client.coflow("runs").installed)
            assert_table_is_as_computed(client, folder)
            assert metric(client, "table_repairs") == repairs

        limit = "--id=@t create Flow_Table flow_limit=7 overflow_policy=refuse"
        vsctl("--", *limit.split(), "--", "set", "Bridge", "s1", "flow_tables:0=@t")
        start = time.time() + 0.4
        client.register(
            [coflow("wide", *[(0, 1, 1e3)] * 5, start=start), coflow("fits", (1, 1, 1e6), start=start)]
        )
        eventually(lambda: client.coflow("wide").state == "failed" and client.coflow("fits").installed)
        assert_table_is_as_computed(client, folder)

        eventually(lambda: client.health().status == "ok")
        vsctl("clear", "Port", "s1-rx1", "qos")
        wait_for_problem(client, "switch port 4 (egress '1') lacks queues")
        vsctl("set", "Interface", "s1-tx0", "ofport_request=9")
        wait_for_problem(client, "no port 1, which the fabric gives for 10.0.0.1")
        vsctl("set", "Interface", "s1-tx1", "ofport_request=1")
        wait_for_problem(client, "was 's1-tx0' and is now 's1-tx1'")
        run(["ip", "link", "set", "s1-rx0", "down"])
        wait_for_problem(client, "switch port 3, which the fabric gives for 10.1.0.1, is down")


@pytest.mark.slow
def test_changed_rules_a_full_table_lost_queues_and_moved_ports_are_noticed(tmp_path):
    run_inside(meddle, tmp_path)


def follow_the_recipe(folder):
    recipe = re.search(
        r"```sh switch\n(ovs-vsctl set-fail-mode.*?)```",
        (ROOT / "docs/deploy/controller.md").read_text(),
        re.S,
    )[1]
    with BigSwitch(SPEC), controller(CONTROLLER, "--fabric", write_fabric(SPEC, folder)) as (process, client):
        vsctl("del-fail-mode", "s1")
        subprocess.run(["bash", "-ec", recipe.replace("br0", "s1")], check=True)
        client.register(coflow("runs", (0, 1, 9e7)))
        eventually(lambda: client.coflow("runs").installed, 20)
        rules = set(ofctl("dump-flows", "--no-stats", "s1").splitlines())
        assert len(rules) == 6 and any("arp" in rule for rule in rules)
        process.kill()
        time.sleep(17)  # without the recipe, Open vSwitch gives up on its controller after 15 s
        assert set(ofctl("dump-flows", "--no-stats", "s1").splitlines()) == rules


@pytest.mark.slow
@pytest.mark.untimed
def test_with_the_recipe_of_the_manual_the_rules_outlive_the_controller(tmp_path):
    run_inside(follow_the_recipe, tmp_path)


@pytest.fixture
def ryu():
    install = subprocess.run([RYU, "--install"], capture_output=True, text=True)
    if "needs Python 3.10 or 3.11" in install.stderr:
        pytest.skip(install.stderr)
    assert install.returncode == 0, install.stderr


def reconnect_to_ryu(folder):
    (key, cert), switch, stranger = (certificate(folder, name) for name in ("ours", "switch", "stranger"))
    options = "--fabric", write_fabric(SPEC, folder), "--scheduler", "cofair-refined"
    tls = "--", "--ctl-privkey", key, "--ctl-cert", cert, "--ca-certs", switch[1]
    log = folder / "log"
    with (
        BigSwitch(SPEC),
        log.open("w") as stream,
        controller([RYU], *options, *tls, log=stream) as (_, client),
    ):
        vsctl("set-ssl", *stranger, cert, "--", "set-controller", "s1", "ssl:127.0.0.1:6653")
        eventually(lambda: "CERTIFICATE_VERIFY_FAILED" in log.read_text())
        vsctl("set-ssl", *switch, cert)
        eventually(lambda: client.health().switch_connected, 20)
        run(["ovs-appctl", "bridge/reconnect", "s1"])
        eventually(lambda: metric(client, "reconciliations") == 2, 20)
        client.register([coflow("a", (0, 1, 9e7)), coflow("b", (0, 1, 8e7))])
        eventually(lambda: not client.schedule().searching)
        assert_table_is_as_computed(client, folder)
        assert_answers_past_stalled_connections(client)
        assert metric(client, "table_repairs") == metric(client, "internal_errors") == 0


@pytest.mark.slow
@pytest.mark.untimed
def test_under_ryu_a_switch_reconnects_over_tls(ryu, tmp_path):
    run_inside(reconnect_to_ryu, tmp_path)


def take_ryus_ports(folder):
    def refusal(*arguments):
        done = subprocess.run([RYU, "--ports", "2", *arguments], capture_output=True, text=True, timeout=60)
        assert done.returncode == 2 and "Traceback" not in done.stderr, done
        return done.stderr.splitlines()[-1]

    with socket.create_server(("127.0.0.1", 6653)):
        assert re.search(r"127.0.0.1:6653 .* --ofp-tcp-listen-port", refusal())
    assert re.search(r":8080 .* --wsapi-port", refusal("--", "ryu.app.ofctl_rest"))
    with controller([RYU], "--ports", 2, "--", "--wsapi-host", "127.0.0.1", "ryu.app.ofctl_rest"):
        assert re.search(r"127.0.0.1:6653 .* --ofp-tcp-listen-port", refusal("--api", "127.0.0.1:0"))
        with socket.create_connection(("127.0.0.1", 8080)) as web:
            web.sendall(b"GET /stats/switches HTTP/1.0\r\n\r\n")
            assert web.makefile("rb").read().endswith(b"[]")


@pytest.mark.slow
@pytest.mark.untimed
def test_ryu_names_a_port_that_is_taken_and_its_flag(ryu, tmp_path):
    run_inside(take_ryus_ports, tmp_path)
