"""From requests to the class that the switch gives a packet."""

import random
import time

import pytest
from fake_switch import coflow, make_layout, running
from waiting import eventually

from cofair import scheduler
from cofair.controller.openflow import watcher
from cofair.controller.plan.lead import MAX_LEAD_S
from cofair.controller.runtime.loop import sleep
from cofair.controller.runtime.request_priority import Precedence
from cofair.controller.schema import limits
from cofair.workloads import mapreduce

MB = 1_000_000


@pytest.fixture
def quick_polls(monkeypatch):
    monkeypatch.setattr(watcher, "SWEEP_S", 0.02)
    monkeypatch.setattr(watcher, "MIN_GAP_S", 0.02)
    monkeypatch.setattr(watcher, "COUNTER_AGE_S", 0.15)


def classes(rig, *coflows):
    return [rig.switch.classes(registered["flows"][0]) for registered in coflows]


def keep_sending(rig, flow, seconds):
    until = time.monotonic() + seconds
    while time.monotonic() < until:
        rig.switch.carry(flow, 1000)
        time.sleep(0.005)


@pytest.mark.parametrize("name", ["cofair", "sincronia", "edd", "sebf", "fifo"])
@pytest.mark.parametrize("phi", ["plain", "volume"])
def test_a_batch_is_ordered_as_offline_and_installed_at_once(name, phi):
    workload = mapreduce(ports=8, coflows=30, seed=3, rate=1.25e6)
    expected = scheduler.order(workload, name, phi=phi)
    start = time.time() + 100
    with running(make_layout(8, marking="mac", classes=55), scheduler=name, phi=phi) as rig:
        batch = rig.register([coflow(c.id, *c.flows, start=start) for c in workload.coflows()])
        schedule = rig.get("/v1/schedule")
        assert schedule["order"] == list(expected.ids)
        assert schedule["min_slowdown"] == pytest.approx(expected.min_slowdown, rel=1e-12)
        assert all(c["state"] == "pending" and c["installed"] for c in batch)
        batch.sort(key=lambda c: schedule["order"].index(c["id"]))
        for port in range(8):
            for side, end in enumerate(("src", "dst")):
                on_link = [{rig.switch.classes(f)[side] for f in c["flows"] if f[end] == port} for c in batch]
                ranks = [rank for found in on_link for rank in found]
                # Evenly spaced, with free classes ahead for a coflow that arrives later.
                assert ranks == list(range(ranks[0], ranks[-1] + 1, 2)) and ranks[0] > 1


def test_an_arrival_is_ordered_on_what_the_counters_leave():
    with running(scheduler="sebf") as rig:
        big = rig.register(coflow("big", (0, 1, 6 * MB)))
        rig.register(coflow("early", (0, 2, 1 * MB)))
        assert rig.order() == ["early", "big"]
        rig.switch.carry(big["flows"][0], 5_500_000)
        time.sleep(0.01)
        rig.register(coflow("late", (0, 3, 2 * MB)))
        assert rig.order() == ["big", "early", "late"]
        assert rig.get("/v1/coflows/big")["sent"] == 5_500_000


@pytest.mark.parametrize(("window", "order"), [(0, ["old", "new"]), (200_000, ["new", "old"])])
def test_a_queued_window_is_still_to_be_sent(window, order):
    with running(make_layout(window_bytes=window), scheduler="sebf") as rig:
        old = rig.register(coflow("old", (0, 1, 2 * MB)))
        rig.switch.carry(old["flows"][0], 1_100_000)
        time.sleep(0.01)
        rig.register(coflow("new", (0, 2, MB)))
        assert rig.order() == order


def test_with_many_classes_an_arrival_overtakes_without_a_demotion():
    with running(make_layout(marking="mac", classes=55)) as rig:
        big = rig.register(coflow("big", (0, 1, 6 * MB)))
        assert classes(rig, big) == [(15, 15)]
        small = rig.register(coflow("small", (0, 2, MB)))
        assert classes(rig, small, big) == [(11, 15), (15, 15)]


def test_only_rules_that_change_are_sent_and_they_keep_their_counters():
    with running(scheduler="sebf") as rig:
        big = rig.register(coflow("big", (0, 1, 6 * MB), (2, 3, 6 * MB)))
        rig.switch.carry(big["flows"][0], 1448)
        small = rig.register(coflow("small", (0, 2, MB)))
        assert classes(rig, small, big) == [(1, 1), (2, 1)]
        assert len(rig.switch.bundles[-1]) == 2
        assert [rule.packet_count for rule in rig.switch.flow_rules()].count(1) == 1
        rig.done("small")
        assert len(rig.switch.bundles[-1]) == 1
        assert classes(rig, small, big) == [(0, 0), (2, 1)]


