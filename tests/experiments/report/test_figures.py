"""What the plots of a result draw."""

import numpy as np
import pytest

from cofair.experiments.report.figures import result_plots
from cofair.experiments.results import PortUse
from cofair.experiments.simulation import simulate_schedulers
from cofair.scheduler import Coflow, Fabric, Flow, Workload


@pytest.fixture
def result():
    """One link. Sincronia ends the coflows at 9, 1 and 3. DCoflow rejects the largest, and ends 3 and 2."""
    coflows = [Coflow(str(size), [Flow(0, 0, size)], deadline=due) for size, due in ((6, 6), (1, 4), (2, 2))]
    workload = Workload.from_coflows(coflows, Fabric.uniform(1, 1.0))
    return simulate_schedulers(workload, ["sincronia", "dcoflow"])


def axes_of(result, name):
    [plot] = (plot for plot in result_plots(result) if plot.name == name)
    return plot.figure.axes


def test_the_summary_has_a_bar_for_each_figure_and_says_where_there_is_none(result):
    for axes, figure in zip(axes_of(result, "summary"), (13 / 3, 1.5), strict=True):
        assert [bar.get_width() for bar in axes.patches] == pytest.approx([figure, 0])
        assert [text.get_text() for text in axes.texts] == [f"{figure:.2f}", "none: it rejected coflows"]


def test_each_scheduler_has_its_shares_in_time_late_and_rejected(result):
    [axes] = axes_of(result, "deadlines")
    assert [3 * bar.get_width() for bar in axes.patches] == pytest.approx([1, 2, 0, 2, 0, 1])
    assert [3 * bar.get_x() for bar in axes.patches] == pytest.approx([0, 1, 3, 0, 2, 2])


def test_a_slowdown_curve_ends_at_the_largest_or_leaves_the_plot_at_the_share_rejected(result):
    [axes] = axes_of(result, "slowdown")
    served, rejecting = (line.get_xydata() for line in axes.lines[:2])
    assert served[0] == pytest.approx([1, 1]) and served[-1, 0] == pytest.approx(1.5)
    assert rejecting[:2] == pytest.approx(np.array([[1, 1], [3, 2 / 3]]))
    assert rejecting[-1, 0] > axes.get_xlim()[1] and rejecting[-1, 1] == pytest.approx(1 / 3)


def test_only_a_measurement_is_set_against_the_model(result):
    del result.runs[1]
    for coflow, predicted in zip(result.runs[0].coflows, (10, 1, 2), strict=True):
        coflow.predicted_cct = predicted
    assert "model" not in [plot.name for plot in result_plots(result)]
    result.backend = "testbed"
    times, errors = axes_of(result, "model")
    assert times.lines[0].get_xydata() == pytest.approx(np.array([[10, 9], [1, 1], [2, 3]]))
    assert errors.lines[0].get_ydata() == pytest.approx([-0.1, 0, 0.5])


def test_port_use_has_a_panel_for_each_side(result):
    result.runs[0].port_use = PortUse(times=[4, 8], ingress=[[0.75, 1]], egress=[[0.5, 0.25]])
    panels = axes_of(result, "ports")[:2]
    drawn = {axes.get_title(): axes.collections[0].get_array().ravel().tolist() for axes in panels}
    assert drawn == {"sincronia, ingress": [0.75, 1], "sincronia, egress": [0.5, 0.25]}
