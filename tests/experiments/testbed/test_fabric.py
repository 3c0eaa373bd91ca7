"""Real traffic on one standing testbed: what the switch, the controller and the jobs do together."""

import json
import os
import re
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from jobs import RATE, await_traffic, failures, job, jobs
from processes import descendants
from waiting import eventually

from cofair.controller import Client
from cofair.controller.rules import expected_table
from cofair.experiments import SwitchSpec, Testbed, submit
from cofair.experiments.testbed.agent_client import ask
from cofair.experiments.testbed.messages import Shuffle, Transfer
from cofair.scheduler import Coflow, Flow
from cofair.scheduler.support.errors import InputError, RunError

pytestmark = [pytest.mark.testbed, pytest.mark.timeout(280)]

OWN_RULE = "bytes that missed their rule, worst coflow"
# Port 3 is slow on its ingress side and port 2 on its egress side.
SPEC = SwitchSpec((RATE, RATE, RATE, RATE / 2), (RATE, RATE, RATE / 4, RATE))


@pytest.fixture(scope="module")
def bed():
    with Testbed(SPEC) as testbed:
        yield testbed


def measure(bed, workload, scheduler="cofair", attempts=2):
    """As in `compare`, a run that the verdict finds disturbed by the machine is set aside."""
    [run] = submit(workload, bed.api, scheduler=scheduler, attempts=attempts).runs
    return {coflow.id: coflow for coflow in run.coflows}


def queue_bytes(bed, receiver):
    shown = bed.run(["ovs-ofctl", "queue-stats", "s1", f"s1-{receiver}"])
    return [
        int(count)
        for _, count in sorted(re.findall(r"queue (\d+): bytes=(\d+)", shown), key=lambda r: int(r[0]))
    ]


@pytest.mark.parametrize(
    ("flows", "seconds"),
    [
        ([Flow(0, 0, 1.5 * RATE)], 1.5),
        ([Flow(0, 0, RATE), Flow(0, 1, RATE / 2), Flow(1, 1, RATE / 2), Flow(1, 0, 0)], 1.5),
        ([Flow(3, 0, 0.75 * RATE)], 1.5),
        ([Flow(0, 2, 0.375 * RATE)], 1.5),
    ],
    ids=["one flow", "several flows", "slow ingress", "slow egress"],
)
def test_a_lone_coflow_has_a_slowdown_of_one(bed, flows, seconds):
    alone = measure(bed, jobs(Coflow("alone", flows)))["alone"]
    assert alone.isolation == pytest.approx(seconds)
    assert alone.slowdown == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("second", [(0, 1), (1, 0)], ids=["shared ingress", "shared egress"])
@pytest.mark.parametrize("order", ["ab", "ba"])
def test_coflows_that_share_one_link_finish_in_order(bed, second, order):
    coflows = {"a": job("a", 0, 0, 1), "b": job("b", *second, 1)}
    measured = measure(bed, jobs(*(coflows[name] for name in order)), "fifo")
    assert [measured[name].cct for name in order] == pytest.approx([1, 2], rel=0.1)


@pytest.mark.alone
def test_many_tiny_flows_between_the_same_hosts_all_arrive(bed):
    # The first ends before the last starts, and they need two iperf receivers.
    tiny = [Coflow(str(k), [Flow(n % 2, 0, 300) for n in range(50)]) for k in range(5)]
    [run] = submit(jobs(*tiny), bed.api, scheduler="fifo").runs
    assert len(run.coflows) == 5
    assert {check.name: check.value for check in run.evidence}[OWN_RULE] == 0  # every byte crossed both links


def test_plain_tcp_shares_a_link(bed):
    measured = measure(bed, jobs(job("a", 0, 0, 0.75), job("b", 1, 0, 0.75)), "fair")
    assert [coflow.cct for coflow in measured.values()] == pytest.approx([1.5, 1.5], rel=0.1)


