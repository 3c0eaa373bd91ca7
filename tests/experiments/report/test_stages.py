"""Scores, pages and plots of jobs with stages."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.colors import to_hex
from sample_results import HOSTILE

from cofair.experiments import Result, simulate_schedulers, write_report
from cofair.experiments.report import table, timeline
from cofair.experiments.report.figures import result_plots
from cofair.experiments.scoring import score_run
from cofair.experiments.simulation import fingerprint
from cofair.scheduler import Coflow, Fabric, Flow, Workload
from cofair.workloads import GENERATORS


def two_jobs(name="a", after=("x",), compute=1.0):
    """Under fifo, z sends from 0 to 4, x waits from 1 and sends from 4 to 6, and y sends from 7 to 8."""
    stages = [
        Coflow("x", [Flow(0, 1, 2)], job=name, compute=1),
        Coflow("y", [Flow(0, 1, 1)], job=name, after=after, compute=compute),
        Coflow("z", [Flow(0, 1, 4)], job="b"),
    ]
    return Workload.from_coflows(stages, Fabric.uniform(2, 1.0))


def measured(name="a"):
    """At twice the workload's times, and with x a second later than the model."""
    how = {"phi": "plain", "target": 1.5, "tolerance": 0.05, "time_scale": 2}
    run = score_run(two_jobs(name), "fifo", [11, 2, 8], predicted=[10, 2, 8], **how)
    return Result(
        backend="testbed", runs=[run], min_slowdown=1, min_job_slowdown=1.5, target=1.5, tolerance=0.05
    )


def test_a_measured_job_is_scaled_and_is_predicted_from_the_model_alone():
    result = measured()
    [run], [row] = result.runs, table.rows(result)
    assert [one.release for one in run.coflows] == [2, 15, 0]
    assert [(job.jct, job.predicted_jct, job.isolation) for job in run.job_times] == [(17, 16, 10), (8, 8, 8)]
    of_jobs, of_stages = table.tables([row])
    assert [row.cell(column.key)[0] for column in of_jobs] == [
        "12.5",
        "1.70",
        "1.13",
        "1 (1)",
        "3.1%",
        "1.60",
    ]
    assert [row.cell(column.key)[0] for column in of_stages[:2]] == ["7.00", "2.75"]


def test_the_fingerprint_covers_the_graph_and_the_delays():
    workloads = [two_jobs(), two_jobs(after=()), two_jobs(compute=2), replace(two_jobs(), jobs=None)]
    assert len(set(map(fingerprint, workloads))) == 4


def test_the_plots_are_of_jobs():
    plots = {plot.name: plot.figure.axes for plot in result_plots(measured())}
    assert [axes.patches[0].get_width() for axes in plots["summary"]] == [12.5, 1.7]
    assert plots["slowdown"][0].lines[0].get_xdata().tolist() == [1, 1.7]
    assert plots["model"][0].lines[0].get_xydata().tolist() == [[16, 17], [8, 8]]


def test_a_page_marks_jobs_and_no_stage_and_shows_their_names_as_text(tmp_path):
    write_report([measured(HOSTILE[0])], tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    _, jobs, stages = page.split("<details>")
    assert "1.70 (!)" in jobs and "2.75" in stages and "(!)" not in stages
    assert "<script" not in page and "&lt;script" in jobs and "&lt;script" in stages


def drawn(result):
    [axes] = timeline.timeline(result, table.rows(result)).figure.axes
    boxes = axes.collections[0]
    corners = [path.vertices for path in boxes.get_paths()]
    colours = map(to_hex, boxes.get_facecolors())
    return axes, [(one[0, 0], one[1, 0], one[:4, 1].mean(), next(colours)) for one in corners]


def test_the_timeline_tells_computing_waiting_and_sending_apart():
    _, boxes = drawn(simulate_schedulers(two_jobs(), ["fifo"], keep_schedule=True))

    def spans(colour):
        return [(start, end) for start, end, _, shade in boxes if shade == colour and start < end]

    assert spans(timeline._COMPUTING) == [(0, 1), (6, 7)]
    assert [spans(colour) for colour in timeline._LATE] == [[(1, 6), (7, 8)], [], [(4, 6), (7, 8)]]
    assert spans(timeline._USUAL[2]) == [(0, 4)]


def test_of_many_jobs_the_timeline_has_the_most_slowed_and_no_stage_hides_another():
    result = simulate_schedulers(GENERATORS["jobs"](jobs=50, load=0.8), ["fifo"])
    axes, boxes = drawn(result)
    worst = sorted(result.runs[0].job_times, key=lambda job: -job.slowdown)[:40]
    assert {tick.get_text() for tick in axes.get_yticklabels()} == {job.id for job in worst}
    assert max(end for _, end, _, _ in boxes) == pytest.approx(max(job.jct for job in worst))
    for line in {round(y, 6) for _, _, y, _ in boxes}:
        times = np.ravel(sorted(box[:2] for box in boxes if round(box[2], 6) == line))
        assert (np.diff(times) > -1e-9).all()
