"""cofair-strict in the controller, up to the rates that the pacer is asked for."""

import threading
import time

import pytest
from fake_switch import coflow, make_layout, running
from waiting import eventually

from cofair.controller.pacing.pacer import Pacer
from cofair.scheduler.plans import replanning
from cofair.scheduler.policies.solved import cofair_strict

RATE = 1.25e6


@pytest.fixture
def rig(monkeypatch):
    applied = []
    monkeypatch.setattr(Pacer, "apply", lambda self, rates, _: applied.append(list(rates.values())))
    monkeypatch.delattr(replanning, "_in_a_thread")  # the controller runs the plans itself
    with running(make_layout(pacing=True), scheduler="cofair-strict") as rig:
        rig.applied = applied
        yield rig


def register_a_batch_with_e_star_of_four_thirds(rig):
    start = time.time() + 60
    a, b = [(0, 0, RATE), (2, 2, RATE)], [(0, 1, RATE), (2, 1, RATE)]
    rig.register([coflow("a", *a, start=start), coflow("b", *b, start=start)])


def test_no_request_waits_for_the_plan_which_is_made_once_and_says_that_it_raised_the_target(
    rig, monkeypatch
):
    may_plan, plans, decide = threading.Event(), [], cofair_strict.decide

    def decide_when_let(_, backlog, goal, limits):
        plans.append(limits.given_seconds)
        assert may_plan.wait(10)
        return decide(backlog, goal, limits)

    monkeypatch.setattr(cofair_strict.Strict, "decide", decide_when_let)
    rig.http.put("/v1/policy", json={"options": {"time_budget": 30}})
    register_a_batch_with_e_star_of_four_thirds(rig)
    assert rig.applied[-1] == pytest.approx([RATE, RATE, 0, 0])
    assert rig.get("/v1/schedule")["notes"] == []
    may_plan.set()
    eventually(lambda: rig.applied[-1] == pytest.approx([0.75 * RATE, 0.75 * RATE, 0.25 * RATE, 0.25 * RATE]))
    time.sleep(0.25)  # The rates are asked for twice more.
    assert plans == [30]
    assert rig.get("/v1/schedule")["notes"] == [
        "No schedule meets the target, so it was raised by 33.3% to E* = 1.333334."
    ]

    rig.http.put("/v1/policy", json={"slowdown": 1.4})
    eventually(lambda: len(plans) == 2 and rig.applied[-1] != pytest.approx([RATE, RATE, 0, 0]))
    assert rig.get("/v1/schedule")["notes"] == []


def test_past_its_time_budget_the_schedule_says_that_the_guarantee_is_off(rig):
    rig.http.put("/v1/policy", json={"options": {"time_budget": 0.001}})
    register_a_batch_with_e_star_of_four_thirds(rig)
    [note] = eventually(lambda: rig.get("/v1/schedule")["notes"])
    assert note.startswith("The guarantee is off: the time_budget of 0.001 s ran out")
    rig.http.put("/v1/policy", json={"scheduler": "cofair"})
    assert rig.get("/v1/schedule")["notes"] == []
