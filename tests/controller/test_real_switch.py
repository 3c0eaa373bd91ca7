"""The controller as a process, with Open vSwitch. Each scenario runs inside the testbed's namespaces."""

import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest
from real_switch import (
    CONTROLLER,
    assert_table_is_as_computed,
    certificate,
    controller,
    ofctl,
    run_inside,
    transfer,
    write_fabric,
)
from waiting import eventually

from cofair.controller import ApiError, Client
from cofair.experiments.testbed.outside import Testbed
from cofair.topologies.bigswitch import BigSwitch
from cofair.topologies.linux.programs import run
from cofair.topologies.ovs import vsctl
from cofair.topologies.spec import SwitchSpec

pytestmark = pytest.mark.testbed

ROOT = Path(__file__).parents[2]
RYU = ROOT / "scripts" / "ryu"
SPEC = SwitchSpec.uniform(2, 1.25e6, classes=7)
TARGET = "tcp:127.0.0.1:6653"
FOREIGN = "cookie=0x77,priority=5,arp actions=drop"


def coflow(id, size, flows=1):
    return {"id": id, "flows": [{"src": 0, "dst": 1, "size": size}] * flows}


def schedule_real_traffic(switch, client, folder):
    """The smaller coflow goes first, its bytes take its queue, and the counters alone see it end."""
    eventually(lambda: client.health().switch_connected, 20)
    assert client.health().problems == []
    client.register(coflow("big", 60_000_000))
    [flow] = client.register(coflow("small/1", 100_000)).flows
    assert client.schedule().order == ["small/1", "big"]
    assert_table_is_as_computed(client, folder, FOREIGN)
    assert transfer(switch, flow) == 100_000
    assert int(re.search(r"bytes=(\d+)", ofctl("queue-stats", "s1", 4, 1))[1]) > 100_000
    eventually(lambda: client.coflow("small/1").state == "finished")
    assert client.flow_done("small/1", 0).state == "finished"
    assert_table_is_as_computed(client, folder, FOREIGN)


def survive_errors_and_restarts(folder):
    options = "--fabric", write_fabric(SPEC, folder), "--state", folder / "state"
    with BigSwitch(SPEC, controller=TARGET) as switch:
        ofctl("add-flow", "s1", FOREIGN)
        with controller(CONTROLLER, *options) as (process, client):
            schedule_real_traffic(switch, client, folder)

            limit = "--id=@t create Flow_Table flow_limit=8 overflow_policy=refuse"
            vsctl("--", *limit.split(), "--", "set", "Bridge", "s1", "flow_tables:0=@t")
            with pytest.raises(ApiError, match="TABLE_FULL") as refusal:
                client.register(coflow("wide", 1000, flows=5))
            assert refusal.value.status == 502
            client.register(coflow("narrow", 1000))
            before = client.schedule()
            assert before.order == ["narrow", "big"]
            process.kill()

        ofctl("del-flows", "s1", "tcp")
        with controller(CONTROLLER, *options) as (process, client):
            assert client.schedule() == before
            assert_table_is_as_computed(client, folder, FOREIGN)
            run(["ovs-appctl", "bridge/reconnect", "s1"])
            eventually(lambda: not client.health().switch_connected)
            client.withdraw("narrow")
            assert_table_is_as_computed(client, folder, FOREIGN)
            process.terminate()
            assert process.wait(10) == 0


@pytest.mark.untimed
def test_errors_a_kill_and_a_cut_leave_the_table_in_line(tmp_path):
    run_inside(survive_errors_and_restarts, tmp_path)


def wait_for_a_turn(client):
    client.register(coflow("first", 1000))
    [flow] = client.register(coflow("second", 1000)).flows
    assert flow.held
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(client.turns, [flow])
        assert client.flow_done("first", 0).state == "finished"
        assert waiting.result() == [flow]


