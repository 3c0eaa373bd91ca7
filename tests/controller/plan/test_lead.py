"""A coflow joins the order early enough for its rules to be in place at its start."""

import time

import pytest
from fake_switch import coflow, make_layout, running
from waiting import eventually

from cofair.controller.plan.lead import MAX_LEAD_S, Lead
from cofair.controller.schema.bodies import NewCoflow
from cofair.controller.storage.store import Store

MB = 1_000_000
NOW = 1_800_000_000.0


def test_the_lead_follows_the_rules_and_the_recent_orderings():
    lead = Lead()
    assert [lead.seconds(rules) for rules in (0, 400, 50_000)] == pytest.approx([0.04, 0.05, MAX_LEAD_S])
    lead.observe(0.03, rules=20)
    lead.observe(0.001, rules=20)
    assert [lead.seconds(rules) for rules in (20, 140)] == pytest.approx([0.06, 0.12])
    for _ in range(16):
        lead.observe(0.001, rules=20)
    assert lead.seconds(0) == pytest.approx(0.04)


@pytest.fixture
def planner():
    store = Store(None, make_layout(), {})
    yield store.load(1.0)[0]
    store.close()


def register(planner, body, now=NOW):
    [entry] = planner.ledger.register([NewCoflow(**body)], now, batch=False).added
    planner.advance(now)
    return entry


@pytest.mark.parametrize(("link", "lead_s"), [(0, 0.0601), (2, 0.04)], ids=["shared", "its own"])
def test_the_rules_that_an_arrival_may_demote_count_too(planner, link, lead_s):
    register(planner, coflow("wide", *[(0, 1, MB)] * 500))
    late = register(planner, coflow("late", (link, 3, MB), start=NOW + 5))
    assert planner.next_join(NOW) == NOW + 5 - MAX_LEAD_S
    assert NOW + 5 - planner.next_join(NOW + 4.9) == pytest.approx(lead_s, abs=1e-6)
    planner.advance(NOW + 5 - lead_s - 0.001)
    assert not late.ranked
    planner.advance(NOW + 5 - lead_s + 0.001)
    assert late.ranked


def test_a_coflow_that_has_joined_keeps_its_rules_and_ages_nobody(planner):
    register(planner, coflow("runs", (0, 1, MB)))
    planner.lead.observe(0.08, rules=1)
    early = register(planner, coflow("early", (2, 3, MB), start=NOW + 0.15))
    assert early.ranked and planner.min_slowdown == pytest.approx(1)
    planner.lead = Lead()
    register(planner, coflow("other", (1, 0, MB)), NOW + 0.01)
    assert early.ranked


def test_on_a_slow_switch_rules_are_in_place_at_the_start_or_it_is_counted(monkeypatch):
    for module in ("lead", "planner"):  # so that the margin is wider than a busy machine's pauses
        monkeypatch.setattr(f"cofair.controller.plan.{module}.MAX_LEAD_S", 2.0)
    with running() as rig:
        rig.switch.commit_s = 0.8
        rig.register(coflow("runs", *[(0, 1, 9 * MB)] * 520))  # too many to read at an arrival
        rig.register(coflow("next", (2, 3, MB), start=time.time() + 2.5))
        eventually(lambda: rig.get("/v1/coflows/next")["installed"])
        assert rig.metric("cofair_late_starts_total") == 0
        rig.switch.commit_s = 1.2
        rig.register(coflow("last", (2, 3, MB), start=time.time() + 1))
        eventually(lambda: rig.metric("cofair_late_starts_total") == 1)


def test_a_wide_switch_gets_a_longer_lead():
    leads = [Lead(ports).seconds(0) for ports in (8, 40, 150, 1000)]
    assert leads == pytest.approx([0.04, 0.04, 0.15, MAX_LEAD_S])
