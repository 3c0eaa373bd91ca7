"""The verdict on real traffic: an undisturbed run is trusted, and each check has something that fails it."""

import json
import os
import subprocess
import sys
import time
from dataclasses import replace

import pytest
from jobs import (
    CONTROLLER,
    RATE,
    SWITCH,
    failures,
    job,
    jobs,
    misdirect,
    pause,
    run_links_at,
    run_with,
    shell,
)
from processes import COFAIR
from waiting import eventually

from cofair.controller import Client
from cofair.experiments import SwitchSpec, Testbed, submit
from cofair.scheduler import Coflow, Fabric, Flow, RunError

pytestmark = [pytest.mark.testbed, pytest.mark.timeout(280)]

SPEC = SwitchSpec.uniform(4, RATE)
ONE = jobs(job("a", 0, 0, 1.5))
TWO = jobs(job("a", 0, 0, 1.5), job("b", 0, 1, 0.75))
LATER = jobs(job("a", 0, 0, 2), job("b", 1, 1, 0.8, release=1.5))
OWN_RULE = "bytes that missed their rule, worst coflow"


@pytest.fixture(scope="module")
def bed():
    with Testbed(SPEC) as testbed:
        yield testbed


def await_registration(bed, name):
    with Client(bed.api) as client:
        return eventually(lambda: next((c for c in client.coflows() if c.id == name), None))


def stop_the_controller_at_an_arrival(bed):
    pause(CONTROLLER, await_registration(bed, "b").start - time.time() + 0.3)(bed)


def hold_a_sender(bed):
    start = await_registration(bed, "b").start
    find = ["sh", "-c", "grep -lE '^iperf.--client.10[.]1[.]0[.]2' -a /proc/[0-9]*/cmdline || true"]
    pid = eventually(lambda: bed.run(find)).split("/")[2]
    pause(pid, start - time.time() + 0.4)(bed)


def crowd_out_the_switch(bed):
    loops = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in os.sched_getaffinity(0)]
    try:
        for core, loop in zip(os.sched_getaffinity(0), loops, strict=True):
            os.sched_setaffinity(loop.pid, {core})
        policy = bed.run(["sh", "-c", f"chrt -p {SWITCH}"])
        shell(f"chrt --idle -p 0 {SWITCH}; sleep 3.5")(bed)
    finally:
        for loop in loops:
            loop.kill()
            loop.wait()
    shell(f"chrt {'-R --fifo' if 'FIFO' in policy else '--other'} -p {policy.split()[-1]} {SWITCH}")(bed)


def drop_some(bed):
    shell("tc qdisc replace dev s1-rx3 parent 1:1 pfifo limit 0")(bed)
    shell("ping -c 2 -i 0.05 -W 0.1 10.1.0.4 || true", "tx3")(bed)


def change_the_policy_and_back(bed):
    with Client(bed.api) as client:
        for scheduler in ("sincronia", "fifo"):
            client.set_policy(scheduler=scheduler)


def pace_by_hand(bed):
    for device, rate in (("in2", "10mbit"), ("in3", "1mbit")):
        shell(f"tc class change dev {device} parent 1:fffe classid 1:100 htb rate 8bit ceil {rate}")(bed)
    time.sleep(0.8)
    shell("tc class change dev in3 parent 1:fffe classid 1:100 htb rate 8bit ceil 5mbit")(bed)


# DRF gives each half a link, although the last two have theirs to themselves.
HALF_IDLE = jobs(job("a", 0, 0, 1), job("b", 0, 1, 1), job("c", 2, 2, 1), job("d", 3, 3, 0.8))
STOCK_TCP = "ip route change 10.0.0.0/15 via 10.255.255.254 dev tx1-eth0 onlink; ip tcp_metrics flush all"
STARVED = Coflow("starved", [Flow(1, 0, 3000)] * 20, release=1.2)

