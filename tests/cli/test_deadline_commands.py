"""Deadlines through the commands. No figure may be taken over the admitted coflows alone."""

import csv
import json
from pathlib import Path

import pytest

from cofair.experiments import load_result
from cofair.experiments.study.summary import paired
from cofair.scheduler import InputError

# One link. DCoflow rejects `big`, and then both others are in time. Sincronia serves b, c, big.
JOBS = "coflow,src,dst,size,deadline\nbig,0,0,6,6\nb,0,0,1,4\nc,0,0,2,2\n"
BOTH = "jobs.csv --rate 1B/s --schedulers dcoflow,sincronia"


def cells(text, scheduler):
    return next(line.split()[1:] for line in text.splitlines() if line.startswith(scheduler))


def test_order_lists_the_rejected_apart(cofair):
    found = cofair("order jobs.csv --rate 1B/s --scheduler dcoflow --explain --json")
    assert (found["order"], found["rejected"]) == (["c", "b"], ["big"])
    assert [(one["deadline"], one["slack"]) for one in found["explain"]] == [(2, 0), (4, 1)]
    assert "Rejected: big" in cofair("order jobs.csv --rate 1B/s --scheduler cs-mha --coflow big")
    assert cofair("order jobs.csv --json")["rejected"] == []


def test_a_run_with_a_rejection_has_no_average(cofair):
    text = cofair(f"simulate {BOTH} --bound --out r.json")
    assert cells(text, "dcoflow")[:4] == ["-"] * 4 and cells(text, "dcoflow")[-2:] == ["66.7%", "1"]
    assert cells(text, "sincronia")[0] == "4.33" and cells(text, "sincronia")[-2:] == ["33.3%", "0"]
    saved = json.loads(Path("r.json").read_text())
    summary, (big, b, _) = saved["runs"][0]["summary"], saved["runs"][0]["coflows"]
    assert saved["format"] == 2 and json.loads(load_result("r.json").to_json()) == saved
    assert [summary[key] for key in ("avg_cct", "weighted_cct", "max_slowdown")] == [None] * 3
    assert (big["cct"], big["rejected"], big["in_time"], b["cct"], b["in_time"]) == (
        None,
        True,
        False,
        3,
        True,
    )

    cofair("report r.json --out r.html")
    assert (
        "<small>rejected</small>" in Path("r.html").read_text()
        and "Coflows in time" in Path("r.html").read_text()
    )
    saved["runs"][0]["summary"]["avg_cct"] = 2.5
    Path("r.json").write_text(json.dumps(saved))
    with pytest.raises(InputError, match="unless it rejected"):
        load_result("r.json")


def test_a_run_that_rejects_everyone_makes_a_report(cofair):
    text = cofair("simulate jobs.csv --rate 0.1B/s --schedulers dcoflow --out r.json")
    assert cells(text, "dcoflow") == ["3", "0.000", "0.0%", "3"]
    cofair("report r.json --export out --formats svg")
    with open("out/r-simulated-coflows.csv") as file:
        assert {(row["cct"], row["rejected"]) for row in csv.DictReader(file)} == {("", "True")}


def test_without_deadlines_no_document_mentions_them(cofair):
    cofair("convert jobs.csv --deadlines none --out plain.csv")
    for command in ("simulate", "order", "tradeoff --points 3"):
        document = cofair(f"{command} plain.csv --json")
        document.get("settings", {}).pop("command", None)
        assert document["format"] == 1
        assert not any(word in json.dumps(document) for word in ("deadline", "in_time", "rejected"))


def test_tradeoff_gives_the_share_and_no_ratio(cofair):
    found = cofair(f"tradeoff {BOTH} --points 3 --json")
    assert found["format"] == 2
    figures = [(one["cct_vs_sincronia"], one["in_time_share"], one["rejected"]) for one in found["others"]]
    assert figures == [(None, 2 / 3, 1), (1, 1 / 3, 0)]
    assert "no average CCT" in cofair("tradeoff jobs.csv --rate 1B/s --scheduler dcoflow", status=2)


def test_a_study_has_the_share_of_simulate(cofair):
    output = "--workers 1 --out s --formats svg --json"
    shape = "--ports 3 --coflows 6 --deadlines 1:2"
    found = cofair(f"study mapreduce {shape} --seeds 1 --schedulers dcoflow,sincronia {output}")
    cofair(f"generate mapreduce {shape} --out drawn.csv")
    runs = cofair("simulate drawn.csv --schedulers dcoflow,sincronia --json")["runs"]
    assert [row["in_time_share"]["mean"] for row in found["rows"]] == [
        one["summary"]["in_time_share"] for one in runs
    ]
    assert found["format"] == 2 and found["rows"][0]["avg_cct_ratio"]["mean"] is None
    assert "in time & rejected" in Path("s/simulated-table.tex").read_text()


@pytest.mark.parametrize("baseline", ["rejects", "serves"])
def test_one_rejection_takes_away_a_studys_mean_and_its_ratios(baseline):
    def record(**figures):
        return {"status": "ok", "in_time_share": 0.5, **figures}

    runs = {
        "easy": {"rejects": record(avg_cct=1), "serves": record(avg_cct=1)},
        "hard": {"rejects": record(), "serves": record(avg_cct=9)},
    }
    rejects, serves = paired({}, runs, ["rejects", "serves"], baseline)
    assert (rejects.n, list(rejects.figures), serves.figures["avg_cct"].mean) == (2, ["in_time_share"], 5)
    assert ("avg_cct_ratio" in serves.figures) == (baseline == "serves")
    assert [*rejects.differences, *serves.differences] == ["in_time_share"]
