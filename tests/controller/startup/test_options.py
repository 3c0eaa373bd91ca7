"""A scheduler's own options, from the API and the command line to the scheduler."""

import time

import numpy as np
import pytest
from fake_switch import coflow, make_layout, plug_in, running
from waiting import eventually

from cofair.controller import Client, Policy, Schedule
from cofair.controller.pacing.pacer import Pacer
from cofair.scheduler import Option, Scheduler

MB = 1_000_000


def put(rig, **change):
    return rig.http.put("/v1/policy", json=change)


def by_size(backlog, goal):
    return np.argsort(backlog.bottleneck * (-1 if goal.options.get("largest") is True else 1))


@pytest.mark.parametrize("declared", [[Option("largest", "boolean", "")], None], ids=["typed", "untyped"])
def test_options_reach_the_order_and_outlive_a_restart(declared, monkeypatch, tmp_path):
    plug_in(monkeypatch, Scheduler("sized", "", order=by_size, options=declared))
    with running(state=tmp_path, scheduler="sized") as rig:
        rig.register([coflow("big", (0, 1, 9 * MB)), coflow("small", (0, 1, MB))])
        assert rig.order() == ["small", "big"]
    with running(state=tmp_path, options={"largest": "true"}) as rig:
        assert rig.order() == ["big", "small"]
        assert put(rig, scheduler="sized", phi="volume").json["options"] == {"largest": True}
        assert put(rig, options={"largest": False}).json["options"] == {"largest": False}
        assert rig.order() == ["small", "big"]
    with running(state=tmp_path, options={"largest": "true"}) as rig:
        assert rig.get("/v1/policy")["options"] == {"largest": False}
    with running(state=tmp_path, scheduler="cofair-refined") as rig:
        assert rig.get("/v1/policy")["options"] == {}
        assert put(rig, options={"budget": "7"}).json["options"] == {"budget": 7}
        assert put(rig, scheduler="sized").json["options"] == {}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"options": {"budget": 5}}, "'budget' is not an option of cofair"),
        ({"scheduler": "cofair-refined", "options": {"budget": "many"}}, "budget must be a number"),
        ({"scheduler": "fair", "options": {"interval": 1}}, "only in the simulator"),
        ({"options": [1]}, "object"),
        ({"options": {"a": "x" * 70_000}}, "at most 65,536 bytes"),
    ],
)
def test_a_wrong_option_is_named_and_changes_nothing(change, words):
    with running(connect=False) as rig:
        refusal = put(rig, **change)
        assert (refusal.status_code, refusal.json["field"]) == (422, "options")
        assert words in refusal.json["error"]
        assert Policy(**rig.get("/v1/policy")) == Policy("cofair", "plain", "min")


@pytest.mark.parametrize("event_driven", [True, False])
def test_a_rate_scheduler_gets_its_options_and_is_asked_as_often_as_it_says(event_driven, monkeypatch):
    applied, calls = [], []

    class Fixed:
        def __init__(self, fabric, options):
            self.rate = options["rate"]

        def rates(self, ids, backlog):
            calls.append(ids)
            return np.full(len(backlog.flows()[3]), float(self.rate))

    options = [Option("rate", "size", "", default=1000)]
    plug_in(monkeypatch, Scheduler("fixed", "", session=Fixed, options=options, event_driven=event_driven))
    monkeypatch.setattr(Pacer, "apply", lambda self, rates, _: applied.append(list(rates.values())))
    with running(make_layout(pacing=True), scheduler="fixed") as rig:
        rig.register(coflow("a", (0, 1, 900 * MB)))
        put(rig, options={"rate": "50kB"})
        assert applied == [[1000], [50_000]]
        calls.clear()
        time.sleep(0.35)
        assert bool(calls) != event_driven


def test_a_coflow_that_gets_its_rules_early_takes_no_share_until_its_start(monkeypatch):
    applied = []
    monkeypatch.setattr(
        Pacer, "apply", lambda self, rates, _: applied.append((time.time(), rates[0, 10_000]))
    )
    with running(make_layout(pacing=True), scheduler="varys") as rig:
        rig.register(coflow("big", (0, 1, 900 * MB)))
        rig.core.planner.lead.observe(1.0, rules=1)
        start = time.time() + 0.19
        assert rig.register(coflow("small", (0, 1, 9 * MB), start=start))["installed"]
        paused = eventually(lambda: [when for when, rate in applied if rate < 1])
        assert paused[0] > start - 0.011


def test_the_client_reads_an_older_controller(monkeypatch):
    schedule = {"order": [], "min_slowdown": None, "target": None, "fallback": False, "pending": []}
    replies = {"/v1/policy": {"scheduler": "edd", "phi": "plain", "slowdown": "2"}, "/v1/schedule": schedule}
    monkeypatch.setattr(Client, "_json", lambda self, method, path: replies[path])
    assert {Client().policy()} == {Policy("edd", "plain", "2", {})}
    assert Client().schedule() == Schedule(**schedule, searching=False)