def drive_with_ryu(folder):
    with BigSwitch(SPEC, controller=TARGET) as switch:
        ofctl("add-flow", "s1", FOREIGN)
        with controller([RYU], "--fabric", write_fabric(SPEC, folder)) as (_, client):
            assert client.health().framework == "ryu"
            # Ryu starts its own listener after our application, whose API may answer first.
            eventually(lambda: client.health().switch_connected, 20)
            listening = run(["ss", "--no-header", "--listening", "--tcp", "--numeric"]).splitlines()
            assert {line.split()[3] for line in listening} == {"127.0.0.1:6653", client.address}, listening
            schedule_real_traffic(switch, client, folder)
            client.register(coflow("later", 1000) | {"start": client.coflow("big").start + 3})
            eventually(lambda: client.coflow("later").installed)
            assert client.set_policy(scheduler="fifo").scheduler == "fifo"
            assert client.schedule().order == ["big", "later"]
            assert_table_is_as_computed(client, folder, FOREIGN)
        with controller([RYU], "--fabric", write_fabric(replace(SPEC, tcp="cubic"), folder)) as (_, client):
            wait_for_a_turn(client)


@pytest.mark.untimed
def test_ryu_manager_runs_the_same_app(tmp_path):
    install = subprocess.run([RYU, "--install"], capture_output=True, text=True)
    if "needs Python 3.10 or 3.11" in install.stderr:
        pytest.skip(install.stderr)
    assert install.returncode == 0, install.stderr
    run_inside(drive_with_ryu, tmp_path)


def connect_over_tls(folder):
    (key, cert), switch, stranger = (certificate(folder, name) for name in ("ours", "switch", "stranger"))
    fabric = write_fabric(SPEC, folder)
    fabric.write_text(fabric.read_text().replace('"ofport": 2}', '"ofport": 9}'))
    options = "--fabric", fabric, "--tls-key", key, "--tls-cert", cert, "--tls-ca", switch[1]
    log = folder / "log"
    with (
        BigSwitch(SwitchSpec.uniform(2, 1.25e6, classes=5)),
        log.open("w") as stream,
        controller(CONTROLLER, *options, log=stream) as (_, client),
    ):
        vsctl("set-ssl", *stranger, cert, "--", "set-controller", "s1", "ssl:127.0.0.1:6653")
        eventually(lambda: "CERTIFICATE_VERIFY_FAILED" in log.read_text())
        assert not client.health().switch_connected
        vsctl("set-ssl", *switch, cert)
        eventually(lambda: client.health().switch_connected, 20)
        client.register(coflow("wide", 1000, flows=3000))
        assert_table_is_as_computed(client, folder)
        problems = client.health().problems
        assert problems == [
            "the switch has no port 9, which the fabric gives for 10.0.0.2",
            "switch port 3 (egress '0') lacks queues 6, 7",
            "switch port 4 (egress '1') lacks queues 6, 7",
        ], problems
        vsctl("del-controller", "s1")
        eventually(lambda: not client.health().switch_connected)


@pytest.mark.untimed
def test_tls_admits_only_a_known_switch_and_what_it_lacks_is_named(tmp_path):
    run_inside(connect_over_tls, tmp_path)


@pytest.mark.parametrize("tcp", ["ideal", "cubic"])
@pytest.mark.untimed
def test_the_example_job_sends_its_own_coflow(tcp):
    with Testbed(SwitchSpec.uniform(4, 2.5e6, tcp=tcp)) as bed, Client(bed.api) as client:
        command = [sys.executable, ROOT / "examples" / "job.py", "--api", bed.api]
        job = subprocess.run(command, capture_output=True, text=True, timeout=60)
        assert job.returncode == 0, job.stderr
        assert float(job.stdout.split()[-1]) > 0.97
        assert [coflow.state for coflow in client.coflows(ended=True)] == ["finished"]
        assert "tcp" not in bed.run(["ovs-ofctl", "dump-flows", "s1"])
