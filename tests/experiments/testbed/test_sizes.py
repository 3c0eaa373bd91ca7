"""The largest sizes on offer: 150 ports, and 2,000 flows at a time."""

import numpy as np
import pytest

from cofair.experiments import compare
from cofair.experiments.measured.calibration import _busy_links
from cofair.experiments.testbed.messages import MAX_LIVE_FLOWS
from cofair.scheduler import Coflow, Flow, Workload
from cofair.topologies.spec import MAX_PORTS


def assert_follows_the_model(result):
    [run] = result.runs
    assert run.trusted, [check for check in run.evidence if not check.ok]
    assert np.median([abs(coflow.cct / coflow.predicted_cct - 1) for coflow in run.coflows]) < 0.05


@pytest.mark.slow
@pytest.mark.alone
@pytest.mark.timeout(280)
def test_the_widest_switch_runs():
    ports = range(MAX_PORTS)
    coflows = [
        Coflow(f"shift {k}", [Flow(port, (port + k) % MAX_PORTS, 1e6 * k) for port in ports]) for k in (1, 2)
    ]
    coflows.append(Coflow("narrow", [Flow(ports[-1], 0, 0.7e6)]))
    assert_follows_the_model(compare(Workload.from_coflows(coflows), ["cofair"], duration=6))


@pytest.mark.slow
@pytest.mark.alone
@pytest.mark.timeout(280)
def test_the_most_flows_run_together():
    coflows = [
        Coflow(str(k), [Flow(n % 10, n // 10, 1e6 + 1e5 * k) for n in range(100)])
        for k in range(MAX_LIVE_FLOWS // 100)
    ]
    assert_follows_the_model(compare(Workload.from_coflows(coflows), ["cofair"]))


def test_calibration_counts_only_links_that_can_be_busy_together():
    incast, broadcast = [Flow(n, 0, 1) for n in range(1, 9)], [Flow(0, n, 1) for n in range(1, 9)]
    assert _busy_links(Workload.from_coflows([Coflow("in", incast), Coflow("out", broadcast)])) == 2
    assert _busy_links(Workload.from_coflows([Coflow("all", [Flow(n, n, 1) for n in range(9)])])) == 9
