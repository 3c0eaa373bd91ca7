"""What the commands show of jobs, on a case worked by hand.

One link carries 1 B/s. Under fifo, b/z sends from 0 to 4. a/x is released at 1 and sends from 4 to 6, and a/y
is released at 7 and ends at 8. Alone, a needs 5 s. b/z and a/x cannot both end before 6: the bound is 6 / 4.
"""

import json
from pathlib import Path

import pytest
from studies import study, table

from cofair.experiments import load_result

JOBS = """job,stage,src,dst,size,after,compute
a,x,0,1,2,,1
a,y,0,1,1,x,1
b,z,0,1,4,,0
"""
ON = "jobs.csv --rate 1B/s"


def cells(text, first):
    return [line.split() for line in text.splitlines() if line.startswith(f"{first} ")]


def test_a_result_has_the_jobs_times_and_the_real_releases(cofair):
    result = cofair(f"simulate {ON} --schedulers fifo --json")
    [run] = result["runs"]
    assert result["format"] == 4 and result["target"] == result["min_job_slowdown"] == pytest.approx(1.5)
    assert run["job_times"] == [
        {"id": "a", "release": 0, "jct": 8, "isolation": 5, "slowdown": 1.6},
        {"id": "b", "release": 0, "jct": 4, "isolation": 4, "slowdown": 1},
    ]
    assert [(one["job"], one["after"], one["release"], one["cct"]) for one in run["coflows"]] == [
        ("a", [], 1, 5),
        ("a", ["a/x"], 7, 1),
        ("b", [], 0, 4),
    ]


def test_the_table_leads_with_jobs_and_keeps_stages_from_their_bound(cofair):
    printed = cofair(f"simulate {ON} --schedulers fifo --out r.json")
    assert cells(printed, "fifo") == [
        ["fifo", "6.00", "1.60", "1.07", "1"],
        ["fifo", "3.33", "2.50", "0.889"],
    ]
    assert "Lower bound on the largest job slowdown 1.50" in printed and "inimum" not in printed
    assert cofair("report r.json") == printed
    assert cofair(f"simulate {ON} --json")["runs"][0]["scheduler"] == "cofair-jobs"


def test_why_follows_a_job_through_the_stages_that_set_its_end(cofair):
    Path("jobs.csv").write_text(JOBS + "a,aside,2,3,1,,0\n")
    cofair(f"simulate {ON} --schedulers fifo --out r.json")
    printed = cofair("why r.json a")
    assert cells(printed, "a/x") == [["a/x", "1.000", "2.000", "3.000", "b"]] and "aside" not in printed
    assert cells(printed, "in") == [["in", "all", "2.000", "3.000", "3.000"]]
    [run] = cofair("why r.json a --json")["runs"]
    assert [(one["id"], one["release"]) for one in run["stages"]] == [("a/x", 1), ("a/y", 7)]
    [stage] = cofair("why r.json a/x --json")["runs"]
    assert [link["behind"] for link in stage["links"] if link["own"]] == [{"b/z": 3}]
    assert "no job or stage 'c'" in cofair("why r.json c", status=2)
    assert "no job 'a/x'" in cofair("why r.json a/x --job", status=2)


def test_bound_and_tradeoff_are_of_jobs(cofair):
    assert cofair(f"bound {ON} --json") == {"min_job_slowdown": pytest.approx(1.5)}
    found = cofair(f"tradeoff {ON} --schedulers fifo,sincronia-jobs --points 3 --json")
    fifo, baseline = found["others"]
    assert found["format"] == 3 and found["min_job_slowdown"] == pytest.approx(1.5)
    assert found["sweep"][0]["scheduler"] == "cofair-jobs" and "avg_cct" not in fifo
    assert (fifo["avg_jct"], fifo["max_job_slowdown"], fifo["violations"]) == (6, 1.6, 1)
    assert fifo["jct_vs_sincronia_jobs"] == 6 / baseline["avg_jct"]


@pytest.mark.parametrize(
    "line", ["order", "bound --exact", "bound --cct", "simulate --bound", "simulate --schedulers optimal"]
)
def test_what_needs_fixed_releases_refuses_jobs(cofair, line):
    assert "job" in cofair(f"{line} {ON}", status=2)


