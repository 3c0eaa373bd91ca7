"""Studies and results from Python: schedulers as objects, frames, tables for Jupyter, and plots."""

import pickle
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path
from threading import Lock

import numpy as np
import pytest

from cofair.cli import compare, generate, simulate
from cofair.experiments import load_result, run_study, simulate_schedulers
from cofair.experiments.report.plots import StyledFigure, draw_ccdf, render
from cofair.experiments.study import coflow_records, settings
from cofair.experiments.study.design import RUN_SETTINGS
from cofair.scheduler import Coflow, Fabric, Flow, InputError, RunError, Scheduler, Workload, get_scheduler
from cofair.scheduler import simulate as simulated
from cofair.scheduler.run import registry, run_cost
from cofair.scheduler.run.own import name_of
from cofair.workloads import GENERATORS, mapreduce

ROOT = Path(__file__).parents[3]
RELEASE = ROOT / "tests/release/805924c"
RELEASED_KEY = "d8eec673ce93f5a811b54fc8276ba056354cbb4f37e482537f3bab6226b93059"
SMALL = {"set": {"ports": 4, "coflows": 6}, "seeds": 3, "workers": 1}
ODD = "<b>$x$ می‌خواهم"


def on_one_link(*sizes):
    coflows = [Coflow(f"c{size}", [Flow(0, 0, size)]) for size in sizes]
    return Workload.from_coflows(coflows, Fabric.uniform(1, 1.0))


def cell(source, namespace):
    """As a notebook runs it: with no file."""
    exec(source, namespace)
    return namespace["mine"]


@pytest.fixture(scope="module")
def by_hand():
    """Under FIFO the slowdowns are 1 and 4, and 1, 3 and 7. The third workload repeats the first."""
    workloads = {"a": on_one_link(3, 1), "b": on_one_link(4, 2, 1), "copy": on_one_link(3, 1)}
    with pytest.warns(UserWarning, match="2 duplicate"):
        return run_study(workloads, ["fifo", replace(get_scheduler("sebf"), name=ODD)], workers=1)


def test_every_coflow_is_kept_with_the_simulators_figures():
    found = run_study("mapreduce", ["cofair", "fair"], vary={"load": np.array([0.5, 2])}, **SMALL)
    coflows = found.to_frame("coflows")
    assert len(coflows) == 2 * 2 * 3 * 6 and set(coflows["backend"]) == {"simulator"}
    own = coflows.query("load == 2 and scheduler == 'fair' and workload == 'seed 1'")
    jobs = mapreduce(ports=4, coflows=6, load=2, seed=1)
    cct = simulated(jobs, "fair").cct
    assert (list(own["id"]), list(own["cct"])) == (list(jobs.ids), list(cct))
    assert list(own["slowdown"]) == pytest.approx(cct / jobs.isolation)
    assert (list(own["bytes"]), own["flows"].sum()) == (list(jobs.volume), len(jobs.size))
    again = coflows.groupby(["load", "scheduler", "workload"])["slowdown"].max().groupby(level=[0, 1]).mean()
    assert list(found.to_frame().query("figure == 'max_slowdown'")["mean"]) == pytest.approx(list(again))


def test_measured_times_are_kept_in_the_workloads_own_seconds():
    [run] = simulate_schedulers(on_one_link(3, 1), ["fifo"]).runs
    kept = coflow_records.columns(coflow_records.pack(on_one_link(3, 1), run, time_scale=2))
    assert [list(kept[name]) for name in ("cct", "isolation", "slowdown")] == [[1.5, 2], [1.5, 0.5], [1, 4]]


def test_the_pooled_curve_has_the_coflows_of_the_workloads_that_count(by_hand):
    curve = by_hand.plot("slowdowns").axes[0].lines[0]
    assert curve.get_xydata().tolist() == [[1, 1], [3, 0.6], [4, 0.4], [7, 0.2]]


def test_a_long_curve_is_thinned_to_within_three_percent_of_each_share():
    values = np.sort(np.concatenate([np.random.default_rng(0).pareto(2, 20_000), np.full(10_000, 0.5)]))
    axes = StyledFigure().subplots()
    draw_ccdf(axes, "fifo", values)
    x, share = axes.lines[0].get_xydata().T
    exact = 1 - np.searchsorted(values, values) / len(values)
    assert len(x) <= 1002 and np.allclose(share[np.searchsorted(x, values)], exact, rtol=0.03, atol=0)


