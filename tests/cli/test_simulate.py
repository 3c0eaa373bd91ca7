"""`simulate`, `order` and `tradeoff`, as a user runs them."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from cofair.experiments import simulation
from cofair.experiments.results import load_result
from cofair.workloads import from_document, read_workload, wide_narrow, write_workload

# One link. Smallest first is a, b, c, with slowdowns 1, 1.5 and 2; the heavy weight tempts Sincronia.
JOBS = "coflow,src,dst,size,weight\nc,0,0,3,100\na,0,0,1,1\nb,0,0,2,1\n"


def test_simulate_holds_every_scheduler_to_one_target(cofair):
    result = cofair("simulate jobs.csv --rate 1B/s --json --out r.json")
    assert (result["backend"], result["min_slowdown"], result["target"]) == ("simulator", 2, 2)
    cct = {one["scheduler"]: [round(c["cct"], 9) for c in one["coflows"]] for one in result["runs"]}
    assert cct == {"cofair": [6, 1, 3], "sincronia": [3, 4, 6], "fair": [6, 3, 5]}
    assert [one["summary"]["violations"] for one in result["runs"]] == [0, 2, 2]
    assert "predicted_cct" not in json.dumps(result)
    saved = load_result("r.json")
    assert simulation.fingerprint(from_document(saved.workload)) == saved.settings["workload_sha256"]


def test_the_table_never_says_measured(cofair):
    text = cofair("simulate jobs.csv --slowdown inf")
    assert text.startswith("SIMULATED") and "no target" in text
    assert "measured" not in text.lower() and "trusted" not in text.lower()


def test_one_class_is_no_scheduling(cofair):
    ordered, plain = cofair("simulate jobs.csv --schedulers cofair,fair --classes 1 --json")["runs"]
    assert ordered["summary"] == pytest.approx(plain["summary"])


def test_a_large_workload_is_embedded_only_on_request(cofair, monkeypatch):
    monkeypatch.setattr(simulation, "EMBEDDED_FLOWS", 2)
    assert "workload" not in cofair("simulate jobs.csv --json")
    assert "workload" in cofair("simulate jobs.csv --json --embed-workload")


def test_settings_reach_their_schedulers(cofair):
    result = cofair("simulate jobs.csv --rate 1B/s --schedulers coflex,optimal --p0 0.2 --slot 1 --json")
    assert result["settings"]["options"] == {"p0": 0.2, "slot": 1}
    assert min(coflow["static_progress"] for coflow in result["runs"][0]["coflows"]) == pytest.approx(0.2)
    assert result["runs"][1]["summary"]["max_slowdown"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("flags", "saved", "wide"),
    [
        ("coflex --p0 0", {"p0": 0}, 9),
        ("coflex --p0 0 --option backfill=False", {"p0": 0, "backfill": False}, 11),
        ("coflex --option p0=0 --backfill no", {"p0": 0, "backfill": False}, 11),
        ("optimal --option slot=1s", {"slot": 1}, 9),
        ("optimal --slot 500ms --option time_limit=null", {"slot": 0.5}, 9),
    ],
)
def test_an_option_is_read_by_its_type(cofair, flags, saved, wide):
    # While `one` runs, only backfill lets `wide` use its other link.
    Path("two.csv").write_text("coflow,src,dst,size\none,0,0,3\nwide,0,0,6\nwide,1,1,8\n")
    result = cofair(f"simulate two.csv --rate 1B/s --json --schedulers {flags}")
    assert result["settings"]["options"] == saved
    assert [coflow["cct"] for coflow in result["runs"][0]["coflows"]] == pytest.approx([3, wide])


def test_an_interrupted_simulation_keeps_what_had_finished(cofair, monkeypatch):
    real = simulation.simulate

    def interrupted(workload, name, **options):
        if name == "fair":
            raise KeyboardInterrupt
        return real(workload, name, **options)

    monkeypatch.setattr(simulation, "simulate", interrupted)
    cofair("simulate jobs.csv --out r.json", status=130)
    result = load_result("r.json")
    assert not result.complete and len(result.runs) == 2


@pytest.mark.parametrize(
    "line, cause",
    [
        ("simulate jobs.csv --slowdown 1.5", "smallest feasible target is 2"),
        ("order jobs.csv --slowdown 0.5x", "smallest feasible target is 2"),
        ("simulate jobs.csv --slowdown nan", "--slowdown"),
        ("simulate jobs.csv --rate 100", "--rate"),
        ("simulate jobs.csv --schedulers cofair,nope", "sincronia"),
        ("simulate jobs.csv --schedulers fair,fair", "twice"),
        ("simulate jobs.csv --schedulers ,", "at least one"),
        ("simulate jobs.csv --p0 0.3", "only to the scheduler coflex"),
        ("simulate jobs.csv --schedulers coflex --p0 nan", "--p0"),
        ("simulate jobs.csv --option oops", "NAME=VALUE"),
        ("simulate jobs.csv --option p0=0.3", "'p0' is not an option of cofair"),
        ("simulate jobs.csv --schedulers optimal --option slot=1MB", "slot must be a number of seconds"),
        ("tradeoff jobs.csv --schedulers coflex --option backfill=nope", "backfill must be true or false"),
        ("simulate jobs.csv --out jobs.csv", "overwrite"),
        ("simulate jobs.csv --out no/r.json", "does not exist"),
        ("simulate jobs.csv --out .", "directory"),
        ("simulate jobs.csv --out r.html --report r.html", "same file"),
        ("simulate missing.csv", "missing.csv"),
        ("order jobs.csv --scheduler fair", "no fixed order"),
        ("order jobs.csv --coflow z", "no coflow 'z'"),
        ("tradeoff jobs.csv --within 0.05", "5%"),
        ("tradeoff jobs.csv --plot t.gif", ".pdf"),
    ],
)
def test_a_mistake_is_named_and_costs_nothing(cofair, line, cause):
    assert cause in cofair(line, status=2)
    assert [path.read_text() for path in Path().iterdir()] == [JOBS]


def test_order(cofair):
    document = cofair("order jobs.csv --json")
    assert (document["order"], document["min_slowdown"], document["target"]) == (["a", "b", "c"], 2, 2)
    assert cofair("order jobs.csv --scheduler sincronia").splitlines()[-3:] == ["1  c", "2  a", "3  b"]


def test_explain(cofair):
    last = cofair("order jobs.csv --rate 1B/s --explain --json")["explain"][-1]
    assert (last["id"], last["deadline"], last["slack"], last["ahead"]) == ("c", 6, 0, ["a", "b"])
    assert cofair("order jobs.csv --slowdown inf --explain --json")["explain"][0]["deadline"] is None
    table = " ".join(cofair("order jobs.csv --rate 1B/s --explain --scheduler sincronia").split())
    assert "3 b 4.00 6.00 -2.00 ingress 0 c, a" in table
    assert "slack 1.00 s" in " ".join(cofair("order jobs.csv --rate 1B/s --coflow b").split())


def test_explain_says_so_when_its_json_would_have_too_many_names(cofair, monkeypatch):
    monkeypatch.setattr("cofair.cli.order._MOST_NAMES", 2)
    monkeypatch.setattr("cofair.cli.order._NAMED_AHEAD", 1)
    document = cofair("order jobs.csv --rate 1B/s --explain --json")
    assert (document["explain"][-1]["ahead"], document["explain"][-1]["ahead_count"]) == (["a"], 2)
    assert "only the first 1" in document["notes"][-1]
    assert cofair("order jobs.csv --rate 1B/s --coflow c --json")["explain"][0]["ahead"] == ["a", "b"]


def test_order_loads_nothing_heavy(cofair):
    script = (
        "import sys, cofair.cli.main as m; m.run(['order', 'jobs.csv', '--explain']); print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "ingress" in loaded and not {"numba", "scipy", "matplotlib", "pydantic"} & set(loaded.split())


def test_simulate_repeats_the_answer_of_tradeoff(cofair):
    write_workload(wide_narrow(ports=9, coflows=15), "wn.json")
    found = cofair("tradeoff wn.json --phi volume --schedulers sincronia,fair --json --plot t.svg")
    sweep, choice = found["sweep"], found["choice"]
    assert (sweep[0]["slowdown"], sweep[-1]["slowdown"]) == ("min", "inf")
    assert sweep[-1]["cct_vs_sincronia"] == pytest.approx(1)
    tighter = sweep[: sweep.index(choice)]
    assert tighter and all(point["cct_vs_sincronia"] > 1.05 for point in tighter)
    ours, theirs, _ = cofair(f"simulate wn.json --phi volume --slowdown {choice['slowdown']} --json")["runs"]
    assert ours["summary"]["avg_cct"] == choice["avg_cct"] <= 1.05 * theirs["summary"]["avg_cct"]
    assert ours["summary"]["max_slowdown"] == choice["max_slowdown"]
    assert found["settings"]["workload_sha256"] == simulation.fingerprint(read_workload("wn.json"))
    assert "SIMULATED" in Path("t.svg").read_text()
    assert f"--slowdown {choice['slowdown']}" in cofair("tradeoff wn.json --phi volume --schedulers fair")


def test_tradeoff_says_when_no_target_will_do(cofair):
    Path("jobs.csv").write_text("coflow,src,dst,size\nbig,0,0,9\nsmall,0,0,1\n")
    assert "No target keeps" in cofair("tradeoff jobs.csv --scheduler fifo --schedulers fair")