def test_priorities_stay_strict_beyond_eight_classes(bed):
    measured = measure(bed, jobs(*(job(str(k), k % 3, 0, 0.2) for k in range(18))), "fifo")
    assert [coflow.cct for coflow in measured.values()] == pytest.approx(
        [0.2 * k for k in range(1, 19)], abs=0.1
    )


def test_ovs_ofctl_shows_the_rules_and_the_bytes_in_their_queues(bed):
    before = queue_bytes(bed, "rx1")
    with ThreadPoolExecutor() as pool:
        running = pool.submit(measure, bed, jobs(job("large", 0, 1, 1.5), job("small", 1, 1, 1)), attempts=1)
        await_traffic(bed, "small")
        rules = bed.run(["ovs-ofctl", "-O", "OpenFlow13", "dump-flows", "s1"])
        running.result()
    small, large = (
        int(re.search(rf"nw_src=10\.0\.0\.{host},nw_dst=10\.1\.0\.2,.*set_queue:(\d+),", rules)[1])
        for host in (2, 1)
    )
    assert 0 < small < large
    added = [after - earlier for after, earlier in zip(queue_bytes(bed, "rx1"), before, strict=True)]
    assert [added[small], added[large]] == pytest.approx(
        [SPEC.wire_rate(RATE), SPEC.wire_rate(1.5 * RATE)], rel=0.01
    )
    assert added[0] < 1000 and sum(added[1:]) == added[small] + added[large]


def test_a_small_coflow_overtakes_a_large_one_from_another_submit(bed):
    with ThreadPoolExecutor() as pool:
        large = pool.submit(submit, jobs(job("same id", 0, 0, 4.8, release=1)), bed.api, scheduler="cofair")
        await_traffic(bed, "same id")
        [small] = submit(jobs(job("same id", 0, 1, 0.8)), bed.api).runs
        [large] = large.result().runs
    assert small.summary.max_slowdown < 1.2
    assert large.summary.max_slowdown == pytest.approx(7 / 6, abs=0.04)
    assert "Other traffic" in large.notes[0]


def test_the_policy_changes_under_live_traffic(bed):
    with ThreadPoolExecutor() as pool, Client(bed.api) as client:
        running = pool.submit(
            submit, jobs(job("large", 0, 0, 3), job("small", 0, 1, 0.5)), bed.api, scheduler="fifo"
        )
        await_traffic(bed, "large")
        client.set_policy(scheduler="sincronia")
        [run] = running.result().runs
    large, small = run.coflows
    assert small.cct < 2.5 and large.cct == pytest.approx(3.5, rel=0.05)
    assert "policy changed" in failures(run)["changes of policy"]


@pytest.mark.parametrize("scheduler", ["varys", "utopia"])
def test_rates_are_enforced(bed, scheduler):
    # Unpaced, a's short flow would take half of ingress 0, leave b less of egress 1, and end early.
    first = Coflow("a", [Flow(0, 0, 0.9 * RATE), Flow(0, 1, 0.1 * RATE)])
    workload = jobs(first, job("b", 1, 1, 1.2), job("c", 0, 3, 1.5))
    for coflow in measure(bed, workload, scheduler).values():
        assert coflow.cct == pytest.approx(coflow.predicted_cct, rel=0.1)


def kill_controller(bed):
    bed.run(["sh", "-c", "kill -9 $(cat /run/openvswitch/controller.pid)"])


def cut_connection(bed):
    bed.run(["ovs-appctl", "bridge/reconnect", "s1"])