def test_a_rejected_coflow_stays_in_the_pooled_curve():
    jobs = replace(on_one_link(3, 2), deadline=np.array([3.0, 2.0]))
    found = run_study(jobs, ["fifo", "dcoflow"], workers=1)
    axes = found.plot().axes[0]
    (first, everyone), (beyond, share) = axes.lines[1].get_xydata()
    assert (first, everyone, share) == (1, 1, 0.5) and beyond > axes.get_xlim()[1]
    rejected = found.to_frame("coflows").query("rejected")
    assert list(rejected["scheduler"]) == ["dcoflow"] and rejected["cct"].isna().all()


@pytest.mark.parametrize("name", ["slowdowns", "jain"])
def test_a_plot_without_its_title_still_says_what_it_is(by_hand, name):
    drawn = render(by_hand.plot(name, titles=False), "svg").decode()
    assert "SIMULATED in" not in drawn and "<!-- simulated · runs left out: 2 duplicate -->" in drawn


def test_a_plot_shows_in_jupyter_and_is_saved_with_fonts_that_publishers_take(by_hand, tmp_path):
    figure = by_hand.plot("jain")
    figure.savefig(tmp_path / "jain.pdf")
    assert b"/Type3" not in (tmp_path / "jain.pdf").read_bytes() and figure._repr_png_()[1:4] == b"PNG"


def test_the_latex_table_takes_a_label_and_nothing_else_for_one(by_hand):
    assert "}\\label{tab:by_load-1}\n" in by_hand.to_latex(label="tab:by_load-1")
    with pytest.raises(InputError, match="a label is letters"):
        by_hand.to_latex(label="x}\\input{y")


def test_in_jupyter_text_stays_text_and_the_marks_are_explained(by_hand):
    result = simulate_schedulers(on_one_link(3, 1), [replace(get_scheduler("sebf"), name=ODD)])
    for shown, figure in ((by_hand, "~"), (result, "2.50")):
        tags, words, parser = [], [], HTMLParser()
        parser.handle_starttag = lambda tag, attributes, tags=tags: tags.append((tag, dict(attributes)))
        parser.handle_data = words.append
        parser.feed(shown._repr_html_())
        assert "tex2jax_ignore" in tags[0][1]["class"] and "b" not in dict(tags) and "table" in dict(tags)
        assert ODD in words
        for part in ("SIMULATED", figure, "× min is the largest slowdown over", "the greedy allocation"):
            assert part in " ".join(words)


def test_a_result_gives_frames_and_an_untrusted_one_says_so():
    result = load_result(ROOT / "tests/release/f5f5ce1/measured.json")
    result.runs[0].trusted = False
    coflows = result.to_frame("coflows")
    assert list(coflows["cct"]) == [one.cct for run in result.runs for one in run.coflows]
    assert set(coflows["backend"]) == {"testbed"} and not result.to_frame()["trusted"][0]
    assert (
        "MEASURED" in result._repr_html_() and "(!) marks a row with an untrusted run" in result._repr_html_()
    )


