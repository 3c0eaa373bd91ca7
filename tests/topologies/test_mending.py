"""Whatever a user changes in the fabric is named, and put back before the next run."""

import pytest

from cofair.experiments import SwitchSpec, Testbed, submit
from cofair.experiments.testbed.agent_client import ask
from cofair.experiments.testbed.messages import Watch
from cofair.scheduler import Coflow, Flow, Workload
from cofair.scheduler.support.errors import RunError

pytestmark = [pytest.mark.testbed, pytest.mark.timeout(120)]

RATE = 1.25e6
TBF = "tbf rate 1mbit burst 5k limit 50k"
U32 = "protocol ip pref 5 u32 match u32 0 0"
LEAF = "tc class change dev in1 parent 1:fff8 classid 1:3 htb rate 8bit burst 1 cburst 15555 quantum 1514"
PARENT = "tc class change dev in0 parent 1:fff9 classid 1:fff8 htb rate 10369863bit ceil 10369863bit"
QUEUES = [
    ("tc qdisc replace dev s1-rx0 root noqueue", "s1-rx0 is not shaped"),
    (f"tc qdisc replace dev in0 root {TBF}", "in0 is not shaped"),
    ("tc qdisc del dev in1 root; tc qdisc add dev in1 root handle 1: pfifo", "in1 is not shaped"),
    ("tc qdisc del dev s1-rx1 clsact; tc qdisc add dev s1-rx1 ingress", "s1-rx1 bypasses"),
    (f"tc qdisc add dev s1-rx0 parent 1:2 {TBF}", "s1-rx0 has a tbf qdisc"),
    (f"tc qdisc add dev s1-tx0 root {TBF}", "s1-tx0 has a tbf qdisc"),
    ("tc qdisc change dev in0 parent 1:1 handle fe00: bfifo limit 3000", "queue 0 of in0"),
    (f"{LEAF} prio 2 ceil 1mbit", "in1 has no strict-priority queue 2"),
    (f"{LEAF} prio 0 ceil 10369863bit", "in1 has no strict-priority queue 2"),
    (f"{PARENT} burst 1m cburst 1m", "in0 is not shaped"),
    ("tc class add dev s1-rx0 parent 1: classid 1:99 htb rate 1gbit quantum 1514", "class 1:99"),
    (f"tc filter add dev in0 parent 1: {U32} flowid 1:1", "in0 has a filter that is not ours"),
    ("tc filter del dev in0 parent 1: pref 60000 handle 1:4:800 u32", "in0 has no filter for queue 4"),
    (
        "tc filter replace dev in0 parent 1: protocol ip pref 60000 handle 1:4:800 u32 ht 1:4: "
        "match u32 0x02cf0400 0xffffff00 at -8 flowid 1:2",
        "in0 has no filter for queue 4",
    ),
    (f"tc filter add block 1 {U32} action mirred egress redirect dev in0", "redirects"),
]
DEVICES_AND_HOSTS = [
    ("ip link set s1-rx0 mtu 600", "s1-rx0 has an MTU of 600"),
    ("ip link set in0 txqueuelen 5", "in0 has a txqueuelen of 5"),
    ("ip link set in1 down", "in1 is down"),
    ("ip link del in0", "in0 is gone"),
    ("ip link set s1-tx0 down", "s1-tx0 is down"),
    ("ip -n tx0 link set tx0-eth0 down", "the link of tx0 changed from 'up' to 'down'"),
    ("ip -n rx0 link set rx0-eth0 mtu 900", "the MTU of rx0"),
    ("ip -n tx0 route change 10.0.0.0/15 via 10.255.255.254 dev tx0-eth0 onlink", "the route of tx0"),
    ("ip -n tx1 address add 10.0.0.9/32 dev tx1-eth0", "the address of tx1"),
    ("ip netns exec tx0 sh -c 'echo 1 > /proc/sys/net/ipv4/tcp_sack'", "the tcp_sack of tx0"),
    ("ip netns exec rx1 sh -c 'echo 4096 4096 4096 > /proc/sys/net/ipv4/tcp_rmem'", "the tcp_rmem of rx1"),
    ("ip netns exec tx0 ethtool -K tx0-eth0 tx on", "the offloads of tx0"),
    (f"tc -n tx0 qdisc add dev tx0-eth0 root {TBF}", "the qdisc of tx0"),
]


@pytest.fixture(scope="module")
def bed():
    with Testbed(SwitchSpec.uniform(2, RATE)) as testbed:
        yield testbed


def mended(bed):
    """What the testbed says that it restores as a run begins."""
    before = len(bed.log())
    with ask(bed.api, Watch()) as watcher:
        watcher.hear()
    return [line for line in bed.log()[before:].splitlines() if line.startswith("Restoring")]


@pytest.mark.parametrize(
    ("change", "words"), QUEUES + [pytest.param(*case, marks=pytest.mark.slow) for case in DEVICES_AND_HOSTS]
)
@pytest.mark.untimed
def test_a_change_is_named_and_undone(bed, change, words):
    bed.run(["sh", "-ec", change])
    [line] = mended(bed)
    assert words in line
    assert mended(bed) == []


def test_a_run_after_many_changes_gives_the_right_slowdowns(bed):
    changes = [QUEUES[0], QUEUES[1], QUEUES[5], *DEVICES_AND_HOSTS]
    bed.run(["sh", "-c", "\n".join(change for change, _ in changes)])
    coflows = [Coflow("big", [Flow(0, 0, 2 * RATE)]), Coflow("small", [Flow(0, 1, RATE / 2)])]
    [run] = submit(Workload.from_coflows(coflows), bed.api, scheduler="cofair").runs
    assert [coflow.slowdown for coflow in run.coflows] == pytest.approx([1.25, 1], abs=0.06)
    assert run.trusted, run.evidence


@pytest.mark.untimed
def test_the_queues_of_paced_flows_are_no_fault(bed):
    submit(Workload.from_coflows([Coflow("paced", [Flow(0, 0, RATE / 4)])]), bed.api, scheduler="varys")
    assert "tbf" in bed.run(["tc", "qdisc", "show", "dev", "in0"])
    assert mended(bed) == []


@pytest.mark.untimed
def test_a_deleted_port_refuses_the_run():
    with Testbed(SwitchSpec.uniform(1, RATE)) as bed:
        bed.run(["ip", "link", "del", "s1-tx0"])
        with pytest.raises(RunError, match=r"s1-tx0 is gone.*start the testbed again"):
            mended(bed)