def test_an_order_of_stages_that_start_together_says_whose_bound_it_has(cofair):
    Path("jobs.csv").write_text("job,stage,src,dst,size\na,x,0,1,2\na,y,0,1,2\nb,z,0,1,1\n")
    assert cofair(f"order {ON} --scheduler cofair-jobs --json")["min_job_slowdown"] == pytest.approx(1.25)
    assert "largest stage slowdown 2.50" in cofair(f"order {ON}")
    explained = cofair(f"order {ON} --scheduler cofair-jobs --explain --json")["explain"]
    assert {one["id"]: one["deadline"] for one in explained} == pytest.approx(
        {"a/x": 5, "a/y": 5, "b/z": 1.25}
    )


@pytest.mark.parametrize(
    "damage",
    [
        lambda result: result.pop("min_job_slowdown"),
        lambda result: result["runs"][0]["job_times"].pop(),
        lambda result: result["runs"][0]["job_times"][0].update(slowdown=0),
        lambda result: result["runs"][0]["coflows"][0].update(after=["nothing"]),
        lambda result: result["runs"][0]["summary"].pop("avg_jct"),
    ],
)
def test_a_result_whose_jobs_do_not_fit_is_refused(cofair, damage):
    result = cofair(f"simulate {ON} --schedulers fifo --json")
    damage(result)
    Path("r.json").write_text(json.dumps(result))
    assert "r.json" in cofair("report r.json", status=2)


def test_a_study_counts_a_coflow_without_a_job_as_one(cofair, tmp_path):
    Path("plain.csv").write_text("coflow,src,dst,size\np,0,1,3\nq,0,1,1\n")  # slowdowns 1 and 4, bound 4 / 3
    Path("renamed.csv").write_text(JOBS.replace("a,", "c,"))
    Path("slower.csv").write_text(JOBS.replace("x,1", "x,3"))  # a takes 10 s, of 7 alone
    files = ["jobs.csv", "plain.csv", "renamed.csv", "slower.csv"]
    found = study(tmp_path / "s", *files, "--rate", "1B/s", "--schedulers", "fair,fifo")
    fifo = found["rows"][1]
    assert (found["format"], fifo["n"], fifo["duplicate"]) == (3, 3, 1)
    assert not {"violations", "max_over_min"} & {*fifo, *fifo["differences"]}
    assert fifo["avg_jct"]["mean"] == pytest.approx((6 + 3.5 + 7) / 3)
    runs = {(one["scheduler"], one["workload"]): one for one in table(tmp_path / "s/simulated-runs.csv")}
    for name, over_bound in (("jobs.csv", 1.6 / 1.5), ("plain.csv", 3)):
        own, base = runs["fifo", name], runs["fair", name]
        assert float(own["max_job_over_bound"]) == pytest.approx(over_bound)
        for key in ("avg_jct", "max_job_slowdown"):
            assert float(own[f"{key}_ratio"]) == pytest.approx(float(own[key]) / float(base[key]))
    jobs = [one for one in table(tmp_path / "s/simulated-job_times.csv") if one["scheduler"] == "fifo"]
    assert [(one["id"], one["stages"], one["jct"]) for one in jobs[:4]] == [
        *(("a", "2", "8.0"), ("b", "1", "4.0")),
        *(("p", "1", "3.0"), ("q", "1", "4.0")),
    ]
    assert [one["job"] for one in table(tmp_path / "s/simulated-coflows.csv")[:5]] == list("aabpq")
    latex = (tmp_path / "s/simulated-table.tex").read_text()
    assert "max / bound" in latex and "each coflow counts as a job" in latex


def test_a_study_varies_the_settings_of_jobs(cofair, tmp_path):
    study(tmp_path / "s", "all-reduce", "--seeds", 1, "--coflows", 2, "--vary", "iterations=2,3")
    jobs = table(tmp_path / "s/simulated-job_times.csv")
    assert {(one["iterations"], one["stages"]) for one in jobs} == {("2", "2"), ("3", "3")}
    assert jobs[0]["scheduler"] == "cofair-jobs"


def test_frames_keep_the_jobs_bound_away_from_stages(cofair):
    cofair(f"simulate {ON} --schedulers fifo --out r.json")
    result = load_result("r.json")
    jobs, stages = result.to_frame("job_times"), result.to_frame("coflows")
    assert jobs["slowdown"].tolist() == [1.6, 1] and jobs["min_job_slowdown"][0] == pytest.approx(1.5)
    assert stages["after"].tolist() == ["", "a/x", ""] and not {"target", "min_slowdown"} & set(stages)