# Each has a workload, what is done to it, and the checks that must fail, with a part of their cause.
DISTURBANCES = {
    "a filter that comes and goes": (
        TWO,
        misdirect(55),
        {
            "bytes outside their queues, worst link": "ingress 0",
            "wait behind a worse class, worst coflow": "'a'",
        },
    ),
    "links at twice their rate for a while": (
        jobs(job("a", 0, 0, 3)),
        run_links_at(SPEC, 2),
        {
            "faster than isolation, worst coflow": "'a'",
            "below the bound on slowdown": "no schedule beats",
            "above the link rate, worst link": "faster than its rate",
        },
    ),
    "traffic by hand": (
        ONE,
        shell("ping -c 100 -i 0.005 -s 1400 10.1.0.2", "tx0"),
        {"unscheduled traffic, worst coflow": "no job registered"},
    ),
    "a rule is deleted": (
        ONE,
        shell("ovs-ofctl del-flows s1 tcp"),
        {"altered rules": "deleted or changed"},
    ),
    "a policy that changes and changes back": (
        ONE,
        change_the_policy_and_back,
        {"changes of policy": "not one scheduler's"},
    ),
    "a controller that pauses": (
        LATER,
        stop_the_controller_at_an_arrival,
        {"rule latency over median CCT": "new rules took", OWN_RULE: "'b'"},
    ),
    "a switch that pauses": (
        ONE,
        pause(SWITCH, 0.6),
        {
            "idle time on backlogged links": "fell behind",
            "idle time, worst coflow": "'a'",
            "switch slower than a window": "too slow",
            "switch slow, worst coflow": "'a'",
        },
    ),
    "busy cores": (
        jobs(job("a", 0, 0, 3)),
        crowd_out_the_switch,
        {"CPU in use": "busy", "switch waiting for a core": "ovs-vswitchd"},
    ),
    "a sender that starts late": (
        LATER,
        hold_a_sender,
        {"start skew, worst coflow": "'b'", "stalled sender, worst coflow": "'b'"},
    ),
    "a coflow of one packet": (
        jobs(job("a", 0, 0, 0.5), job("tiny", 1, 1, 0.001)),
        lambda bed: None,
        {"resolution, worst coflow": "'tiny'"},
    ),
    "rates that are changed by hand": (
        HALF_IDLE,
        pace_by_hand,
        {
            "ahead of the rates, worst coflow": "'c'",
            "behind the rates, worst coflow": "'d'",
            "idle time on backlogged links": "fell behind",
            "idle time, worst coflow": "'d'",
        },
    ),
    "a queue with no room": (ONE, drop_some, {"drops": "dropped"}),
    "a queue is removed": (ONE, shell("tc qdisc del dev in1 root"), {"altered queues": "in1"}),
    "a host with the kernel's own window and timeout": (
        jobs(job("a", 0, 0, 2.5), STARVED, job("wide open", 1, 1, 1, release=1.2)),
        shell(STOCK_TCP, "tx1"),
        {"queued for each flow": "times its window", "retransmissions": "sent again"},
    ),
}


@pytest.mark.parametrize("scheduler", ["cofair", "fair", "varys", "hug"])
def test_an_undisturbed_run_is_trusted(bed, scheduler):
    workload = jobs(job("big", 0, 0, 1.6), job("small", 0, 1, 0.8))
    [run] = submit(workload, bed.api, scheduler=scheduler, attempts=2).runs
    assert failures(run) == {} and run.trusted and run.notes == []
    # No program can make a hypervisor steal time, and a failing scheduler has its own test below.
    provoked = {name for *_, checks in DISTURBANCES.values() for name in checks}
    assert {check.name for check in run.evidence} - provoked == {"steal time", "controller errors"}


def test_a_guarantee_that_does_not_fit_is_noted(bed):
    workload = jobs(job("a", 0, 0, 0.4), job("b", 0, 1, 0.8))
    [run] = submit(workload, bed.api, scheduler="coflex", options={"p0": 0.9}, attempts=2).runs
    assert [coflow.cct for coflow in run.coflows] == pytest.approx([0.8, 1.2], rel=0.05)
    assert "P0 = 0.9 did not always fit the links: the guarantee fell to 0.5" in run.notes[0]


def test_links_that_are_idle_on_purpose_are_no_fault(bed):
    [run] = submit(HALF_IDLE, bed.api, scheduler="drf", attempts=2).runs
    assert failures(run) == {} and run.trusted
    assert [coflow.cct for coflow in run.coflows] == pytest.approx([2, 2, 2, 1.6], rel=0.05)


def test_aalos_threshold_is_scaled_with_the_workload(bed):
    # At a tenth of the size, a sinks after 0.6 s and lets b go. With the threshold as written it would not.
    workload, options = jobs(job("a", 0, 0, 16), job("b", 0, 1, 4)), {"threshold": 6 * RATE}
    result = submit(workload, bed.api, scheduler="aalo", scale=0.1, options=options, attempts=2)
    [run] = result.runs
    assert [coflow.predicted_cct for coflow in run.coflows] == pytest.approx([2, 1])
    assert [coflow.cct for coflow in run.coflows] == pytest.approx([2, 1], rel=0.05)
    assert run.trusted and result.settings["options"] == options
    assert run.notes == ["The threshold of 7.5MB was scaled with the workload, to 750kB."]


