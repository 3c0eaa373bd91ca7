"""Coflows that are started later, and the terms of their jobs, from the API to the scheduler and the disk."""

import json
import sqlite3
import time
from contextlib import closing
from dataclasses import asdict

import numpy as np
import pytest
from fake_switch import coflow, make_layout, plug_in, running
from waiting import eventually

from cofair.cli.status import render, take_snapshot
from cofair.controller import ApiError, Client, Job
from cofair.controller.job_terms import terms_of
from cofair.controller.pacing.pacer import Pacer
from cofair.controller.plan.entries import digest_of
from cofair.controller.schema import limits
from cofair.scheduler import Backlog, Coflow, Flow, InputError, Scheduler, Workload, order_backlog

RATE = 1.25e6
NOW = time.time()
JOB = {"id": "etl", "arrival": NOW - 10, "isolation": 20.0, "size": 9e6, "stages": 3, "tail": 4.0}


def client_of(rig):
    def request(method, path, body):
        response = rig.http.open(path, method=method, data=body, content_type="application/json")
        if response.status_code >= 300:
            raise ApiError(response.status_code, response.json["error"], response.json["field"])
        return response.data

    client = Client()
    client._request = request
    return client


def sending(id, seconds=1, **more):
    return coflow(id, (0, 1, seconds * RATE), **more)


def refusal(call, *given, **named):
    with pytest.raises(ApiError) as caught:
        call(*given, **named)
    return caught.value.status, caught.value.field


@pytest.fixture
def backlogs(monkeypatch):
    """Those that the scheduler `spy` is given."""
    seen = []
    plug_in(monkeypatch, Scheduler("spy", "", order=lambda b, _: seen.append(b) or np.arange(len(b))))
    return seen


def test_a_waiting_coflow_has_ports_and_joins_the_order_in_place_of_its_parent():
    with running(scheduler="fifo") as rig:
        client = client_of(rig)
        child = client.register(sending("child", start="later", deadline=5))
        assert (child.state, child.start, child.due, child.installed) == ("waiting", None, None, False)
        assert client.set_policy(slowdown="1.2x") and rig.order() == [] and not rig.switch.flow_rules()
        parent, _ = client.register([sending("parent"), sending("other")])
        assert client.schedule().pending == ["child"]

        bundles = len(rig.switch.bundles)
        [started] = client.start([child], ended=[parent])
        assert (started.state, started.installed, started.due) == ("running", True, started.start + 5)
        assert started.flows[0].tcp_port == child.flows[0].tcp_port
        assert rig.switch.classes(asdict(started.flows[0]))[0] == started.flows[0].ingress_class > 0
        assert rig.order() == ["other", "child"] and client.coflow("parent").state == "finished"
        assert len([mods for mods in rig.switch.bundles[bundles:] if len(mods) > 1]) == 1

        assert client.start([child], ended=[parent])[0].start == started.start
        assert rig.register(sending("child", start="later", deadline=5), 200)["start"] == started.start


def test_a_start_that_cannot_be_given_changes_nothing():
    with running() as rig:
        client = client_of(rig)
        stage, gone = client.register([sending("a", start="later", job=JOB), sending("b", start="later")])
        runs = client.register(sending("c"))
        client.withdraw("b")
        assert refusal(client.start, [stage, gone], ended=[runs]) == (409, "serials[1]")
        assert refusal(client.start, [stage, runs], at=NOW) == (409, "serials[1]")
        assert refusal(client.start, [stage], at=NOW - 11) == (422, "start")
        assert refusal(client.start, [stage], at=1000 * NOW) == (422, "start")
        assert refusal(client.start, [stage], ended=[stage]) == (422, "ended")
        assert rig.http.post("/v1/start", json={"serials": [runs.serial + 1]}).status_code == 404
        assert [one.state for one in client.coflows()] == ["waiting", "running"]


def test_a_waiting_coflow_outlasts_the_expiry_of_silent_ones_but_not_a_day(monkeypatch):
    with running(expire_s=0.1) as rig:
        rig.register([sending("waits", start="later"), sending("silent")])
        eventually(lambda: rig.get("/v1/coflows/silent")["state"] == "expired")
        assert rig.get("/v1/coflows/waits")["state"] == "waiting"
        monkeypatch.setattr(limits, "MAX_START_OFFSET_S", 0.1)
        eventually(lambda: rig.get("/v1/coflows/waits")["state"] == "expired")
        assert rig.get("/healthz")["live_flows"] == 0


