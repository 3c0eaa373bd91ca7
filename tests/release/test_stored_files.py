"""What users stored with a release opens whole. The release itself wrote the files in its folder here."""

import json
import shutil
import urllib.request
from pathlib import Path

import pytest
from processes import COFAIR, cofair
from real_switch import controller

from cofair.experiments import load_result, simulate_schedulers
from cofair.workloads import read_workload, to_document

RELEASE = Path(__file__).parent / "f5f5ce1"


def stored(name):
    return json.loads((RELEASE / name).read_text(encoding="utf-8"))


def assert_holds(new, old, where="the document"):
    """All that `old` has is in `new`, which may have more fields."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value, f"{where}.{key}")
    elif isinstance(old, list):
        assert len(new) == len(old), where
        for index, value in enumerate(old):
            assert_holds(new[index], value, f"{where}[{index}]")
    else:
        assert new == old, where


def test_a_workload_opens_whole():
    assert_holds(to_document(read_workload(RELEASE / "workload.json")), stored("workload.json"))


@pytest.mark.parametrize("name", ["measured.json", "simulated.json"])
def test_a_result_opens_whole_and_makes_a_report(name, tmp_path):
    assert_holds(json.loads(load_result(RELEASE / name).to_json()), stored(name))
    done = cofair("report", RELEASE / name, "--out", tmp_path / "page.html")
    assert done.returncode == 0, done.stderr
    assert "größe/1" in (tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("run", stored("simulated.json")["runs"], ids=lambda run: run["scheduler"])
def test_a_scheduler_simulates_the_released_numbers(run):
    workload = read_workload(RELEASE / "workload.json")
    [again] = simulate_schedulers(workload, [run["scheduler"]], slowdown="1.2x").runs
    assert [coflow.cct for coflow in again.coflows] == pytest.approx([one["cct"] for one in run["coflows"]])


def test_a_fabric_file_and_a_state_open_whole(tmp_path):
    shutil.copy(RELEASE / "state.sqlite", tmp_path)
    command = [*COFAIR, "controller", "--openflow", "127.0.0.1:0"]
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with controller(command, "--fabric", RELEASE / "fabric.json", "--state", tmp_path) as (_, client):
        for route, reply in stored("replies.json").items():
            with direct.open(f"http://{client.address}{route}") as answer:
                assert_holds(json.load(answer), reply, route)
        assert client.flow_done("etl", 0).state == "finished"
