"""Declared sizes through the commands. Schedulers go by them, and every score is of the true sizes."""

import json
from pathlib import Path

import pytest

from cofair.experiments import load_result, run_study
from cofair.scheduler import InputError
from cofair.workloads import mapreduce, read_workload, with_declared_sizes

# One link. By what they declare, `liar` goes first. Then `small` ends at 8, and at best it would at 2.
JOBS = "coflow,src,dst,size,declared\nliar,0,0,6,6.5\nsmall,0,0,2,13\n"
FILE = "jobs.csv --rate 1B/s"


def names(result):
    return [run["scheduler"] for run in result["runs"]]


def test_a_result_is_scored_by_true_sizes_and_says_so(cofair):
    text = " ".join(cofair(f"simulate {FILE} --out r.json").split())
    assert "wrong sizes for 2 flows" in text and "of the true ones" in text
    saved = json.loads(Path("r.json").read_text())
    assert names(saved) == ["cofair-learn", "cofair", "sincronia", "fair"]
    assert saved["format"] == 4 and saved["min_slowdown"] == pytest.approx(8 / 6)
    small = saved["runs"][1]["coflows"][1]
    assert [small[key] for key in ("bytes", "declared_bytes", "cct", "slowdown")] == [2, 13, 8, 4]
    assert json.loads(load_result("r.json").to_json()) == saved
    assert "behind liar" in cofair("why r.json small --scheduler cofair")
    assert cofair(f"bound {FILE} --json") == {"primal": pytest.approx(8 / 6)}


def test_without_sizes_the_defaults_can_run_and_others_are_refused(cofair):
    cofair("convert jobs.csv --hide-sizes --out hidden.csv")
    assert names(cofair("simulate hidden.csv --json")) == ["cofair-learn", "aalo", "fair"]
    assert "cofair needs sizes" in cofair("simulate hidden.csv --schedulers fair,cofair", status=2)
    assert "needs sizes" in cofair("tradeoff hidden.csv", status=2)
    cofair("generate jobs --jobs 2 --stages 2 --min-stages 2 --hide-sizes --out staged.csv")
    usual = ["cofair-learn", "aalo-jobs", "fair"]
    assert names(cofair("simulate staged.csv --json")) == usual
    for flag in ("--doubt 1", "--option doubt=1"):
        assert names(cofair(f"simulate staged.csv {flag} --json")) == ["cofair-jobs", *usual]
    sizes = {one["name"]: one["sizes"] for one in cofair("schedulers --json")["schedulers"]}
    assert [sizes[name] for name in ("cofair", *usual)] == ["needed", "learned", "unused", "unused"]


def test_an_order_is_explained_wholly_by_the_believed_sizes(cofair):
    found = cofair(f"order {FILE} --explain --json")
    assert "min_slowdown" not in found and found["believed_min_slowdown"] == pytest.approx(1.5)
    rows = [(one["id"], one["isolation"], one["completion"]) for one in found["explain"]]
    assert rows == [("liar", 6.5, 6.5), ("small", 13, 19.5)] and found["explain"][1]["slack"] == 0
    cofair("convert jobs.csv --hide-sizes --out hidden.csv")
    assert cofair("order hidden.csv --scheduler fifo --json")["order"] == ["liar", "small"]
    assert "unknown" in cofair("order hidden.csv --scheduler fifo --explain", status=2)


def test_a_tradeoff_is_of_true_sizes(cofair):
    found = cofair(f"tradeoff {FILE} --points 3 --schedulers fair --json")
    assert (found["format"], found["settings"]["wrong_sizes"], found["sweep"][0]["max_slowdown"]) == (3, 2, 4)


def test_generate_and_convert_draw_the_same_errors(cofair):
    cofair("generate mapreduce --coflows 3 --seed 4 --out true.csv")
    wrong = cofair("generate mapreduce --coflows 3 --seed 4 --size-error 0.5 --flow-error 0.1")
    assert cofair("convert true.csv --seed 4 --size-error 0.5 --flow-error 0.1") == wrong
    Path("wrong.csv").write_text(wrong)
    assert cofair("convert wrong.csv --size-error 0") == Path("true.csv").read_text()


def test_a_study_varies_the_error_on_the_same_true_workloads():
    study = run_study(seeds=2, set={"coflows": 6}, vary={"size-error": [0, 1], "doubt": [0, 1]}, workers=1)
    runs = study.to_frame("runs").set_index(["scheduler", "size_error", "doubt"]).sort_index()

    def ccts(*at):
        return runs.loc[at, "avg_cct"].tolist()

    assert ccts("fair", 0, 0) == ccts("fair", 1, 0)
    assert ccts("cofair", 0, 0) == ccts("cofair-learn", 0, 0) != ccts("cofair", 1, 0)
    assert ccts("cofair-learn", 1, 0) != ccts("cofair-learn", 1, 1)
    first = study.to_frame("coflows").query("size_error == 1 and workload == 'seed 1' and id == 'c0'")
    drawn = with_declared_sizes(mapreduce(coflows=6, seed=1), size_error=1, seed=1).coflow(0)
    assert first["declared_bytes"].iloc[0] == pytest.approx(sum(drawn.declared))


def test_a_study_of_files_keeps_or_replaces_their_declared_sizes(cofair):
    own = run_study("jobs.csv", workers=1, set={"rate": 1})
    assert "with wrong sizes" in repr(own)
    assert own.to_frame("runs").set_index("scheduler")["max_slowdown"]["cofair"] == 4
    said = []
    exact = run_study("jobs.csv", workers=1, set={"size_error": 0}, warn=said.append).to_frame("runs")
    assert exact["scheduler"].tolist() == ["cofair", "sincronia", "fair"] and "own declared" in said[-1]
    assert exact["max_over_min"][0] == pytest.approx(1)
    both = run_study(
        "jobs.csv", workers=1, set={"size_error": 1}, vary={"hide_sizes": [False, True]}, warn=str
    )
    runs = both.to_frame("runs").query("scheduler == 'aalo'")
    assert runs[["wrong_sizes", "unknown_sizes"]].values.tolist() == [[2, 0], [0, 2]]


def test_a_study_is_refused_before_it_runs_a_scheduler_without_sizes(cofair):
    hidden = with_declared_sizes(read_workload("jobs.csv"), hide_sizes=True)
    with pytest.raises(InputError, match="at doubt=0: workload 0: cofair-learn needs sizes"):
        run_study(hidden, vary={"doubt": [1, 0]}, on_progress=lambda *_: pytest.fail("it ran"))
    assert "cofair needs sizes" in cofair("study --hide-sizes --schedulers cofair --out s", status=2)
    assert not Path("s/checkpoint.sqlite").exists()
