"""Sizes that are wrong or absent, from requests and counters to the order."""

import json
import time

import numpy as np
import pytest
from fake_switch import coflow, make_layout, plug_in, running
from waiting import eventually

from cofair.cli.status import Snapshot, render
from cofair.controller.openflow import watcher
from cofair.controller.plan import liveness
from cofair.controller.plan.classes import fit_steadily
from cofair.controller.plan.steady import steadied
from cofair.controller.state import chores
from cofair.scheduler import Backlog, Coflow, Fabric, Flow, Scheduler, Workload

MB = 1_000_000


@pytest.fixture(autouse=True)
def quick_polls(monkeypatch):
    for module, name in ((watcher, "SWEEP_S"), (watcher, "MIN_GAP_S"), (chores, "LONGEST_LEARN_S")):
        monkeypatch.setattr(module, name, 0.02)


def carry(rig, registered, payload, n=0):
    """Return when the controller has counted it."""
    flow = registered["flows"][n]
    entry = rig.core.planner.ledger.flows[flow["tcp_port"]]
    total = entry.sent + payload
    rig.switch.carry(flow, payload)
    eventually(lambda: entry.sent == total)


def done(rig, id, sent, n=0):
    return rig.http.post(f"/v1/coflows/{id}/flows/{n}/done", json={"sent": sent})


def ended_after(rig, seconds):
    """The coflows of the flows that so long a silence would end, with `--expire 60`."""
    ended, _ = rig.in_loop(
        liveness.review, rig.core.planner, time.time() + seconds, 0.75, 60, lambda _: False
    )
    return sorted(rig.core.planner.ledger.live[flow.serial].id for flow in ended)


@pytest.mark.parametrize(
    "name", ["cofair", "cofair-learn", "cofair-jobs", "cofair-refined", "sincronia", "edd", "sebf", "scf"]
)
def test_a_coflow_that_declares_a_hundredth_loses_its_place(name):
    with running(scheduler=name) as rig:
        liar, honest = rig.register([coflow("liar", (0, 1, MB)), coflow("honest", (0, 2, 20 * MB))])
        assert rig.order() == ["liar", "honest"]
        carry(rig, liar, 70 * MB)
        eventually(
            lambda: rig.switch.classes(honest["flows"][0])[0] < rig.switch.classes(liar["flows"][0])[0]
        )
        status = rig.get("/v1/coflows/liar")
        assert (status["size"], status["sent"], status["outrun"]) == (MB, 70 * MB, True)
        assert status["believed"] > 70 * MB and status["state"] == "running"


def test_a_peak_that_rested_on_an_outrun_size_is_taken_back():
    with running(slowdown="peak") as rig:
        rig.register([coflow("a", (2, 2, 100 * MB)), coflow("b", (2, 3, 400 * MB))])
        assert rig.get("/v1/schedule")["peak"] == pytest.approx(1.25)
        liars = rig.register([coflow(f"liar {n}", (0, 1, MB)) for n in range(4)])
        assert rig.get("/v1/schedule")["peak"] > 3.9
        carry(rig, liars[0], 70 * MB)
        eventually(lambda: rig.metric("cofair_relearned_total"))
        assert rig.get("/v1/schedule")["peak"] == pytest.approx(1.25)


