"""What the plots of a result draw."""

import pytest

from cofair.experiments.report.figures import result_plots
from cofair.experiments.simulation import simulate_schedulers
from cofair.scheduler import Coflow, Fabric, Flow, Workload


def test_the_summary_has_a_bar_for_each_figure_and_says_where_there_is_none():
    # One link. Sincronia ends the coflows at 1, 3 and 9. DCoflow rejects the largest.
    coflows = [Coflow(str(size), [Flow(0, 0, size)], deadline=due) for size, due in ((6, 6), (1, 4), (2, 2))]
    workload = Workload.from_coflows(coflows, Fabric.uniform(1, 1.0))
    result = simulate_schedulers(workload, ["sincronia", "dcoflow"])
    [summary] = (plot for plot in result_plots(result) if plot.name == "summary")
    for axes, figure in zip(summary.figure.axes, (13 / 3, 1.5), strict=True):
        assert [bar.get_width() for bar in axes.patches] == pytest.approx([figure, 0])
        assert [text.get_text() for text in axes.texts] == [f"{figure:.2f}", "none: it rejected coflows"]
