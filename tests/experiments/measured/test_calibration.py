"""What calibration makes of the datapath, and of a machine that starts its senders late."""

import time

import pytest

from cofair.experiments.measured import calibration
from cofair.experiments.testbed.messages import Shuffle
from cofair.experiments.testbed.packets.ring import MOST_PACKETS_PER_SECOND
from cofair.scheduler import Coflow, Flow, Workload
from cofair.topologies.spec import SwitchSpec


def chosen(monkeypatch, datapath, ports, **carried):
    monkeypatch.setattr(calibration, "carried_packets", lambda ports, datapath: carried[datapath])
    workload = Workload.from_coflows([Coflow("all", [Flow(n, n, 1e6) for n in range(ports)])])
    return calibration.calibrate(workload, SwitchSpec.uniform(1, 1e6, datapath=datapath)).scaled.spec


@pytest.mark.parametrize(
    ("datapath", "carried", "bits"), [("userspace", 1e6, 1e7), ("kernel", 1e6, 3e7), ("kernel", 2e4, 7e6)]
)
def test_only_a_kernel_that_carries_them_gets_faster_links(monkeypatch, datapath, carried, bits):
    spec = chosen(monkeypatch, datapath, 4, **{datapath: carried})
    assert (spec.datapath, 8 * spec.ingress[0]) == (datapath, bits)
    assert spec.window_seconds >= 0.02


def test_no_run_sends_more_packets_than_the_audit_can_follow(monkeypatch):
    spec = chosen(monkeypatch, "kernel", 150, kernel=1e8)
    assert MOST_PACKETS_PER_SECOND / 2 < sum(spec.ingress) / spec.mss <= MOST_PACKETS_PER_SECOND


@pytest.mark.parametrize(
    ("flows", "settings", "bits", "timeout"),
    [
        (1000, {}, 7e6, 10),
        (2000, {}, 3e6, 40),
        (2000, {"duration": 9}, 3e6, 10),
        (2000, {"duration": 130}, 3e6, 120),
        (100, {"duration": 60}, 7e6, 10),
    ],
)
def test_many_flows_get_slower_links_and_short_ones_a_timeout_beyond_the_run(
    monkeypatch, flows, settings, bits, timeout
):
    monkeypatch.setattr(calibration, "carried_packets", lambda ports, datapath: 45_000)
    workload = Workload.from_coflows([Coflow("all", [Flow(n % 10, n % 10, 1e6) for n in range(flows)])])
    spec = calibration.calibrate(workload, SwitchSpec.uniform(1, 1e6), **settings).scaled.spec
    assert (8 * spec.ingress[0], spec.retransmit_seconds) == (bits, timeout)


@pytest.mark.slow
@pytest.mark.testbed
def test_a_probe_whose_senders_start_late_is_made_again(monkeypatch):
    starts = []

    def late(start, transfers):
        starts.append(start - time.time())
        return Shuffle(start=start + calibration.PROBE_SECONDS, transfers=transfers)

    monkeypatch.setattr(calibration, "Shuffle", late)
    assert calibration.carried_packets(1) > 1000
    assert len(starts) == 2 and starts[1] > starts[0]