def test_a_pending_coflow_leaves_running_ones_alone_until_its_start():
    with running(scheduler="sebf") as rig:
        big = rig.register(coflow("big", (0, 1, 6 * MB)))
        start = time.time() + 1.5
        small = rig.register(coflow("small", (0, 2, MB), start=start))
        far = rig.register(coflow("far", (0, 2, 1000), start=start + 100))
        assert classes(rig, big, small, far) == [(1, 1), (0, 0), (0, 0)]
        assert rig.get("/v1/schedule")["pending"] == ["small", "far"]
        assert not small["installed"]
        eventually(lambda: classes(rig, big, small, far) == [(2, 1), (1, 1), (0, 0)])
        assert time.time() > start - MAX_LEAD_S
        rig.done("big")
        rig.done("small")
        assert classes(rig, far) == [(1, 1)]


def test_a_batch_installed_early_gives_way_to_one_that_starts_sooner():
    with running() as rig:
        later = rig.register(coflow("later", (0, 1, 1000), start=time.time() + 200))
        sooner = rig.register(coflow("sooner", (0, 1, MB), start=time.time() + 100))
        assert classes(rig, later, sooner) == [(0, 0), (1, 1)]
        now = rig.register(coflow("now", (0, 1, 9 * MB)))
        assert classes(rig, later, sooner, now) == [(0, 0), (0, 0), (1, 1)]
        assert rig.get("/v1/schedule")["min_slowdown"] == pytest.approx(1)


def test_the_policy_changes_under_live_coflows():
    with running(scheduler="fifo") as rig:
        both = rig.register([coflow("big", (0, 1, 6 * MB)), coflow("small", (0, 1, MB))])
        assert classes(rig, *both) == [(1, 1), (2, 2)]
        assert rig.http.put("/v1/policy", json={"scheduler": "sebf"}).status_code == 200
        assert classes(rig, *both) == [(3, 3), (2, 2)]
        reply = rig.http.put("/v1/policy", json={"scheduler": "fair"})
        assert reply.json == {"scheduler": "fair", "phi": "plain", "slowdown": "min", "options": {}}
        assert classes(rig, *both) == [(1, 1), (1, 1)]


def test_an_infeasible_number_is_refused_as_a_policy_and_never_as_a_registration():
    start = time.time() + 100
    with running(slowdown="1.5") as rig:
        rig.register([coflow(id, (0, 1, MB), start=start) for id in "ab"])
        schedule = rig.get("/v1/schedule")
        assert (schedule["target"], schedule["fallback"]) == (pytest.approx(2), True)
        assert max(c["deadline"] for c in rig.get("/v1/coflows")) == pytest.approx(start + 1.6, abs=1e-5)
        refusal = rig.http.put("/v1/policy", json={"scheduler": "edd", "slowdown": 1.9})
        assert (refusal.status_code, refusal.json["field"]) == (422, "slowdown")
        assert "is 2 " in refusal.json["error"]
        assert rig.get("/v1/policy")["scheduler"] == "cofair"
        assert rig.http.put("/v1/policy", json={"scheduler": "edd"}).status_code == 200
        assert rig.http.put("/v1/policy", json={"slowdown": "inf"}).status_code == 200
        assert rig.get("/v1/schedule")["target"] is None


@pytest.mark.parametrize("seed", range(3))
def test_classes_follow_the_order_through_any_history(seed):
    choose = random.Random(seed)
    with running(make_layout(3, classes=4)) as rig:
        for step in range(120):
            live = rig.get("/v1/coflows")
            if not live or choose.random() < 0.35:
                flows = [(*choose.choices(range(3), k=2), choose.randint(1, 9) * MB) for _ in range(2)]
                rig.register(coflow(f"c{step}", *flows))
            elif choose.random() < 0.9:
                rig.done(choose.choice(live)["id"], choose.randrange(2))
            else:
                rig.http.delete(f"/v1/coflows/{choose.choice(live)['id']}")
            live = {c["id"]: [f for f in c["flows"] if not f["done"]] for c in rig.get("/v1/coflows")}
            assert sorted(rig.order()) == sorted(live)
            assert len(rig.switch.flow_rules()) == sum(map(len, live.values()))
            ordered = [live[id] for id in rig.order()]
            for port in range(3):
                for side, end in enumerate(("src", "dst")):
                    on_link = [{rig.switch.classes(f)[side] for f in c if f[end] == port} for c in ordered]
                    ranks = [rank for found in on_link for rank in found]
                    assert ranks == sorted(ranks)
                    assert len(set(ranks)) == min(sum(map(bool, on_link)), 4)


