"""How flows end: each on its own time, or with a failure that names the cause."""

import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from processes import started
from real_switch import run_inside
from waiting import eventually

from cofair.controller import Client
from cofair.experiments import SwitchSpec, Testbed
from cofair.experiments.testbed.agent_client import ask
from cofair.experiments.testbed.messages import Event, Shuffle, Transfer
from cofair.scheduler.support.errors import RunError

pytestmark = [pytest.mark.testbed, pytest.mark.timeout(120)]

RATE = 1_250_000
SPEC = SwitchSpec.uniform(3, RATE)


@pytest.fixture(scope="module")
def bed():
    with Testbed(SPEC) as testbed:
        yield testbed


def shuffle(bed, *flows, start=None):
    """Send (src, dst, TCP port, size) with no rules of the controller's. Gives seconds from start to end."""
    transfers = [Transfer(src=src, dst=dst, tcp_port=port, size=size) for src, dst, port, size in flows]
    start, seconds = start or time.time() + 0.5, {}
    with ask(bed.api, Shuffle(start=start, transfers=transfers)) as agent:
        while len(seconds) < len(flows):
            event = Event.model_validate_json(agent.hear())
            if event.kind == "reported":
                seconds[event.transfer] = event.ended - start
    return [seconds[index] for index in range(len(flows))]


def one_last_segment_is_missed(folder):
    from cofair.experiments.testbed.packets.wiretap import Wiretap
    from cofair.experiments.testbed.shuffle import RunningShuffle
    from cofair.topologies.bigswitch import BigSwitch
    from cofair.topologies.linux.programs import run

    class BlindToOnePort(dict):
        def get(self, port):
            return None if port == 6000 else super().get(port)

    sizes, heard = [RATE // 2, 3 * RATE // 4], {}
    transfers = [Transfer(src=k, dst=k, tcp_port=6000 + k, size=size) for k, size in enumerate(sizes)]
    job, other_end = socket.socketpair()
    with BigSwitch(SPEC) as switch, job, other_end:
        for port in SPEC.layout()["ports"]:
            for host in (port["sender"], port["receiver"]):
                run(["ovs-ofctl", "add-flow", "s1", f"ip,nw_dst={host['ip']},actions={host['ofport']}"])
        tap = Wiretap(SPEC)
        tap.traces = BlindToOnePort()
        start = time.time() + 0.5

        def hear(event):
            heard[event.kind, event.transfer] = event, time.time() - start

        RunningShuffle(switch, tap, Shuffle(start=start, transfers=transfers), hear).run(job)
    (missed, _), (seen, when) = heard["reported", 0], heard["reported", 1]
    assert (missed.timed_by_report, seen.timed_by_report) == (True, False), heard
    assert (missed.last_segment, seen.last_segment) == (None, seen.ended)
    assert [missed.received, seen.received] == sizes
    assert missed.ended - start == pytest.approx(0.5, abs=0.1), heard
    assert seen.ended - start == pytest.approx(0.75, abs=0.04), heard
    assert heard["arrived", 0][1] < 0.75 and when < 1.2, heard


def test_a_missed_last_segment_touches_no_other_flow(tmp_path):
    run_inside(one_last_segment_is_missed, tmp_path)


@pytest.mark.untimed
def test_a_receiver_that_counts_other_bytes_fails_the_run(bed, tmp_path):
    (tmp_path / "long.csv").write_text("coflow,src,dst,size\nlong,0,0,20MB\n")
    with started("submit", tmp_path / "long.csv", "--api", bed.api) as job, Client(bed.api) as client:
        eventually(lambda: any(coflow.sent > 1e4 for coflow in client.coflows()), 30)
        [flow] = client.coflow("long").flows
        stray = f"import socket; socket.create_connection(('10.1.0.1', {flow.tcp_port})).send(bytes(1000))"
        bed.run([sys.executable, "-c", stray], node="tx1")
        _, said = job.communicate(timeout=20)
    assert job.returncode == 1
    assert "rx0 counted 1000 of 20000000 bytes" in " ".join(said.split()) and "another program" in said


@pytest.mark.untimed
def test_a_sender_without_a_route_says_whom_it_could_not_reach(bed):
    bed.run(["ip", "route", "flush", "table", "main"], node="tx2")
    with pytest.raises(
        RunError, match=r"tx2 could not reach rx1 \(Network is unreachable\): the route of tx2"
    ):
        shuffle(bed, (2, 1, 6100, 1000))


@pytest.mark.untimed
def test_a_port_that_is_taken_is_named(bed):
    holder = (
        "import os, socket, time; s = socket.create_server(('', 6200)); print(flush=True); time.sleep(30)"
    )
    with started("exec", "--api", bed.api, "rx2", sys.executable, "-c", holder) as process:
        process.stdout.readline()
        with pytest.raises(RunError, match=r"rx2 could not listen for it \(Address already in use\)"):
            shuffle(bed, (0, 2, 6200, 10**7))


@pytest.mark.slow
@pytest.mark.untimed
def test_starved_flows_wait_for_their_turn(bed):
    """One starves as it connects, for longer than iperf listens by itself, and one as it sends.

    Kernels from 6.15 can cap the timeout at 1 s. Their stock patience of 15 minutes then lasts 15 s.
    """
    bed.run(["sh", "-c", "echo 1000 > /proc/sys/net/ipv4/tcp_rto_max_ms || true"], node="tx0")
    for port in (6301, 6302):
        mark = f"mod_dl_src:02:cf:00:{port - 6300:02x}:00:00"
        bed.run(["ovs-ofctl", "add-flow", "s1", f"priority=40000,tcp,tp_dst={port},actions={mark},output:4"])
    start = time.time() + 4
    with ThreadPoolExecutor() as pool:
        running = pool.submit(shuffle, bed, (1, 0, 6300, 22 * RATE), (0, 0, 6301, RATE // 2), start=start)
        time.sleep(start + 1 - time.time())
        [connecting] = shuffle(bed, (0, 0, 6302, RATE // 2), start=start + 1.5)
        first, sending = running.result()
    assert first == pytest.approx(22, rel=0.02)
    assert 22 < sending < 26 and 22 < 1.5 + connecting < 26