@pytest.mark.parametrize(("settings", "counted"), [({}, 1.15), ({"buffer_packets": 100}, 1.7)])
def test_copies_do_not_make_a_flow_outrun_an_exact_size(settings, counted):
    with running(make_layout(**settings)) as rig:
        exact = rig.register(coflow("exact", (0, 1, MB)))
        carry(rig, exact, int(counted * MB))
        status = rig.get("/v1/coflows/exact")
        assert (status["outrun"], status["believed"], status["sent"]) == (False, None, MB)
        carry(rig, exact, MB // 5)
        eventually(lambda: rig.get("/v1/coflows/exact")["believed"] == 2 * MB)


def test_only_a_long_silence_ends_a_flow_whose_size_is_outrun_or_absent():
    with running(scheduler="fifo") as rig:
        sizes = {"exact": MB, "outrun": MB // 100, "unknown": None}
        for registered in rig.register([coflow(id, (n, n, sizes[id])) for n, id in enumerate(sizes)]):
            carry(rig, registered, MB)
        assert ended_after(rig, 2) == ["exact"]
        assert ended_after(rig, 31) == ["exact", "outrun", "unknown"]


def test_a_trusting_scheduler_serves_a_flow_with_no_size_and_says_so():
    with running() as rig:
        body = coflow("vague", (0, 1, None), (0, 2, 0))
        vague = rig.register(body)
        assert (vague["size"], vague["isolation"], vague["installed"]) == (None, None, True)
        assert [(flow["size"], flow["done"]) for flow in vague["flows"]] == [(None, False), (0, True)]
        assert rig.register(body, 200)["serial"] == vague["serial"]
        rig.register(coflow("vague", (0, 1, 1), (0, 2, 0)), 409)
        rig.register(coflow("sized", (0, 1, 5 * MB)))
        assert "cofair needs sizes, and 1 coflow has" in rig.get("/v1/schedule")["notes"][0]
        carry(rig, vague, 10 * MB)
        eventually(lambda: rig.order() == ["sized", "vague"])
        service = rig.service
        lines = render(Snapshot(0, service.health(), service.policy(), service.schedule(), service.coflows()))
        assert any("10MB sent of about 20MB" in text and "unknown" in text for text, _ in lines)
        assert rig.done("vague")["state"] == "finished"
        assert rig.get("/v1/schedule")["notes"] == []


@pytest.mark.parametrize("body", [{"sent": -1}, {"sent": "1"}, {"bytes": 1}, [1]])
def test_a_wrong_report_of_an_end_changes_nothing(body):
    with running() as rig:
        rig.register(coflow("a", (0, 1, MB)))
        assert rig.http.post("/v1/coflows/a/flows/0/done", json=body).status_code == 422
        assert rig.order() == ["a"]


@pytest.mark.parametrize("is_reported", [True, False])
def test_a_flow_that_ends_shows_the_size_of_the_others(is_reported, tmp_path):
    with running(scheduler="cofair-learn", journal=tmp_path / "journal") as rig:
        wide, _ = rig.register([coflow("wide", (0, 1, MB), (2, 3, MB)), coflow("other", (2, 1, 4 * MB))])
        assert rig.order() == ["wide", "other"] and wide["believed"] < 2 * MB
        if is_reported:
            done(rig, "wide", 50 * MB)
        else:
            carry(rig, wide, 50 * MB)
            rig.done("wide")
        eventually(lambda: rig.get("/v1/coflows/wide")["believed"] > 70 * MB)
        believed = rig.get("/v1/coflows/wide")["believed"]
        assert rig.get("/v1/coflows/wide")["flows"][0]["sent"] == 50 * MB
    lines = [json.loads(line) for line in (tmp_path / "journal").read_text().splitlines()]
    latest = dict(row for line in lines for row in line.get("believed", ()))
    assert latest[wide["flows"][0]["tcp_port"]] == round(believed)
    assert all(line["format"] == 1 + ("believed" in line) for line in lines)


def test_what_was_learned_outlasts_a_restart_and_not_a_change_of_policy(tmp_path):
    def believed(rig):
        size = rig.register(coflow("probe", (2, 2, MB)))["believed"]
        rig.http.delete("/v1/coflows/probe")
        return size

    with running(scheduler="cofair-learn", state=tmp_path) as rig:
        at_first = believed(rig)
        for n in range(8):
            rig.register(coflow(f"c{n}", (0, 1, MB)))
            done(rig, f"c{n}", 1.6 * MB)
        rig.register(coflow("vague", (0, 1, None), (0, 2, None)))
        done(rig, "vague", 3 * MB)
        learned, switch = believed(rig), rig.switch
        assert learned > 2 * at_first
    with running(scheduler="cofair-learn", state=tmp_path, switch=switch) as rig:
        flows = rig.get("/v1/coflows/vague")["flows"]
        assert [(f["size"], f["sent"], f["done"]) for f in flows] == [(None, 3 * MB, True), (None, 0, False)]
        assert believed(rig) == learned
        rig.http.put("/v1/policy", json={})
        assert believed(rig) == at_first


def test_the_stages_of_a_job_share_what_is_believed_of_it(monkeypatch):
    seen = []

    def order(backlog, goal):
        seen.append(backlog)
        return np.arange(len(backlog))

    plug_in(monkeypatch, Scheduler("spy", "", order=order))
    job = {"id": "j", "arrival": time.time() - 1, "isolation": 10, "size": 3 * MB, "stages": 3, "tail": 1}
    with running(scheduler="spy", phi="volume") as rig:
        stages = [coflow("a", (0, 1, MB), job=job), coflow("b", (2, 3, MB), job=job)]
        carry(rig, rig.register([*stages, coflow("plain", (1, 1, MB))])[0], 3 * MB)
        eventually(lambda: rig.metric("cofair_relearned_total"))
    assert seen[-1].volume.tolist() == [4 * MB, MB, MB]
    assert seen[-1].jobs.phi.tolist() == [6 * MB, 6 * MB, MB]
    assert seen[-1].jobs.isolation == pytest.approx([12.4, 12.4, 0.8])


def test_a_deadline_is_judged_on_what_a_rival_is_believed_to_have_left():
    with running(scheduler="dcoflow") as rig:
        liar = rig.register(coflow("liar", (0, 1, MB), deadline=50))
        carry(rig, liar, 70 * MB)  # It is believed to have 58 MB left, for 46 s.
        assert not rig.register(coflow("late", (0, 2, 10 * MB), deadline=20))["admitted"]


@pytest.mark.parametrize(("target", "expected"), [(7.0, [0, 1, 2]), (5.9, [0, 1, 2]), (4.0, [0, 2, 1])])
def test_an_order_changes_only_as_far_as_the_target_needs(target, expected):
    coflows = [Coflow(str(n), [Flow(0, 0, size)]) for n, size in enumerate((2, 3, 1))]
    backlog = Backlog.from_workload(Workload.from_coflows(coflows, Fabric.uniform(1, 1.0)))
    assert steadied(backlog, np.array([2, 0, 1]), np.arange(3), target).tolist() == expected


def test_when_the_classes_run_out_only_the_head_is_promoted():
    assert fit_steadily([3, 1, 2], {1: 5, 2: 6, 3: 8}, 9) == {3: 8, 1: 9, 2: 9}
    assert fit_steadily([2, 3, 1], {3: 8, 1: 9, 2: 9}, 9) == {2: 8, 3: 9, 1: 9}