def test_counters_end_a_flow_whose_done_never_comes(quick_polls):
    with running() as rig:
        flows = rig.register(coflow("job", (0, 1, MB), (2, 3, MB)))["flows"]
        rig.switch.carry(flows[0], MB)
        rig.switch.carry(flows[1], MB - 1)  # with its headers, this is well over a megabyte
        eventually(lambda: len(rig.switch.flow_rules()) == 1)
        time.sleep(0.1)
        assert [flow["done"] for flow in rig.get("/v1/coflows/job")["flows"]] == [True, False]
        assert rig.done("job", 0)["state"] == "running"
        rig.switch.carry(flows[1], 1)
        eventually(lambda: rig.get("/v1/coflows/job")["state"] == "finished")
        assert rig.done("job", 1)["state"] == "finished"
        assert rig.metric("cofair_flows_ended_total", evidence="counters") == 2


def test_a_starved_coflow_neither_ends_nor_expires(quick_polls):
    with running(scheduler="fifo", expire_s=0.6) as rig:
        first, queued, _, _ = rig.register(
            [
                coflow("first", (0, 1, 900 * MB)),
                coflow("queued", (0, 2, 5000)),
                coflow("starved", (3, 1, MB)),
                coflow("gone", (2, 3, MB)),
            ]
        )
        rig.switch.carry(queued["flows"][0], 5000)
        keep_sending(rig, first["flows"][0], 1.3)
        assert rig.order() == ["first", "queued", "starved"]
        assert rig.get("/v1/coflows/gone")["state"] == "expired"
        eventually(lambda: not rig.switch.flow_rules())
        states = {c["id"]: c["state"] for c in rig.get("/v1/coflows?ended=true")}
        assert states == {"first": "expired", "queued": "finished", "starved": "expired", "gone": "expired"}


def test_a_flow_that_a_slow_sweep_has_not_read_lately_is_not_silent(quick_polls, monkeypatch):
    monkeypatch.setattr(watcher, "RULES_PER_READING", 4)
    monkeypatch.setattr(Precedence, "give_way", lambda *_, **__: sleep(0.05))
    with running(scheduler="fifo") as rig:
        # Each is in another part of the table, so that one at least is read long before the sweep ends.
        ahead = rig.register(coflow("ahead", *[(n, n, 900 * MB) for n in range(4)]))["flows"]
        queued = rig.register(coflow("queued", *[(n, n, 5000) for n in range(4)]))["flows"]
        for flow in queued:
            rig.switch.carry(flow, 5000)
        for _ in range(15):
            for flow in ahead:
                keep_sending(rig, flow, 0.025)
        flows = rig.get("/v1/coflows/queued")["flows"]
        assert [(flow["sent"], flow["done"]) for flow in flows] == [(5000, False)] * 4


def test_a_large_table_is_read_in_parts(quick_polls):
    with running() as rig:
        flows = rig.register(coflow("wide", *[(n % 4, 0, MB) for n in range(600)]))["flows"]
        for flow in flows[:8]:
            rig.switch.carry(flow, 1000)
        eventually(lambda: rig.get("/v1/coflows/wide")["sent"] == 8000)
        assert rig.metric("cofair_reconciliations_total") == 1


def test_ended_coflows_are_kept_for_a_while_and_their_ids_are_free(monkeypatch):
    monkeypatch.setattr(limits, "KEPT_COFLOWS", 2)
    with running() as rig:
        ports = set()
        for id in "abca":
            ports.add(rig.register(coflow(id, (0, 1, MB)))["flows"][0]["tcp_port"])
            rig.done(id)
        assert len(ports) == 4
        assert rig.get("/v1/coflows") == []
        assert [c["id"] for c in rig.get("/v1/coflows?ended=true")] == ["c", "a"]
        assert rig.register(coflow("a", (0, 1, MB)))["state"] == "running"


def test_latency_is_observed_only_when_rules_change():
    with running() as rig:
        rig.register(coflow("installed early", (0, 1, MB), start=time.time() + 100))
        rig.register(coflow("a", (0, 1, MB)))
        rig.register(coflow("a", (0, 1, MB)), 200)
        rig.register(coflow("pending", (0, 1, MB), start=time.time() + 100))
        assert rig.metric("cofair_rule_latency_seconds_count") == 1
