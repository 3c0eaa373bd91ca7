"""Stock TCP on finite queues: its losses are a result, and the emulator's are a fault."""

import json
import sys

import numpy as np
import pytest
from jobs import RATE, SWITCH, failures, job, jobs, misdirect, pause, run_links_at, run_with, shell
from processes import cofair

from cofair.experiments import SwitchSpec, Testbed, compare, submit
from cofair.experiments.measured.checks.backlog import shortfall
from cofair.experiments.testbed.packets.wiretap import Trace
from cofair.scheduler import Coflow, Flow, InputError

pytestmark = pytest.mark.timeout(280)

SPEC = SwitchSpec.uniform(4, RATE, tcp="cubic", classes=7)
# The second is starved for three seconds, which is long enough for TCP to back off.
STARVED = jobs(
    Coflow("first", [Flow(n, 0, 0.75 * RATE) for n in range(4)]),
    Coflow("second", [Flow(n, 0, 0.25 * RATE) for n in range(4)]),
)


@pytest.fixture(scope="module")
def bed():
    with Testbed(SPEC) as testbed:
        yield testbed


@pytest.mark.testbed
def test_the_remedies_remove_the_losses_and_both_runs_are_trusted(bed):
    [bare] = submit(STARVED, bed.api, scheduler="fifo", remedies="none", attempts=2).runs
    [helped] = submit(STARVED, bed.api, scheduler="fifo", attempts=2).runs
    assert failures(bare) == failures(helped) == {}
    assert (bare.transport.remedies, helped.transport.remedies) == ([], ["turns", "windows"])
    assert min(bare.transport.drops, bare.transport.retransmissions, bare.transport.timeouts) > 0
    assert helped.transport.drops == 0 and helped.transport.timeouts < bare.transport.timeouts
    assert helped.summary.max_error < 0.05


@pytest.mark.testbed
@pytest.mark.parametrize("tcp", ["reno", "bbr"])
@pytest.mark.untimed
def test_flows_use_the_named_congestion_control_with_the_kernels_settings(tcp):
    seen = []
    with Testbed(SwitchSpec.uniform(1, RATE, tcp=tcp, buffer=50)) as bed:
        run = run_with(
            bed, jobs(job("a", 0, 0, 4)), lambda bed: seen.append(bed.run(["ss", "-tio"], node="tx0"))
        )
        queues = json.loads(bed.run(["tc", "-json", "qdisc", "show", "dev", "s1-rx0"]))
    assert {tcp, "sack", "ts"} <= set(seen[0].split())
    assert {queue["options"]["limit"] for queue in queues if queue["kind"] == "pfifo"} == {50}
    assert (run.transport.tcp, run.transport.buffer) == (tcp, 50)


@pytest.mark.alone
@pytest.mark.slow
def test_plain_tcp_shows_incast_and_a_scheduled_job_avoids_it():
    incast = jobs(Coflow("incast", [Flow(n, 0, 60_000) for n in range(30)]))
    with Testbed(SwitchSpec.uniform(30, RATE, tcp="cubic", buffer=12, classes=7)) as bed:
        *shared, scheduled = (
            submit(incast, bed.api, scheduler=name, attempts=2).runs[0] for name in [*["fair"] * 5, "cofair"]
        )
    # Timeouts cost time only if they leave the link idle, and in some runs by chance none does.
    plain = sorted(shared, key=lambda run: run.coflows[0].slowdown)[2]
    assert failures(plain) == {}
    assert plain.transport.drops > 100 and plain.transport.timeouts > 10
    assert plain.coflows[0].slowdown > 1.1 > scheduled.coflows[0].slowdown


SHAPE_FOR_A_WHILE = """
tc qdisc add dev tx0-eth0 root tbf rate 3mbit burst 3000 limit 100000
sleep 0.5
tc qdisc del dev tx0-eth0 root
"""
LOSE_ACKS_FOR_A_WHILE = """
ovs-ofctl add-flow s1 ip,nw_dst=10.0.0.1,actions=drop
sleep 0.6
ovs-ofctl --strict del-flows s1 ip,nw_dst=10.0.0.1
"""
FLOOD = """
import socket
with socket.socket(type=socket.SOCK_DGRAM) as out:
    for _ in range(120_000):
        out.sendto(bytes(1400), ("10.1.0.4", 9))
"""


def overflow_the_switchs_socket(bed):
    shell(f"kill -STOP {SWITCH}")(bed)
    try:
        bed.run([sys.executable, "-c", FLOOD], node="tx3")
    finally:
        shell(f"kill -CONT {SWITCH}")(bed)


@pytest.mark.testbed
@pytest.mark.slow
@pytest.mark.parametrize(
    ("disturbance", "check", "words"),
    [
        (pause(SWITCH, 0.8), "idle time on backlogged links", "fell behind"),
        (run_links_at(SPEC, 0.5), "idle time on backlogged links", "fell behind"),
        (misdirect(7), "wait behind a worse class, worst coflow", "'a'"),
        (shell(SHAPE_FOR_A_WHILE, "tx0"), "altered queues", "of tx0 was changed"),
        (shell(LOSE_ACKS_FOR_A_WHILE), "idle time, worst coflow", "idle links"),
        (overflow_the_switchs_socket, "drops outside the queues", "the emulator dropped"),
    ],
    ids=[
        "a switch that pauses",
        "slow links",
        "a filter that comes and goes",
        "a shaper on a host",
        "a rule that drops ACKs",
        "a switch that loses packets",
    ],
)
def test_the_emulators_faults_are_still_caught(bed, disturbance, check, words):
    run = run_with(bed, jobs(job("a", 0, 0, 1.5), job("b", 0, 1, 0.75)), disturbance, remedies="none")
    assert words in failures(run).get(check, ""), failures(run)


def test_a_congestion_control_that_the_kernel_lacks_is_refused():
    for command in ("compare", "testbed"):
        done = cofair(command, "--tcp", "nosuch")
        assert done.returncode == 2 and "'nosuch'" in done.stderr and "reno" in done.stderr
    with pytest.raises(InputError, match="turns"):
        compare(STARVED, tcp="reno", remedies="some")


def test_a_link_loses_time_only_while_packets_wait_for_it():
    def lost(came, left, buffer=10):
        came, left = np.array([came, left], dtype=float)
        return shortfall(came, left, np.full(4, buffer), left / 2, 1, 0).tolist()  # two packets a tick

    assert lost([2, 0, 0, 2], [2, 0, 0, 2]) == [0, 0, 0, 0]  # its sender sleeps
    assert lost([3, 0, 0, 0], [2, 0, 0, 1]) == [0, 1, 1, 0]  # one packet is enough
    assert lost([6, 1, 1, 1], [1, 1, 1, 1]) == [0, 0.5, 0.5, 0.5]  # TCP follows a link at half its rate
    assert lost([9, 0, 0, 0], [2, 2, 0, 0], buffer=4) == [0, 0, 0, 0]  # the queue dropped the rest


@pytest.mark.parametrize("seed", range(20))
def test_a_flow_ends_with_the_segment_that_fills_its_last_hole(seed):
    rng = np.random.default_rng(seed)
    trace, seen = Trace(0, 100, lambda: None), set()
    while len(seen) < 100:
        first = max(int(rng.integers(-10, 100)), 0)
        length = min(int(rng.integers(30)), 100 - first)
        seen |= set(range(first, first + length))
        assert trace.completes(first - 2**32 * int(rng.integers(2)), length) == (len(seen) == 100)