def test_a_deadline_is_judged_without_the_waiting_and_never_without_its_own_start():
    with running(scheduler="dcoflow") as rig:
        assert rig.register([sending("a", start="later", deadline=9)], 422)["field"] == "[0].start"
        waits, fits = rig.register([sending("a", 99, start="later"), sending("b", deadline=9, job=JOB)])
        assert (waits["state"], fits["state"]) == ("waiting", "running")


@pytest.mark.parametrize(
    ("more", "status", "field"),
    [
        ({"job": JOB | {"arrival": 2.5}}, 422, "job.arrival"),
        ({"job": JOB | {"arrival": 1000 * NOW}}, 422, "job.arrival"),
        ({"job": JOB | {"isolation": 0}}, 422, "job.isolation"),
        ({"job": JOB | {"tail": 20}}, 422, "job.tail"),
        ({"job": JOB | {"tail": -1}}, 422, "job.tail"),
        ({"job": JOB | {"stages": 0}}, 422, "job.stages"),
        ({"job": JOB | {"id": "a\nb"}}, 422, "job.id"),
        ({"job": {"id": "etl"}}, 422, "job.arrival"),
        ({"job": JOB, "start": NOW - 11}, 422, "start"),
        ({"start": "soon"}, 422, "start"),
        ({"start": 10**400}, 422, "start"),
        ({"job": JOB | {"stages": 4}}, 409, "job.stages"),
        ({"id": "first", "job": JOB | {"tail": 3}}, 409, "id"),
    ],
)
def test_terms_that_cannot_be_true_are_named(more, status, field):
    with running(connect=False) as rig:
        rig.register(sending("first", job=JOB))
        assert rig.register(sending("second") | more, status)["field"] == field


def test_the_scheduler_sees_the_same_jobs_after_a_restart(tmp_path, backlogs):
    with running(state=tmp_path, scheduler="spy", phi="volume") as rig:
        rig.register(sending("plain", 2))
        assert backlogs[-1].jobs is None
        rig.register([sending("a", job=JOB), sending("b", job=JOB | {"tail": 0}, start="later")])
        rig.register(sending("again", job=JOB | {"arrival": NOW - 5}))
        before, statuses = backlogs[-1], rig.get("/v1/coflows")
    with running(state=tmp_path) as rig:
        assert rig.get("/v1/coflows") == statuses and statuses[1]["job"] == JOB
        client = client_of(rig)
        [started] = client.start([client.coflow("b")])
        after = backlogs[-1]
    with running(state=tmp_path) as rig:
        assert client_of(rig).coflow("b") == started

    jobs = after.jobs
    assert jobs.job[:3].tolist() == before.jobs.job.tolist() and after.job_numbers.tolist() == [0, 1, 2, 1]
    assert jobs.arrival + statuses[0]["start"] - NOW == pytest.approx(
        [statuses[0]["start"] - NOW, -10, -5, -10], abs=1e-5
    )
    assert (jobs.isolation.tolist(), jobs.phi.tolist()) == ([2, 20, 20, 20], [2 * RATE, 9e6, 9e6, 9e6])
    assert (jobs.stages.tolist(), jobs.tail.tolist()) == ([1, 3, 3, 3], [0, 4, 4, 0])


def test_a_state_of_schema_4_is_migrated_and_keeps_its_digests(tmp_path):
    assert digest_of(1.0, None, [(0, 1, 5.0)], {}, 2.0).startswith("011b1a9814cb9005")
    with running(state=tmp_path) as rig:
        before = rig.register(sending("old", deadline=9))
    with closing(sqlite3.connect(tmp_path / "state.sqlite")) as database:
        database.execute("ALTER TABLE done DROP COLUMN sent")
        database.executescript("ALTER TABLE coflow DROP COLUMN job; PRAGMA user_version = 4")
    with running(state=tmp_path) as rig:
        assert rig.register(sending("old", deadline=9), 200) == before
        assert rig.register(sending("new", job=JOB))["job"] == JOB


