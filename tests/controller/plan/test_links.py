"""Large changes of classes are made in stages: the front of each link at once, and the rest soon after."""

import random
from itertools import pairwise

import pytest
from fake_switch import coflow, make_layout, running
from waiting import eventually

from cofair.controller.plan import links
from cofair.controller.plan.classes import FRONT
from cofair.controller.schema.bodies import NewCoflow
from cofair.controller.storage.store import Store
from cofair.workloads import mapreduce

NOW = 1e9
PORTS = 4


def bodies(count, seed=0):
    coflows = mapreduce(ports=PORTS, coflows=count, mappers=3, reducers=2, seed=seed).coflows()
    return [coflow(one.id, *one.flows) for one in coflows]


def register(planner, now, *some):
    changes = planner.ledger.register([NewCoflow(**body) for body in some], now, batch=True)
    changes += planner.advance(now)
    return changes


def rules_of(planner, changes):
    return planner.hand_out_rules(planner.affected(changes))


def ranks_by_link(flows_in_order, classes_of):
    """On each link, the class of each coflow in the order. All its flows there must have the same."""
    found = {}
    for flows in flows_in_order:
        own = {}
        for src, dst, flow in flows:
            for link, rank in zip((src, PORTS + dst), classes_of(flow), strict=True):
                assert own.setdefault(link, rank) == rank
        for link, rank in own.items():
            found.setdefault(link, []).append(rank)
    return found.values()


def planned_ranks(planner):
    flows = [[(f.src, f.dst, f) for f in entry.unfinished()] for entry in planner.order.values()]
    return ranks_by_link(flows, planner.classes_of)


def is_exact(ranks, last):
    """Classes rise along the order, and the last is shared only when there are too few."""
    return all(a < b for a, b in pairwise([0, *ranks[:last], last + 1])) and set(ranks[last:]) <= {last}


def has_exact_front(ranks, last):
    return is_exact([*ranks[:FRONT], *sorted(ranks[FRONT:])[:1]], last) and max(ranks) <= last


@pytest.mark.parametrize(("last", "live"), [(12, 40), (20, 30), (55, 60), (55, 200)])
def test_the_front_is_always_exact_and_settling_makes_the_rest_so(tmp_path, monkeypatch, last, live):
    monkeypatch.setattr(links, "RULES_AT_ONCE", 5)
    layout, rng = make_layout(PORTS, marking="mac", classes=last), random.Random(last)
    store = Store(tmp_path, layout, {})
    planner, supply = store.load(1.0)[0], bodies(live + 120)
    store.unsaved += (changes := register(planner, NOW, *supply[:live]))
    sent, staged = rules_of(planner, changes), 0
    for step, body in enumerate(supply[live:]):
        now, some = NOW + step, rng.choice(list(planner.order.values()))
        if (event := rng.random()) < 0.5:
            changes = register(planner, now, body)
        elif event < 0.75:
            changes = planner.remove(some, "withdrawn", now)
        else:
            changes = planner.end_flow(rng.choice(some.unfinished()), now)
        assert all(has_exact_front(ranks, last) for ranks in planned_ranks(planner))
        is_behind = not all(is_exact(ranks, last) for ranks in planned_ranks(planner))
        staged += is_behind
        store.unsaved += changes
        assert store.save(planner) is None
        sent.update(rules_of(planner, changes))
        if step % 10 == 0:  # a restart finds the links that are not settled
            store.close()
            store = Store(tmp_path, layout, {})
            planner = store.load(1.0)[0]
        assert planner.links.unsettled or not is_behind
        store.unsaved += (changes := planner.links.settle(rng.choice([0, 1, 10_000])))
        if not planner.links.unsettled:
            assert all(is_exact(ranks, last) for ranks in planned_ranks(planner))
        sent.update(rules_of(planner, changes))
        wanted = {cookie: rule for cookie, rule in planner.table().items() if rule.src_ip}
        assert {cookie: rule for cookie, rule in sent.items() if rule} == wanted
    store.close()
    assert staged >= 10


@pytest.fixture
def planner():
    store = Store(None, make_layout(PORTS, marking="mac", classes=55), {})
    yield store.load(1.0)[0]
    store.close()


TINY = [(src, dst, 1) for src in range(PORTS) for dst in range(PORTS)]


def test_a_job_that_waits_gets_far_fewer_changes_ahead_of_its_answer(planner):
    register(planner, NOW, *bodies(300))
    at_once = len(rules_of(planner, register(planner, NOW, coflow("tiny", *TINY))))
    assert 4 * at_once < len(rules_of(planner, planner.links.settle(10_000)))


def test_a_coflow_that_is_registered_ahead_joins_with_every_class_exact(planner):
    register(planner, NOW, *bodies(300))
    register(planner, NOW, coflow("tiny", *TINY, start=NOW + 1))
    planner.advance(NOW + 0.97)
    assert planner.ledger.by_id["tiny"].ranked and not planner.links.unsettled
    assert all(is_exact(ranks, 55) for ranks in planned_ranks(planner))


def test_a_small_change_is_made_whole(planner):
    for body in bodies(30):
        register(planner, NOW, body)
        assert not planner.links.unsettled
    assert max(map(len, planner.links.queues)) > FRONT


def test_the_switch_comes_to_have_the_whole_order_with_no_further_event(monkeypatch):
    steps, settle = [], links.Links.settle
    monkeypatch.setattr(links.Links, "settle", lambda *arguments: steps.append(1) or settle(*arguments))
    with running(make_layout(PORTS, marking="mac", classes=55)) as rig:
        registered = rig.register(bodies(120))
        registered.append(rig.register(coflow("tiny", *TINY)))
        by_id = {one["id"]: [(f["src"], f["dst"], f) for f in one["flows"]] for one in registered}
        in_order = [by_id[id] for id in rig.order()]
        eventually(lambda: not rig.metric("cofair_unsettled_links"))
        assert len(steps) > 1
        eventually(lambda: all(is_exact(ranks, 55) for ranks in ranks_by_link(in_order, rig.switch.classes)))
        assert rig.metric("cofair_rule_latency_seconds_count") == 2  # settling is not an event
