"""cofair-strict. Links carry 1 byte per second."""

import threading
from dataclasses import replace
from itertools import permutations
from types import SimpleNamespace

import numpy as np
import pytest
from rate_checker import Unsound, checked_slowdowns
from small_workloads import random_workload, unit_workload
from waiting import eventually

from cofair.scheduler import Aim, Backlog, Scheduler, Target, metrics, order, rate_session, simulate
from cofair.scheduler.exact import exact_min_slowdown
from cofair.scheduler.exact.highs import Program
from cofair.scheduler.policies.solved import cofair_strict
from cofair.workloads import wide_narrow

STRICT = "cofair-strict"
# a takes 2 s at best, and only if each of its flows 0->0 and 1->1 overlaps one of the others. Taken as
# listed, those two go first and together, and then 0->2 and 1->2 need a second each. b needs 4 s on link 3.
NO_ORDER = unit_workload([(0, 0, 1), (1, 1, 1), (0, 2, 1), (1, 2, 1)], [(3, 3, 4)])
# E^p is 1. But for that a needs both senders for the first second, and b needs one of them all the time.
BELOW_E_STAR = unit_workload([(0, 0, 1), (2, 2, 1)], [(0, 1, 1), (2, 1, 1)])


@pytest.fixture
def lps(monkeypatch):
    """The threads in which LPs were solved."""
    threads, solve = [], Program.solve
    monkeypatch.setattr(Program, "solve", lambda *a: threads.append(threading.current_thread()) or solve(*a))
    return threads


def slowdowns(workload, run, phi="plain"):
    return metrics(workload, run.cct, phi=phi).slowdown


def test_by_hand_one_lp_meets_a_target_that_no_order_does(lps):
    for ranks in permutations(range(2)):
        fixed = Scheduler("fixed", "", order=lambda *_, ranks=ranks: ranks)
        assert simulate(NO_ORDER, fixed).cct == pytest.approx([3, 4])
    run = simulate(NO_ORDER, STRICT)
    assert (run.target, run.notes, len(lps)) == (1, [], 1)
    assert run.cct == pytest.approx([2, 4])


def test_by_hand_a_target_below_e_star_is_raised_and_the_run_says_so():
    # If a ends at t, b can send t - 1 from each of its senders by then, and so ends at t + 2 - 2 (t - 1).
    # Their slowdowns t and (4 - t) / 2 meet at 4/3.
    run = simulate(BELOW_E_STAR, STRICT)
    assert run.cct == pytest.approx([4 / 3, 8 / 3])
    assert run.notes == ["No schedule meets the target, so it was raised by 33.3% to E* = 1.333334."]
    assert simulate(BELOW_E_STAR, STRICT, slowdown=1.4).notes == []
    assert order(BELOW_E_STAR, STRICT).notes[0] == run.notes[0]


def test_by_hand_it_lowers_the_weighted_cct_within_the_target():
    # At E = 1.4, t may be from 1.2 to 1.4. The cost is w t + 4 - t, so a's weight decides which.
    for weight, t in ((3, 1.2), (0.5, 1.4)):
        workload = replace(BELOW_E_STAR, weight=np.array([weight, 1.0]))
        assert simulate(workload, STRICT, slowdown=1.4).cct == pytest.approx([t, 4 - t])


@pytest.mark.parametrize("allocation", ["greedy", "fair"])
@pytest.mark.parametrize("target", ["3x", "inf"])
def test_where_an_order_will_do_it_is_that_of_cofair_refined(lps, allocation, target):
    workload = random_workload(1)
    ours, refined = (
        simulate(workload, name, slowdown=target, allocation=allocation)
        for name in (STRICT, "cofair-refined")
    )
    assert (ours.cct.tolist(), ours.notes, lps) == (refined.cct.tolist(), [], [])


@pytest.mark.parametrize("seed", range(30))
def test_no_coflow_of_a_batch_is_above_e_star_and_the_rates_are_sound(seed):
    workload, phi = random_workload(seed, ports=3), "volume" if seed % 5 == 0 else "plain"
    if seed % 7 == 0:
        spread = 10 ** np.random.default_rng(seed).uniform(0, 7, len(workload))
        workload = replace(workload, size=workload.size * spread[workload.owner])
    settings = {"options": {"budget": 0}, "allocation": "fair" if seed % 4 == 0 else "greedy"}
    run, least = simulate(workload, STRICT, phi=phi, **settings), exact_min_slowdown(workload, phi=phi)
    checked = checked_slowdowns(workload, rate_session(STRICT, workload.fabric, **settings), phi)
    assert checked == pytest.approx(slowdowns(workload, run, phi))
    assert checked.max() <= least * (1 + 1e-9)
    assert bool(run.notes) == (least > run.target)