@pytest.mark.parametrize("scheduler", ["cofair-jobs", "sincronia-jobs"])
@pytest.mark.parametrize("phi", ["plain", "volume"])
def test_the_order_and_the_target_are_the_models(scheduler, phi):
    rng, start = np.random.default_rng(1), time.time() + 60
    stages = [
        Coflow(f"{j}/{s}", [Flow(*rng.integers(4, size=2).tolist(), rng.uniform(1, 9) * RATE)], job=str(j),
               after=[f"{j}/0"] * (s == 2))
        for j in range(5)
        for s in range(3)
    ]  # fmt: skip
    workload = Workload.from_coflows(stages, make_layout().fabric())
    first = np.flatnonzero([not stage.after for stage in stages])
    whole = Backlog.from_workload(workload, phi=phi)
    columns = (getattr(whole, name)[first] for name in ("load", "release", "isolation", "phi", "weight"))
    model = order_backlog(Backlog(whole.capacity, *columns, 0, jobs=whole.jobs.rows(first)), scheduler, "min")
    with running(scheduler=scheduler, phi=phi) as rig:
        replies = rig.register(
            [
                coflow(stage.id, *stage.flows, job=asdict(job), start="later" if stage.after else start)
                for stage, job in zip(stages, terms_of(workload, start), strict=True)
            ]
        )
        schedule = rig.get("/v1/schedule")
    assert schedule["order"] == [stages[j].id for j in first[model.order]]
    assert schedule["target"] == pytest.approx(model.target)
    due = model.target * whole.jobs.isolation / whole.jobs.phi - whole.jobs.tail
    assert [replies[j]["deadline"] - start for j in first] == pytest.approx(due[first], abs=1e-4)


def test_a_target_is_held_against_the_jobs_and_a_tiny_job_does_not_set_it():
    start = time.time() + 60
    long, tiny = JOB | {"arrival": start - 35}, JOB | {"id": "tiny", "arrival": start - 1, "isolation": 1e-3}
    with running(scheduler="cofair-jobs", slowdown="peak") as rig:
        rig.register(
            [
                sending("a", start=start, job=long),
                coflow("b", (2, 3, 100), start=start, job=tiny | {"tail": 0}),
            ]
        )
        assert rig.get("/v1/schedule")["target"] == pytest.approx((35 + 1 + 4) / 20)
        assert refusal(client_of(rig).set_policy, slowdown=1.9) == (422, "slowdown")
        client_of(rig).set_policy(scheduler="cofair", slowdown=1.9)


def test_the_least_target_of_jobs_never_falls_even_through_a_restart(tmp_path):
    with running(state=tmp_path, scheduler="cofair-jobs") as rig:
        start = time.time() + 60
        rig.register(sending("late", start=start, job=JOB | {"arrival": start - 55}))
        rig.done("late")
    with running(state=tmp_path) as rig:
        rig.register(sending("next"))
        assert rig.get("/v1/schedule")["target"] == pytest.approx((55 + 1 + 4) / 20)


def test_aalo_remembers_a_jobs_bytes_while_the_switch_is_idle(monkeypatch):
    applied = []
    monkeypatch.setattr(Pacer, "apply", lambda self, rates, _: applied.append(dict(rates)))
    with running(make_layout(pacing=True), scheduler="aalo-jobs") as rig:
        rig.register(sending("large", 100, job=JOB))
        rig.done("large")
        young = JOB | {"id": "young", "arrival": NOW}
        stages = rig.register([sending("next", job=JOB), sending("young", job=young)])
        assert [applied[-1][0, one["flows"][0]["tcp_port"]] for one in stages] == pytest.approx([0, RATE])


def test_the_client_works_out_a_jobs_terms_which_the_journal_and_status_show(tmp_path):
    stages = [
        coflow("map", ("host0", "host1", 2 * RATE), compute=1, weight=2),
        coflow("left", (1, 2, RATE), after=["map"], compute=0.5),
        coflow("right", (2, 3, 3 * RATE), after=["map"]),
    ]
    with running(journal=tmp_path / "journal", scheduler="cofair-jobs") as rig:
        client = client_of(rig)
        replies = client.register_job("etl", stages, arrival=NOW)
        assert [one.job for one in replies] == [Job("etl", NOW, 6, 6 * RATE, 3, tail) for tail in (3, 0, 0)]
        assert replies[0].weight == 2 and client.register_job("etl", stages, arrival=NOW) == replies
        client.register(sending("plain"))
        [first] = client.start(replies[:1])
        rows = [text.split() for text, _ in render(take_snapshot(client))]
        assert ["-", "etl", "left", "waits", "to", "start"] in [row[:6] for row in rows]
        for wrong, words in (
            (stages[1:], "'map', which is not"),
            ([coflow("a", (0, "nowhere", 1))], "port 'nowhere'"),
            ([{"id": "a"}], "lacks the field 'flows'"),
        ):
            with pytest.raises(InputError, match=words):
                client.register_job("wrong", wrong)
    plain, staged = map(json.loads, (tmp_path / "journal").read_text().splitlines())
    assert (plain["format"], "stages" in plain, staged["format"]) == (1, False, 2)
    ports = [first.flows[0].tcp_port]
    assert staged["stages"] == [
        {"id": "map", "start": first.start, "tcp_ports": ports, "job": asdict(first.job)}
    ]