@pytest.mark.parametrize("scheduler", ["cofair", "cofair-refined"])
def test_an_arrival_overtakes_a_running_batch_of_many_flows(bed, scheduler):
    many = Coflow("many", [Flow(1 + n % 3, 0, 0.05 * RATE) for n in range(36)])
    workload = jobs(many, job("long", 1, 0, 2), job("late", 0, 0, 0.3, release=0.8))
    [run] = submit(workload, bed.api, scheduler=scheduler).runs
    assert run.coflows[2].slowdown < 1.15
    assert OWN_RULE not in failures(run)


def test_a_rule_added_by_hand_is_named(bed):
    bed.run(["ovs-ofctl", "add-flow", "s1", "ip,nw_dst=10.1.0.2,actions=output:6"])
    try:
        [run] = submit(TWO, bed.api, scheduler="cofair").runs
    finally:
        bed.run(["ovs-ofctl", "--strict", "del-flows", "s1", "ip,nw_dst=10.1.0.2"])
    assert not run.trusted
    assert "100% of coflow 'b'" in failures(run)[OWN_RULE] and "nw_dst=10.1.0.2" in failures(run)[OWN_RULE]


def test_a_check_that_the_kernel_cannot_make_does_not_pass(bed):
    shell(f"echo 0 0 0 >/run/none; mount --bind /run/none /proc/{SWITCH}/schedstat")(bed)
    try:
        result = submit(jobs(job("a", 0, 0, 0.5)), bed.api)
    finally:
        shell(f"umount /proc/{SWITCH}/schedstat")(bed)
    [run] = json.loads(result.to_json())["runs"]
    [check] = [check for check in run["evidence"] if check["name"] == "switch waiting for a core"]
    assert (run["trusted"], check["ok"], check["value"]) == (False, False, None)
    assert "could not be checked" in check["cause"]


def test_submit_warns_of_capacities_and_names_only_its_own_flags(bed):
    own_links = replace(jobs(job("tiny", 0, 0, 0.001)), fabric=Fabric.uniform(2, 5 * RATE))
    warnings = []
    [run] = submit(own_links, bed.api, warn=warnings.append).runs
    assert "50Mbit" in warnings[0] and "10Mbit" in warnings[0] and "50Mbit" in run.notes[0]
    remedies = " ".join(check.remedy or "" for check in run.evidence)
    assert "--scale" in remedies and "--rate" not in remedies and "--duration" not in remedies


@pytest.mark.slow
@pytest.mark.parametrize("name", DISTURBANCES)
def test_a_disturbance_fails_its_checks(bed, name):
    workload, disturbance, expected = DISTURBANCES[name]
    run = run_with(bed, workload, disturbance, "drf" if workload is HALF_IDLE else "fifo")
    assert not run.trusted
    for check, words in expected.items():
        assert words in failures(run).get(check, ""), failures(run)


@pytest.mark.slow
@pytest.mark.parametrize(
    "slip", ["set-controller s1 tcp:127.0.0.1:6654", "set bridge s1 protocols=OpenFlow10"]
)
@pytest.mark.untimed
def test_a_switch_without_its_controller_is_refused(slip):
    with Testbed(SwitchSpec.uniform(2, RATE)) as bed, Client(bed.api) as client:
        bed.run(["ovs-vsctl", *slip.split()])
        with pytest.raises(RunError, match="no switch is connected"):
            submit(TWO, bed.api)
        assert client.coflows(ended=True) == []


@pytest.mark.slow
@pytest.mark.untimed
def test_a_scheduler_that_fails_only_in_the_controller_is_untrusted(tmp_path):
    (tmp_path / "moody.py").write_text(
        "import sys\n"
        "from cofair.scheduler import Scheduler\n"
        "def order(backlog, goal):\n"
        "    assert 'cofair.controller.app' not in sys.modules\n"
        "    return backlog.bottleneck.argsort()\n"
        "moody = Scheduler('moody', '', order=order)\n"
    )
    (info := tmp_path / "moody-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: moody\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[cofair.schedulers]\nmoody = moody:moody\n")
    (tmp_path / "jobs.csv").write_text("coflow,src,dst,size\nbig,0,0,1MB\nsmall,0,1,0.5MB\n")
    argv = [*COFAIR, "compare", tmp_path / "jobs.csv", "--rate=10Mbit", "--mtu=1500", "--schedulers=moody"]
    done = subprocess.run(
        argv, env=os.environ | {"PYTHONPATH": str(tmp_path)}, capture_output=True, text=True
    )
    assert done.returncode == 3, done.stderr
    assert "scheduler 'moody' failed" in " ".join(done.stdout.split())
