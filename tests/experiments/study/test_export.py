"""What a study writes, with users' text in it and a run that failed."""

import shutil
import subprocess
from html.parser import HTMLParser

import pytest
from matplotlib.figure import Figure
from studies import study, table

from cofair.cli.main import run
from cofair.experiments.report.plots import log_ticks
from cofair.experiments.study import export, trials
from cofair.experiments.study.figures import figures
from cofair.scheduler import RunError
from cofair.workloads import mapreduce, write_workload

NAME = "=<b>&100%_#{$x^~}\\input 作业.csv"


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder, simulate = tmp_path_factory.mktemp("study"), trials.simulate_schedulers

    def fail_once(workload, schedulers, **settings):
        if len(workload) == 5 and schedulers == ["fair"]:
            raise RunError("<script>too hard</script>")
        return simulate(workload, schedulers, **settings)

    names = [NAME, "b.csv", "c.csv"]
    (folder / "simulated-jain.png").write_text("of an earlier study")
    (folder / "measured-jain.png").write_text("of a measurement")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr(trials, "simulate_schedulers", fail_once)
        for coflows, name in enumerate(names, start=5):
            write_workload(mapreduce(ports=4, coflows=coflows, load=1), name)
        return folder, study(folder, *names, "--vary", "load=0.5,2", "--formats", "svg", plots=True)["rows"]


def test_a_failure_costs_its_own_cell(written):
    assert [(row["n"], row["failed"]) for row in written[1]] == [(3, 0), (3, 0), (2, 1)] * 2


def test_the_summary_follows_from_the_runs(written):
    folder, rows = written
    runs, summary = (table(folder / f"simulated-{name}.csv") for name in ("runs", "summary"))
    assert len(runs) == 18 and {line["backend"] for line in runs + summary} == {"simulator"}
    failed, *counted = (line for line in runs if (line["load"], line["scheduler"]) == ("2.0", "fair"))
    assert (failed["workload"], failed["use"], failed["avg_cct"]) == (f"'{NAME}", "failed", "")
    [line] = [line for line in summary[-7:] if line["figure"] == "avg_cct_ratio"]
    mean = sum(float(one["avg_cct_ratio"]) for one in counted) / 2
    assert float(line["mean"]) == pytest.approx(mean) == rows[-1]["avg_cct_ratio"]["mean"]
    assert (line["n"], line["failed"], float(line["difference"])) == ("2", "1", pytest.approx(mean - 1))


def test_plots_say_what_they_are_and_none_is_stale(written):
    plots = [path.read_text() for path in written[0].glob("simulated-*.svg")]
    assert len(plots) == 8 and all("SIMULATED" in plot and "left out: 2 failed" in plot for plot in plots)
    assert [path.name for path in written[0].glob("*.png")] == ["measured-jain.png"]


def test_panels_share_an_axis_only_if_they_share_its_unit(tmp_path, monkeypatch):
    """With phi = volume a slowdown is in bytes, and would flatten the plain ones."""
    drawn = {}
    monkeypatch.setattr(export, "write", lambda _, design, rows, **how: drawn.update(figures(design, rows)))
    sweep = "--ports 4 --coflows 5 --seeds 2 --workers 1 --vary load=1,2 --vary phi=plain,volume"
    assert run(["study", *sweep.split(), "--out", str(tmp_path)]) == 0
    plain, volume = (axes.get_ylim() for axes in drawn["max_slowdown"].axes)
    assert plain[1] < 100 and volume[1] > 1e6
    plain, volume = (axes.get_ylim() for axes in drawn["max_over_min"].axes)
    assert plain == volume


def test_the_page_stands_alone_and_text_stays_text(written):
    tags, words, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = words.append
    parser.feed((written[0] / "simulated-study.html").read_text(encoding="utf-8"))
    links = [value for _, known in tags for name, value in known.items() if name in ("src", "href")]
    assert len(links) == 9 and all(link.startswith("data:") for link in links)
    assert not {"script", "b"} & {tag for tag, _ in tags}
    assert f"fair: 2 runs failed. On {NAME}, load=0.5: <script>too hard</script>" in words


def test_the_latex_table_has_the_figures_and_escapes_text(written):
    source, ratio = (written[0] / "simulated-table.tex").read_text(), written[1][-1]["avg_cct_ratio"]
    assert rf" & fair (!) & 2 & {ratio['mean']:.3f} $\pm$ {ratio['ci95']:.3f}" in source
    assert r"\&100\%\_\#\{\$x" in source and r"\input" not in source and source.isascii()
    assert "SIMULATED" in source and "Runs left out: 2 failed" in source


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="no pdflatex on PATH")
def test_the_latex_table_compiles(written):
    paper = (
        r"\documentclass{article}\usepackage{graphicx}\begin{document}\input{simulated-table}\end{document}"
    )
    argv = ["pdflatex", "-halt-on-error", "-no-shell-escape", paper]
    done = subprocess.run(argv, cwd=written[0], stdin=subprocess.DEVNULL, capture_output=True, text=True)
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout


@pytest.mark.parametrize("top", [4.2, 4.6, 5.9, 7, 30])
def test_a_logarithmic_axis_of_ratios_marks_1(top):
    axes = Figure().add_subplot(yscale="log", ylim=(0.92, top))
    log_ticks(axes.yaxis)
    assert 1 in axes.get_yticks()
