"""On packets, a rejected coflow sends nothing and still counts."""

import pytest
from jobs import RATE

from cofair.experiments import compare
from cofair.scheduler import Coflow, Fabric, Flow, Workload


@pytest.mark.testbed
@pytest.mark.untimed
def test_rejected_coflows_send_nothing_and_deadlines_are_scaled():
    # Alone, each takes 100 s of the file's. `rush` is rejected in a batch, and `late` alone.
    coflows = [
        Coflow("rush", [Flow(0, 1, 100 * RATE)], deadline=50),
        Coflow("calm", [Flow(0, 0, 100 * RATE)], deadline=5000),
        Coflow("late", [Flow(1, 1, 100 * RATE)], release=20, deadline=90),
        Coflow("free", [Flow(0, 0, 100 * RATE)]),
    ]
    workload = Workload.from_coflows(coflows, Fabric.uniform(2, RATE))
    [run] = compare(workload, ["dcoflow"], duration=1, rate=RATE, mtu=1500, attempts=1).runs
    rush, calm, late, free = run.coflows
    assert [one.rejected for one in run.coflows] == [True, False, True, None]
    assert (rush.cct, late.cct) == (None, None) and calm.cct < free.cct
    assert calm.deadline == pytest.approx(50 * calm.isolation)
    summary = run.summary
    assert (summary.avg_cct, summary.in_time_share, summary.predicted_in_time_share) == (None, 1 / 3, 1 / 3)
    assert max(run.port_use.egress[1]) < 0.05 < max(run.port_use.egress[0])