@pytest.mark.parametrize("seed", range(8))
def test_with_arrivals_no_slowdown_is_above_the_highest_target_that_it_names(seed):
    workload = random_workload(seed, coflows=7, ports=3, arrivals=True)
    settings = {"options": {"budget": 0}, "allocation": "fair" if seed % 4 < 2 else "greedy"}
    run = simulate(workload, STRICT, **settings)
    highest = float(run.notes[-1].split(" was ")[1].split(",")[0])
    checked = checked_slowdowns(workload, rate_session(STRICT, workload.fabric, **settings))
    assert checked == pytest.approx(slowdowns(workload, run))
    assert run.min_slowdown * (1 - 1e-9) <= checked.max() <= highest * (1 + 1e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"time_budget": 0}, "the time_budget of 0 s ran out"), ({"max_variables": 3}, "max_variables = 3")],
)
def test_past_a_limit_it_is_cofair_refined_and_says_that_the_guarantee_is_off(options, cause):
    run = simulate(NO_ORDER, STRICT, options=options)
    assert run.cct.tolist() == simulate(NO_ORDER, "cofair-refined").cct.tolist() == [3, 4]
    for (note,) in (run.notes, order(NO_ORDER, STRICT, options=options).notes):
        assert note.startswith("The guarantee is off") and cause in note


def test_with_arrivals_and_a_limit_it_promises_nothing():
    workload = replace(NO_ORDER, release=np.array([0.0, 10.0]))
    (note,) = simulate(workload, STRICT, options={"max_variables": 3}).notes
    assert note.startswith("In 1 of 2 plans: The guarantee is off")


def test_held_rates_void_the_guarantee():
    assert simulate(NO_ORDER, STRICT, options={"interval": 1}).notes[0].startswith("The guarantee is off")


def test_live_it_answers_at_once_plans_aside_and_keeps_its_plan_through_drift(lps, monkeypatch):
    may_plan, decide = threading.Event(), cofair_strict.decide
    monkeypatch.setattr(cofair_strict.Strict, "decide", lambda _, *a: may_plan.wait(10) and decide(*a))
    session, batch = rate_session(STRICT, NO_ORDER.fabric, live=True), Backlog.from_workload(NO_ORDER)
    assert session.rates("ab", batch).tolist() == [1, 1, 0, 0, 1]
    assert session.notes == [] and session.rates_last_s < 0.1

    later = replace(Backlog.from_workload(replace(NO_ORDER, size=np.array([0.5, 1, 1, 0.5, 4]))), now=0.5)
    session.rates("ab", later)
    assert session.notes == ["The guarantee is off: traffic ran under a quick order until the plan was made."]
    may_plan.set()
    eventually(lambda: session.follows_stages)
    for _ in range(3):
        assert session.rates("ab", later)[2:4].sum() == pytest.approx(1)  # a's busiest link is never idle
    assert len(lps) == 1 and lps[0] is not threading.current_thread()


def test_live_with_an_aside_it_leaves_the_planning_to_its_caller(lps):
    session, batch, wanted = rate_session(STRICT, NO_ORDER.fabric), Backlog.from_workload(NO_ORDER), []
    threads = set(threading.enumerate())
    session.aim(Aim(Target(), "greedy", True, wanted.append))
    assert session.rates("ab", batch).tolist() == [1, 1, 0, 0, 1]
    assert set(threading.enumerate()) <= threads and not session.follows_stages
    [plan] = wanted
    plan()
    assert session.follows_stages and len(lps) == 1


def test_live_a_failure_to_plan_leaves_the_quick_order_and_says_so(monkeypatch):
    monkeypatch.setattr(cofair_strict.Strict, "decide", lambda *_: 1 / 0)
    session, batch = rate_session(STRICT, NO_ORDER.fabric, live=True), Backlog.from_workload(NO_ORDER)
    session.rates("ab", batch)
    eventually(lambda: session.notes)
    assert session.notes[0].startswith("The guarantee is off: planning failed (ZeroDivisionError")
    assert session.rates("ab", batch).tolist() == [1, 1, 0, 0, 1]


@pytest.mark.parametrize(
    ("rate", "fault"), [(0.51, "link 0 is given"), (0, "none is sent"), (-1, "at least 0")]
)
def test_the_checker_refuses_unsound_rates(rate, fault):
    session = SimpleNamespace(rates=lambda ids, backlog: np.full(len(backlog.flows()[3]), rate))
    with pytest.raises(Unsound, match=fault):
        checked_slowdowns(NO_ORDER, session)


def test_an_order_that_meets_the_target_at_a_high_price_gives_way_to_the_lp():
    workload = wide_narrow(ports=10, coflows=14, q=0.2, seed=60)
    plain, refined, ours = (
        simulate(workload, name, phi="volume") for name in ("cofair", "cofair-refined", STRICT)
    )
    for run in (refined, ours):
        assert metrics(workload, run.cct, phi="volume", target=run.target).violations == 0
    assert ours.cct.mean() < 1.05 * plain.cct.mean() < refined.cct.mean()
