"""Scaling, calibration and the verdict, on made-up observations."""

from dataclasses import replace

import numpy as np
import pytest

from cofair.experiments.measured import calibration
from cofair.experiments.measured.jobs import Timings
from cofair.experiments.measured.scaling import Scaled, busy_seconds
from cofair.experiments.measured.verdict import gather_evidence, port_use
from cofair.experiments.testbed import iperf
from cofair.experiments.testbed.messages import Observations
from cofair.scheduler import Coflow, Fabric, Flow, Workload, min_slowdown, simulate
from cofair.topologies.spec import SwitchSpec
from cofair.workloads import mapreduce

RATE = 1.25e6
SPEC = SwitchSpec.uniform(1, RATE)


def one_flow(seconds=2.0, *, speed=1.0, late=0.0, slow=0.0, **observed):
    """A flow that takes `seconds` alone, on a link that runs at `speed` times its rate."""
    scaled = Scaled(Workload.from_coflows([Coflow("a", [Flow(0, 0, seconds * RATE)])], SPEC.fabric), SPEC, 1)
    end = late + seconds / speed
    times = np.arange(-0.2, end + 0.2, 0.05)
    sent = (SPEC.wire_rate(RATE) * speed * (np.clip(times, late, end) - late)).astype(int).tolist()
    quiet = dict.fromkeys(Observations.model_fields, 0) | {
        "queue_fault": None,
        "switch_late_seconds": slow * times,
    }
    seen = Observations(**quiet | {"times": times + 100, "link_bytes": [[n, n] for n in sent]} | observed)
    return scaled, Timings(100, np.array([late]), np.array([end]), scaled.sent.size.astype(int)), seen


def failed(scaled, timings, seen, rule_seconds=0.005, controller_errors=0):
    checks = gather_evidence(
        scaled, timings, seen, rule_seconds=rule_seconds, controller_errors=controller_errors
    )
    assert all(bool(check.cause and check.remedy) != check.ok for check in checks)
    return {check.name for check in checks if not check.ok}


def test_a_clean_run_is_trusted():
    assert failed(*one_flow()) == set()


@pytest.mark.parametrize(
    ("fault", "name"),
    [
        ({"speed": 0.9}, "idle time on backlogged links"),
        ({"late": 0.5}, "start skew, worst coflow"),
        ({"seconds": 0.01}, "resolution, worst coflow"),
        ({"drops": 1}, "drops"),
        ({"retransmissions": 50}, "retransmissions"),
        ({"cpu_busy": 0.99}, "CPU in use"),
        ({"cpu_steal": 0.8}, "steal time"),
        ({"switch_waiting": 0.4}, "switch waiting for a core"),
        ({"slow": 0.2}, "switch slower than a window"),
        ({"most_queued_bytes": 10**6}, "queued for each flow"),
        ({"queue_fault": "gone"}, "altered queues"),
    ],
)
def test_each_fault_fails_its_check(fault, name):
    assert name in failed(*one_flow(**fault))


def test_the_controller_and_the_byte_count_are_evidence_too():
    scaled, timings, seen = one_flow()
    assert failed(scaled, timings, seen, rule_seconds=0.5) == {"rule latency over median CCT"}
    assert failed(scaled, timings, seen, controller_errors=1) == {"controller errors"}
    assert failed(scaled, replace(timings, received=timings.received - 1), seen) == {"bytes missing"}


def test_port_use_is_a_share_of_capacity():
    assert port_use(*one_flow(speed=0.5)).egress[0] == pytest.approx([0.5] * 40, abs=0.01)


@pytest.mark.parametrize("carried", [2_000, 30_000, 1_000_000])
def test_calibration_keeps_every_slowdown_and_stays_within_the_machine(monkeypatch, carried):
    monkeypatch.setattr(calibration, "carried_packets", lambda ports: carried)
    uneven = Fabric((1e8, 5e7, 1e8, 1e8), (1e8, 1e8, 2.5e7, 1e8))
    workload = replace(mapreduce(ports=4, coflows=8, seed=1, load=0.8), fabric=uneven)
    scaled = calibration.calibrate(workload).scaled
    assert sum(scaled.spec.egress) / scaled.spec.mss <= calibration.USABLE_SHARE * carried
    assert min_slowdown(scaled.sent) == pytest.approx(min_slowdown(workload), rel=1e-4)
    on_wire, in_file = (simulate(w, "fifo", allocation="fair").cct for w in (scaled.sent, workload))
    assert on_wire == pytest.approx(in_file * scaled.time_scale, rel=1e-3)
    assert scaled.sent.isolation.min() > 0.9 * calibration.SHORTEST_SECONDS


def test_a_given_rate_sends_the_workload_as_written(monkeypatch):
    monkeypatch.setattr(calibration, "carried_packets", lambda ports: 30_000)
    workload = mapreduce(ports=2, coflows=3).with_rate(RATE * 100)
    scaled = calibration.calibrate(workload, rate=RATE * 100).scaled
    assert (scaled.size_scale, scaled.time_scale, scaled.spec.mtu) == (1, 1, 9000)


def test_a_tiny_coflow_does_not_make_the_run_endless(monkeypatch):
    monkeypatch.setattr(calibration, "carried_packets", lambda ports: 30_000)
    workload = Workload.from_coflows([Coflow("tiny", [Flow(0, 0, 1)]), Coflow("huge", [Flow(0, 0, 1e12)])])
    scaled = calibration.calibrate(workload).scaled
    assert busy_seconds(scaled.sent) == pytest.approx(calibration.LONGEST_RUN_SECONDS, rel=0.05)
    assert scaled.padded_flows == 1


@pytest.mark.parametrize(
    ("line", "report"),
    [
        ("19700101000000,10.0.0.1,53558,10.1.0.1,5000,1,0.0-0.5,625000,9485884", (5000, 625000)),
        ("20240101000000,10.1.0.1,5000,10.0.0.1,53558,4,0.0-0.5,625000,9485884", (5000, 625000)),
        ("20240101000000,10.1.0.1,5000,10.0.0.1,0,-1,0.0-0.5,1250000,9485884", None),
        ("bind failed: Address already in use", None),
    ],
)
def test_iperf_reports(line, report):
    assert iperf.parse_report(line, "10.1.0.1") == report


def test_one_receiver_serves_each_run_of_ports():
    assert iperf.port_ranges([9, 5, 7, 6]) == [range(5, 8), range(9, 10)]
