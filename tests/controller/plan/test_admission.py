"""Deadlines and the target `peak` through the API. A link carries 1.25 MB a second."""

import shutil
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
from fake_switch import coflow, make_layout, plug_in, running

from cofair import scheduler as scheduling
from cofair.cli.status import Snapshot, render
from cofair.scheduler import Coflow, Flow, Scheduler, Workload, order

SECOND = 1.25e6


def job(id, seconds, deadline=None, **more):
    return coflow(id, (0, 1, seconds * SECOND), deadline=deadline, **more)


def admitted(replies):
    return [reply["id"] for reply in replies if reply["admitted"]]


@pytest.mark.parametrize("scheduler", ["dcoflow", "cs-mha"])
def test_a_batch_is_judged_as_by_the_order_command(scheduler):
    rng = np.random.default_rng(1)
    flows = [
        [Flow(*rng.integers(4, size=2).tolist(), rng.uniform(1e7, 1e8)) for _ in "ab"] for _ in range(20)
    ]
    coflows = [Coflow(f"c{j}", some, deadline=rng.uniform(50, 300)) for j, some in enumerate(flows)]
    expected = order(Workload.from_coflows(coflows, make_layout().fabric()), scheduler)
    with running(scheduler=scheduler) as rig:
        rig.register([coflow(one.id, *one.flows, deadline=one.deadline) for one in coflows])
        schedule = rig.get("/v1/schedule")
        assert (schedule["order"], schedule["rejected"]) == (list(expected.ids), list(expected.rejected))
        assert len(rig.switch.flow_rules()) == 2 * len(expected.ids) < 40
        assert rig.metric("cofair_coflows_ended_total", outcome="rejected") == len(expected.rejected)


def test_an_admission_is_final_and_a_rejection_can_be_asked_again(tmp_path):
    with running(scheduler="dcoflow", state=tmp_path) as rig:
        first = rig.register(job("first", 100, 120))
        assert (first["admitted"], first["due"]) == (True, first["start"] + 120)
        assert first["deadline"] == pytest.approx(first["start"] + 100, abs=1e-3)  # the slowdown target's
        assert rig.register(job("first", 100, 130), 409)["field"] == "id"
        heavy = rig.register(job("heavy", 30, 40, weight=1000))
        assert (heavy["admitted"], heavy["state"], heavy["installed"]) == (False, "rejected", False)
        assert admitted(rig.register([job("small", 10, 20), job("whenever", 1)])) == ["small", "whenever"]
    with running(state=tmp_path) as rig:
        assert rig.register(job("first", 100, 120), 200)["due"] == first["due"]
        assert not rig.get("/v1/coflows/heavy")["admitted"]
        assert not rig.register(job("heavy", 30, 40))["admitted"]
        service = rig.service
        shown = Snapshot(
            first["start"], service.health(), service.policy(), service.schedule(), service.coflows()
        )
        text = "\n".join(line for line, _ in render(shown))
        assert "Rejected lately: heavy" in text and "in 120.0 s" in text
        rig.done("first")
        assert rig.register(job("heavy", 30, 45))["admitted"]
        assert rig.order() == ["small", "heavy", "whenever"]


@pytest.mark.parametrize("scheduler", ["dcoflow", "cs-mha"])
def test_a_future_coflow_is_judged_at_its_start_and_keeps_its_room(scheduler):
    with running(scheduler=scheduler) as rig:
        now = time.time()
        rig.register(job("running", 100, 101))
        asked = [job("early", 20, 25, start=now + 90), job("later", 20, 25, start=now + 99)]
        assert admitted(rig.register(asked)) == ["later"]  # 10 s and 1 s of `running` are left by then
        assert rig.register(job("booked", 50, 55, start=now + 200))["admitted"]
        assert not rig.register(job("across", 20, 30, start=now + 190))["admitted"]
        assert rig.register(job("across", 14, 30, start=now + 190))["admitted"]


def test_the_plan_can_be_read_while_each_start_of_a_list_is_judged(monkeypatch):
    locked, admit = [], scheduling.admit

    def counting(*arguments, **options):
        reader = threading.Thread(target=rig.service.schedule)
        reader.start()
        reader.join(0 if any(locked) else 10)
        locked.append(reader.is_alive())
        return admit(*arguments, **options)

    monkeypatch.setattr(scheduling, "admit", counting)
    with running(scheduler="dcoflow") as rig:
        first = time.time() + 100
        replies = rig.register([job(str(n), 1.5, 1.6, start=first + n) for n in range(100)])
    assert admitted(replies) == [str(n) for n in range(0, 100, 2)]
    assert locked == [False] * 100


