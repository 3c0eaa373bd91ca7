"""A change during a run is named even if it is undone, and what the testbed does by itself is no change."""

import sys
from contextlib import ExitStack, contextmanager

import pytest

from cofair.controller import Client
from cofair.experiments import SwitchSpec, Testbed, submit
from cofair.experiments.testbed.agent_client import ask
from cofair.experiments.testbed.messages import Observations, Pods, Watch
from cofair.scheduler import Coflow, Flow, Workload
from cofair.scheduler.support.errors import RunError

pytestmark = [pytest.mark.testbed, pytest.mark.untimed, pytest.mark.timeout(120)]

SPEC = SwitchSpec.uniform(2, 1.25e6, duplex=True, tcp="cubic", classes=7, buffer=20)
LEAF = "tc qdisc change dev s1-h1 parent 1:3 handle fe02: pfifo limit"
LONGER_QUEUE = f"{LEAF} 5000; {LEAF} 20"
PACED_CLASS = "class replace dev in0 parent 1:fffe classid 1:200 htb rate 8bit ceil 1mbit quantum 1514"
BUCKET = "qdisc replace dev in0 parent 1:200 handle 200: tbf rate 1mbit burst 2k limit"
RATE_OF_CLASS = """
old=$(tc class show dev in1 classid 1:fffe | sed -E 's/.* (rate .*)/\\1/')
tc class change dev in1 classid 1:fffe htb rate 1gbit quantum 1514
tc class change dev in1 classid 1:fffe htb $old quantum 1514
"""
# More packets than the queue for unnamed traffic holds.
FLOOD = (
    "import socket; s = socket.socket(type=2); [s.sendto(bytes(1400), ('10.0.1.1', 9)) for _ in range(900)]"
)


def passing_filter(place, preference, then="flowid 1:2"):
    where = f"{place} protocol ip pref {preference}"
    return f"tc filter add {where} u32 match u32 0 0 {then}; tc filter del {where}"


@pytest.fixture(scope="module")
def bed():
    with Testbed(SPEC) as testbed:
        yield testbed


@contextmanager
def pods(bed):
    """Yields the name of the first."""
    with ask(bed.api, Pods(hosts=[0, 1])) as agent:
        yield f"j{int(agent.hear())}h0"
        agent.say("")
        agent.hear()


def observe(bed, action, *, audit=False):
    with ask(bed.api, Watch(audit=audit)) as watcher:
        watcher.hear()
        bed.run(["sh", "-ec", action]) if isinstance(action, str) else action()
        watcher.say("")
        return Observations.model_validate_json(watcher.hear())


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (LONGER_QUEUE, "a qdisc of s1-h1 was changed"),
        (RATE_OF_CLASS, "a class of in1 was changed"),
        (passing_filter("dev in0 parent 1:", 3), "a filter of in0 was changed"),
        (passing_filter("dev in0 parent 1:", 300), "a filter of in0 was changed"),
        (passing_filter("block 1", 3), "the redirects to the ingress queues were changed"),
        (f"tc {PACED_CLASS}; tc {BUCKET} 9m; tc {BUCKET} {20 * 1514}", "a qdisc of in0 was changed"),
        (
            "ip -n h1 link set h1-eth0 mtu 900; ip -n h1 link set h1-eth0 mtu 1500",
            "the link, address, route or qdisc of h1 was changed",
        ),
    ],
    ids=[
        "buffer",
        "rate",
        "filter",
        "filter among the pacer's",
        "redirect",
        "paced buffer",
        "host",
    ],
)
def test_a_change_that_is_put_back_is_named(bed, change, fault):
    assert observe(bed, change).queue_fault == fault


def test_a_device_is_named_ahead_of_the_queues_that_open_vswitch_then_resets(bed):
    change = "ip link set in1 txqueuelen 5; ip link set in1 txqueuelen 32767"
    caught_up = "ovs-vsctl set Open_vSwitch . external_ids:seen=yes"
    assert observe(bed, f"{change}; {caught_up}").queue_fault.startswith("the device in1 was changed")


def test_a_pod_that_is_changed_is_named_even_after_its_job_has_ended(bed):
    with ExitStack() as job:
        pod = job.enter_context(pods(bed))
        queue = "dev eth0 root pfifo"

        def change_and_end():
            bed.run(["sh", "-ec", f"tc -n {pod} qdisc add {queue}; tc -n {pod} qdisc del {queue}; sleep 1"])
            job.close()

        assert (
            observe(bed, change_and_end).queue_fault
            == f"the link, address, route or qdisc of {pod} was changed"
        )


def test_jobs_that_come_and_go_and_a_user_who_only_looks_change_nothing(bed):
    def go_on():
        earlier.close()
        with pods(bed):
            bed.run(["sh", "-ec", "ovs-ofctl queue-stats s1 1 2; ovs-appctl qos/show s1-h0; tc -s qdisc"])

    with ExitStack() as earlier:
        earlier.enter_context(pods(bed))
        seen = observe(bed, go_on)
    assert (seen.queue_fault, seen.queue_drops, seen.retransmissions, seen.timeouts) == (None, 0, 0, 0)
    assert (seen.cpu_busy, seen.cpu_steal) == (None, None)


def test_the_pacer_changes_nothing(bed):
    coflows = [Coflow(f"c{n}", [Flow(0, 1, 5e4), Flow(1, 0, 2e4)]) for n in range(3)]
    try:
        seen = observe(bed, lambda: submit(Workload.from_coflows(coflows), bed.api, scheduler="varys"))
    finally:
        with Client(bed.api) as client:
            client.set_policy(scheduler="cofair")
    assert "tbf" in bed.run(["tc", "qdisc", "show", "dev", "in1"])
    assert seen.queue_fault is None and 0 < seen.cpu_busy <= 1


@pytest.mark.parametrize(("then", "fault"), [("", None), (LONGER_QUEUE, "a qdisc of s1-h1 was changed")])
def test_more_pacing_than_can_be_heard_is_no_fault_and_hides_none(bed, then, fault):
    script = f"""
    agent=$(cut -d " " -f 4 /proc/$(cat /run/openvswitch/ovs-vswitchd.pid)/stat)
    trap 'kill -CONT $agent' EXIT; kill -STOP $agent
    tc {PACED_CLASS}; yes '{BUCKET} {20 * 1514}' | head -n 25000 | tc -batch -
    awk '$2 == 0 && $4 == "00000008" && $9 > 0 {{ lost = 1 }} END {{ exit !lost }}' /proc/net/netlink
    {then}
    """
    assert observe(bed, script).queue_fault == fault


def test_a_removed_tree_leaves_its_drops_and_bytes_unknown(bed):
    flooded = observe(bed, lambda: bed.run([sys.executable, "-S", "-c", FLOOD], node="h0"))
    assert flooded.queue_drops + flooded.other_drops > 0
    seen = observe(bed, "tc qdisc del dev in0 root", audit=True)
    assert (seen.queue_drops, seen.audit) == (None, None) and "were reset" in seen.why_no_audit
    # One of the same name, which has dropped no less than the first had.
    seen = observe(bed, "tc qdisc del dev in0 root; tc qdisc add dev in0 root handle 1: htb")
    assert (seen.queue_drops, seen.retransmissions) == (None, 0) and "in0" in seen.queue_fault


def test_a_removed_device_ends_the_watch_with_its_name(bed):
    with pytest.raises(RunError, match="device in1 was removed during the run"):
        observe(bed, "ip link del in1")