@pytest.mark.parametrize("mishap", [kill_controller, cut_connection])
def test_a_shuffle_survives(bed, mishap, tmp_path):
    with ThreadPoolExecutor() as pool, Client(bed.api) as client:
        # One coflow ends during the mishap. Two that send nothing stay live, to give a table to compare.
        idle = [{"id": f"idle {k}", "flows": [{"src": 2, "dst": 3, "size": 1e9 + k}]} for k in range(2)]
        client.register(idle)
        connections = bed.log().count("is in line")
        running = pool.submit(submit, jobs(job("a", 0, 0, 1), job("b", 0, 1, 2)), bed.api, scheduler="cofair")
        await_traffic(bed, "a")
        mishap(bed)
        [run] = running.result().runs
        eventually(lambda: bed.log().count("is in line") > connections, 60)
        assert [coflow.cct for coflow in run.coflows] == pytest.approx([1, 3], rel=0.1)
        evidence = {check.name: check.value for check in run.evidence}
        assert evidence[OWN_RULE] == evidence["drops"] == 0
        assert ("controller restarted" in " ".join(run.notes)) == (mishap is kill_controller)
        assert [client.coflow(name).state for name in "ab"] == ["finished", "finished"]
        assert client.schedule().order == ["idle 0", "idle 1"]
        (tmp_path / "table").write_text("\n".join(expected_table(client.fabric(), client.coflows())))
        assert bed.run(["ovs-ofctl", "-O", "OpenFlow13", "diff-flows", "s1", str(tmp_path / "table")]) == ""
        for coflow in idle:
            client.withdraw(coflow["id"])


@pytest.mark.parametrize("victim", ["--client", "--server"])
@pytest.mark.untimed
def test_a_killed_iperf_fails_the_run(bed, victim):
    with ThreadPoolExecutor() as pool, Client(bed.api) as client:
        running = pool.submit(measure, bed, jobs(job("doomed", 0, 0, 20)))
        await_traffic(bed, "doomed")
        [pid] = [pid for pid, line in descendants(os.getpid()).items() if line.startswith(f"iperf {victim}")]
        os.kill(pid, signal.SIGKILL)
        with pytest.raises(RunError, match=r"from port 0 to port 0 .* failed"):
            running.result(5)
        assert client.coflows() == []
    eventually(lambda: not any(line.startswith("iperf") for line in descendants(os.getpid()).values()))


@pytest.mark.untimed
def test_a_stalled_flow_fails_the_run(bed):
    black_hole = "priority=65535,ip,nw_dst=10.1.0.4"
    with ThreadPoolExecutor() as pool:
        running = pool.submit(measure, bed, jobs(job("stuck", 1, 3, 20)))
        await_traffic(bed, "stuck")
        bed.run(["ovs-ofctl", "add-flow", "s1", f"{black_hole},actions=drop"])
        with pytest.raises(RunError, match="stalled"):
            running.result(40)
    bed.run(["ovs-ofctl", "--strict", "del-flows", "s1", black_hole])


def test_queues_that_change_are_noticed_and_mended(bed):
    with ThreadPoolExecutor() as pool:
        running = pool.submit(submit, jobs(job("during", 0, 0, 1.5)), bed.api)
        await_traffic(bed, "during")
        bed.run(["tc", "qdisc", "del", "dev", "in1", "root"])
        [run] = running.result().runs
    assert not run.trusted
    assert any("in1 is not shaped" in (check.cause or "") for check in run.evidence)
    after = measure(bed, jobs(job("a", 1, 0, 0.5), job("b", 1, 1, 0.5)), "fifo")
    assert after["b"].cct == pytest.approx(1, rel=0.1)


@pytest.mark.untimed
def test_the_agent_takes_numbers_only(bed):
    with pytest.raises(InputError, match="needs 9 ports"):
        submit(jobs(job("far", 8, 0, 1)), bed.api)
    flow = Transfer(src=7, dst=0, tcp_port=5001, size=1000)
    request = Shuffle(start=time.time(), transfers=[flow])
    with ask(bed.api, request) as agent, pytest.raises(RunError, match="ports 0 to 3"):
        agent.hear()

    class Odd:
        def model_dump_json(self):
            return json.dumps(
                {"op": "shuffle", "start": 1, "transfers": [flow.model_dump() | {"size": "1; ls"}]}
            )

    with ask(bed.api, Odd()) as agent, pytest.raises(RunError, match="size"):
        agent.hear()