@pytest.fixture
def long_hearing(monkeypatch):
    """A rig in which the verdict on `first` is not given until the test asks for it."""
    began, may_end, admit = threading.Event(), threading.Event(), scheduling.admit

    def slowly(*arguments, **options):
        if not began.is_set():
            began.set()
            assert may_end.wait(10)
        return admit(*arguments, **options)

    monkeypatch.setattr(scheduling, "admit", slowly)
    with running(scheduler="dcoflow") as rig, ThreadPoolExecutor(2) as pool:
        first = pool.submit(rig.register, [job("first", 100, 120), job("hopeless", 100, 1)])
        assert began.wait(10)
        yield rig, pool, lambda: may_end.set() or admitted(first.result())


def test_others_are_served_during_a_hearing_but_no_room_is_promised_twice(long_hearing):
    rig, pool, verdict = long_hearing
    rival = pool.submit(rig.register, job("rival", 100, 120))
    assert rig.register(job("whenever", 1))["installed"]
    assert rig.order() == ["whenever"]
    assert (verdict(), rival.result()["admitted"]) == (["first"], False)


def test_a_verdict_does_not_outlive_its_policy(long_hearing, monkeypatch):
    rig, _, verdict = long_hearing
    plug_in(monkeypatch, Scheduler("lenient", "", admit=lambda backlog, is_new, options: is_new))
    assert rig.http.put("/v1/policy", json={"scheduler": "lenient"}).status_code == 200
    assert verdict() == ["first", "hopeless"]


def test_a_plug_in_sees_the_flows_of_the_forecast(monkeypatch):
    seen = []

    def admit(backlog, is_new, options):
        seen.append(backlog.flows()[3] / SECOND)
        return is_new

    plug_in(monkeypatch, Scheduler("spy", "", admit=admit))
    with running(scheduler="spy") as rig:
        start = time.time() + 50
        rig.register([job("a", 10, start=start), job("b", 2, 5, start=start + 4)])
    assert seen[-1] == pytest.approx([6, 2])


def test_other_schedulers_admit_all_and_a_wrong_deadline_is_refused():
    with running() as rig:
        assert rig.register(job("hopeless", 10, 0))["admitted"]
        for wrong in (-1, "soon", "5", True, time.time() + 5):
            assert rig.register([job("a", 1, 5), job("b", 1, wrong)], 422)["field"] == "[1].deadline"
        assert rig.order() == ["hopeless"]


def test_a_state_of_schema_3_is_migrated(tmp_path):
    with running(state=tmp_path / "new") as rig:
        before = rig.register(job("old", 5))
    shutil.copytree(tmp_path / "new", tmp_path / "old")
    with closing(sqlite3.connect(tmp_path / "old" / "state.sqlite")) as database:
        database.executescript(
            "ALTER TABLE done DROP COLUMN sent;"
            "ALTER TABLE coflow DROP COLUMN job; ALTER TABLE coflow DROP COLUMN deadline;"
            "PRAGMA user_version = 3;"
            "UPDATE setting SET json = json_remove(json, '$.peaks') WHERE name = 'plan'"
        )
    with running(state=tmp_path / "old") as rig:
        assert rig.register(job("old", 5), 200) == before
        assert rig.register(job("new", 5, 20))["due"]


def test_a_peak_outlasts_its_burst_and_a_restart_and_then_fades(tmp_path, monkeypatch):
    def target_of_a_lone_coflow(rig):
        rig.register(job("alone", 1000))
        target = rig.get("/v1/schedule")["target"]
        rig.done("alone")
        return round(target, 2)

    def burst(rig):
        rig.register([job(id, 1000) for id in "abc"])
        for id in "abc":
            rig.done(id)

    with running(slowdown="peak", state=tmp_path) as rig:
        burst(rig)
        assert target_of_a_lone_coflow(rig) == 3
    clock = time.time
    for seconds, target in ((3500, 3), (3700, 1)):
        monkeypatch.setattr(time, "time", lambda seconds=seconds: clock() + seconds)
        with running(slowdown="peak", state=tmp_path) as rig:
            assert target_of_a_lone_coflow(rig) == target
    with running(state=tmp_path) as rig:
        burst(rig)
        assert rig.get("/v1/schedule")["peak"] == 3
        assert rig.http.put("/v1/policy", json={"slowdown": "peak:10min"}).json["slowdown"] == "peak:600s"
        assert target_of_a_lone_coflow(rig) == 1
