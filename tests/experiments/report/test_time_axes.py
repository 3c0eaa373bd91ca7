"""Time axes start at the first release, wherever a workload's clock does."""

import pytest

from cofair.experiments import simulate_schedulers
from cofair.experiments.report.figures import result_plots
from cofair.experiments.results import PortUse
from cofair.scheduler import Coflow, Fabric, Flow, Workload


@pytest.mark.parametrize(("zero", "label"), [(0, "time (s)"), (1.6e9, "time since the first release (s)")])
def test_the_timeline_and_the_port_use_span_the_run(zero, label):
    coflows = [Coflow("a", [Flow(0, 0, 3)], zero), Coflow("b", [Flow(0, 0, 4)], zero + 4)]
    result = simulate_schedulers(Workload.from_coflows(coflows, Fabric.uniform(1, 1.0)), ["cofair"])
    result.runs[0].port_use = PortUse(times=[zero + 4, zero + 8], ingress=[[0.75, 1]], egress=[[0.75, 1]])
    axes = {plot.name: plot.figure.axes[0] for plot in result_plots(result)}
    assert axes["timeline"].get_xlim() == pytest.approx((0, 1.03 * 8))
    assert [bar[:, 0].tolist() for bar in axes["timeline"].collections[0].get_segments()] == [[0, 3], [4, 8]]
    assert axes["ports"].get_xlim() == pytest.approx((0, 8))
    assert axes["timeline"].get_xlabel() == axes["ports"].get_xlabel() == label