def test_without_pandas_the_error_says_what_to_install(by_hand, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        by_hand.to_frame()


def test_a_changed_variable_of_a_notebook_runs_again_and_an_unrelated_one_does_not(tmp_path):
    notebook = {"__name__": "__main__", "Scheduler": Scheduler, "sign": 1}
    mine = cell("mine = Scheduler('mine', '', order=lambda b, g: (sign * b.isolation).argsort())", notebook)
    for change, average, kept in (({}, 2.5, 0), ({"load": 1}, 2.5, 1), ({"sign": -1}, 3.5, 0)):
        notebook |= change
        progress = {}
        found = run_study(
            on_one_link(3, 1), [mine], out=tmp_path, workers=1, on_progress=progress.__setitem__
        )
        assert (found.to_frame("runs")["avg_cct"][0], min(progress)) == (average, kept)


def test_a_scheduler_with_caches_can_be_sent():
    source = """
import functools
@functools.cache
def power(n): return -power(n - 1) if n else 1
class Sign:
    @functools.cached_property
    def value(self): return power(3)
mine = Scheduler('mine', '', order=lambda b, g: (Sign().value * b.isolation).argsort())
"""
    sent = pickle.dumps(name_of(cell(source, {"__name__": "__main__", "Scheduler": Scheduler})))
    assert list(simulated(on_one_link(1, 3), pickle.loads(sent)).cct) == [4, 3]


def test_a_refusal_is_not_kept_once_its_cause_is_gone(tmp_path, monkeypatch):
    monkeypatch.setattr(run_cost, "MAX_VISITS", 1)
    with pytest.raises(RunError, match="COFAIR_LONG_RUNS"):
        run_study(on_one_link(3, 1), ["fifo"], out=tmp_path, workers=1)
    monkeypatch.setenv("COFAIR_LONG_RUNS", "1")
    found = run_study(on_one_link(3, 1), ["fifo"], out=tmp_path, workers=1)
    assert found.to_frame("runs")["avg_cct"][0] == 3.5


def test_a_released_study_opens_and_says_that_it_has_no_coflows(tmp_path):
    with pytest.warns(UserWarning, match="ANOTHER VERSION"):
        found = run_study(RELEASE / "study.toml", out=shutil.copytree(RELEASE / "study", tmp_path / "old"))
    assert len(found.to_frame("runs")) == 8
    with pytest.raises(InputError, match="kept no coflows"):
        found.plot()


def test_a_released_study_of_a_plugin_is_found_under_the_key_that_the_release_gave_it(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tests/release/f5f5ce1/plugin")
    monkeypatch.setattr(registry, "_plugins", registry._plugins.__wrapped__)
    how = {"schedulers": ["narrowest"], "seeds": 1, "set": {"coflows": 4}, "out": tmp_path, "workers": 1}
    first = run_study(**how).to_latex()
    with closing(sqlite3.connect(tmp_path / "checkpoint.sqlite", isolation_level=None)) as database:
        database.execute("UPDATE code SET fingerprint = 'older'")
        database.execute("UPDATE task SET key = ?", (RELEASED_KEY,))
    with pytest.warns(UserWarning, match="ANOTHER VERSION"):
        assert run_study(**how).to_latex() == first
    del sys.modules["cofair_narrowest"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"schedulers": [len]}, "neither a scheduler's name nor a Scheduler"),
        ({"schedulers": [Scheduler("fair", "")]}, "the name of another scheduler"),
        ({"schedulers": [Scheduler("a", "one"), Scheduler("a", "two")]}, "two schedulers are named a"),
        ({"schedulers": [Scheduler("a", "", order=lambda b, g, lock=Lock(): [0])]}, "cannot be sent"),  # noqa: B008
        ({"vary": {"load": 0.5}}, "load is varied over a list"),
        ({"seeds": 0}, "seeds: Input should be greater"),
        ({"workers": 0}, "workers is a whole number"),
    ],
)
def test_what_is_wrong_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        run_study(**arguments)


def test_a_setting_is_read_as_its_flag_is():
    def reading(read, text):
        try:
            return str(read(text))
        except Exception:
            return None

    pairs = [(settings.of_workload(name), generate.command.commands[name]) for name in GENERATORS]
    for ours, command in pairs:
        assert [
            flag.name for flag in command.params if flag.name not in ("seed", "format", "out", "as_json")
        ] == list(ours)
    pairs += [
        (settings.of_run(name), module.command)
        for name, module in zip(RUN_SETTINGS, (simulate, compare), strict=True)
    ]
    for ours, command in pairs:
        for flag in (flag for flag in command.params if flag.name in ours):
            read, default = ours[flag.name]
            assert default == (flag.default if type(flag.default) in (str, int, float) else None)
            for text in (
                "1",
                "2",
                "0.5",
                "56",
                "101",
                "9001",
                "nan",
                "1MB",
                "1Mbit",
                "1:2",
                *getattr(flag.type, "choices", ()),
            ):
                assert reading(read, text) == reading(flag.type, text), (flag.name, text)


def test_a_script_with_no_main_guard_runs_its_scheduler_in_other_processes(tmp_path):
    (tmp_path / "script.py").write_text(
        "import os\nfrom cofair.experiments import run_study\nfrom cofair.scheduler import Scheduler\n"
        "HERE = os.getpid()\n"
        "mine = Scheduler('mine', '', order=lambda b, g: range(len(b.load) * (os.getpid() != HERE)))\n"
        "print(run_study('mapreduce', ['fifo', mine], seeds=1, set={'coflows': 4}, workers=2).to_latex())\n"
    )
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    assert "mine & 1 & 1.000 &" in done.stdout, done.stderr


def test_the_example_goes_from_a_scheduler_to_a_figure(tmp_path):
    example = [sys.executable, ROOT / "examples/own_scheduler.py"]
    done = subprocess.run(example, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "aging/slowdowns.pdf").read_bytes().startswith(b"%PDF")
    assert "\\label{tab:aging}" in (tmp_path / "aging/table.tex").read_text()
    drawn = [mapreduce(load=0.8, seed=seed) for seed in range(10)]
    wide = [(simulated(one, "sincronia").cct / one.isolation)[np.diff(one.offsets) > 8] for one in drawn]
    assert float(done.stdout.split()[-1]) == round(np.concatenate(wide).mean(), 2)
