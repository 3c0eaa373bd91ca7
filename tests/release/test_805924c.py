"""What release 805924c offered still works, and what it wrote still opens. Its folder here holds both."""

import json
import shutil
import urllib.request
from pathlib import Path

import pytest
import surface
from processes import COFAIR, cofair
from real_switch import controller
from release import test_programs as programs
from release.test_stored_files import assert_holds

from cofair.controller.storage.journal import Journal
from cofair.experiments import Job, load_result, read_mix, simulate_schedulers
from cofair.experiments.testbed import decisions
from cofair.workloads import read_workload, to_document

RELEASE = Path(__file__).parent / "805924c"


def stored(name):
    return json.loads((RELEASE / name).read_text(encoding="utf-8"))


RELEASED = stored("surface.json")


@pytest.fixture(scope="module")
def today():
    """Today's surface, for the first release's checks to hold against this release's."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(programs, "RELEASED", RELEASED)
        yield surface.surface()


@pytest.mark.parametrize("path", RELEASED["names"])
def test_a_python_name_keeps_its_parameters_and_members(path, today):
    programs.test_a_python_name_keeps_its_parameters_and_members(path, today)


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_a_command_keeps_its_flags(command, today):
    programs.test_a_command_keeps_its_flags(command, today)


def test_the_routes_and_the_schedulers_stay(today):
    programs.test_the_routes_keep_their_answers_and_fields(today)
    programs.test_the_schedulers_keep_their_names(today)


def test_a_workload_with_deadlines_opens_whole():
    assert_holds(to_document(read_workload(RELEASE / "workload.json")), stored("workload.json"))


@pytest.mark.parametrize(("name", "words"), [("mix-result.json", "größe"), ("simulated.json", "dcoflow")])
def test_a_result_opens_whole_and_makes_a_report(name, words, tmp_path):
    assert_holds(json.loads(load_result(RELEASE / name).to_json()), stored(name))
    done = cofair("report", RELEASE / name, "--out", tmp_path / "page.html")
    assert done.returncode == 0, done.stderr
    assert words in (tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("run", stored("simulated.json")["runs"], ids=lambda run: run["scheduler"])
def test_a_scheduler_simulates_the_released_numbers(run):
    [again] = simulate_schedulers(read_workload(RELEASE / "workload.json"), [run["scheduler"]]).runs
    assert [coflow.cct for coflow in again.coflows] == pytest.approx([one["cct"] for one in run["coflows"]])
    assert again.summary.in_time_share == pytest.approx(run["summary"]["in_time_share"])


def test_a_mix_opens_whole():
    mix = read_mix(RELEASE / "mix.json")
    assert mix.rate == 1.25e6
    assert mix.jobs == (
        Job("large", ("python3", "ring.py", "1250000", "1"), (0, 1), "torch", 0, RELEASE),
        Job("größe", ("python3", "ring.py", "250000", "2"), (1, 0), "torch", 0.2, RELEASE),
    )


@pytest.mark.parametrize("restart", [False, True])
def test_a_finished_study_exports_as_it_stands_and_a_restart_gives_the_same_figures(tmp_path, restart):
    folder = shutil.copytree(RELEASE / "study", tmp_path / "study")
    study = "study", RELEASE / "study.toml", "--out", folder, "--workers", 1, "--formats", "svg", "--json"
    if not restart:  # Two versions never meet in one figure.
        refused = cofair(*study, "--seeds", 9)
        assert refused.returncode == 2 and "another version of cofair" in refused.stderr
        assert (folder / "checkpoint.sqlite").read_bytes() == (
            RELEASE / "study/checkpoint.sqlite"
        ).read_bytes()
    done = cofair(*study, *["--restart"] * restart)
    assert done.returncode == 0, done.stderr
    assert ("ANOTHER VERSION" in (folder / "simulated-study.html").read_text()) != restart

    def rounded(text):
        return json.loads(text, parse_float=lambda number: round(float(number), 6))

    released = rounded((RELEASE / "study" / "simulated-study.json").read_text(encoding="utf-8"))
    assert (json.loads(done.stdout)["code_sha256"] == released["code_sha256"]) != restart
    for of_its_run in ("command", "code_sha256", "versions"):
        del released[of_its_run]
    assert_holds(rounded(done.stdout), released)


def test_a_fabric_file_and_a_state_open_whole(tmp_path):
    shutil.copy(RELEASE / "state.sqlite", tmp_path)
    command = [*COFAIR, "controller", "--openflow", "127.0.0.1:0"]
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with controller(command, "--fabric", RELEASE / "fabric.json", "--state", tmp_path) as (_, client):
        for route, reply in stored("replies.json").items():
            with direct.open(f"http://{client.address}{route}") as answer:
                assert_holds(json.load(answer), reply, route)
        assert client.flow_done("etl", 0).state == "finished"


def test_a_journal_is_continued_and_read(tmp_path, monkeypatch):
    path = Path(shutil.copy(RELEASE / "journal.jsonl", tmp_path))
    journal = Journal(path)
    journal.record(2e9, {10003: (3, 2)})
    journal.close()
    monkeypatch.setattr(decisions, "JOURNAL", path)
    with decisions.Decisions().following() as heard:
        assert sorted(one[1:] for one in heard.classes) == [(10001, 2, 1), (10002, 1, 1), (10003, 3, 2)]
