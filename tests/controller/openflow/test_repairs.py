"""A switch that refuses rules, loses them or changes under the controller."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from fake_switch import Entry, FakeSwitch, coflow, make_layout, running
from os_ken.ofproto import ofproto_v1_3 as ofproto
from os_ken.ofproto import ofproto_v1_3_parser as parser
from waiting import eventually

from cofair.controller.openflow import watcher
from cofair.controller.openflow.readings import Reading

MB = 1_000_000


@pytest.fixture(autouse=True)
def quick_polls(monkeypatch):
    for name in ("SWEEP_S", "MIN_GAP_S", "RECHECK_S", "RETRY_S"):
        monkeypatch.setattr(watcher, name, 0.02)


def states(rig):
    return {c["id"]: c["state"] for c in rig.get("/v1/coflows?ended=true")}


@pytest.mark.parametrize("when", ["at the commit", "as it is added"])
def test_a_pending_coflow_that_is_refused_fails_and_the_rest_go_on(when, caplog):
    with running(scheduler="sebf") as rig:
        [flow] = rig.register(coflow("runs", (0, 1, 9 * MB)))["flows"]
        if when == "at the commit":
            rig.switch.room = len(rig.switch.entries) + 1
        else:
            rig.switch.refuses = lambda mod: (
                mod.match.get("ipv4_dst") == "10.1.0.4" and "tcp_dst" in mod.match
            )
        start = time.time() + 1.5
        rig.register(coflow("wide", (0, 2, MB), (0, 3, MB), start=start))
        fits = rig.register(coflow("fits", (2, 2, MB), start=start))
        eventually(lambda: states(rig) == {"runs": "running", "wide": "failed", "fits": "running"})
        eventually(lambda: all(c["installed"] for c in rig.get("/v1/coflows")))
        assert {rule.cookie & 0xFFFF for rule in rig.switch.flow_rules()} == {
            flow["tcp_port"],
            fits["flows"][0]["tcp_port"],
        }
        assert "coflow 'wide' failed: the switch answered with the error" in caplog.text
        assert rig.metric("cofair_coflows_ended_total", outcome="failed") == 1
        assert rig.metric("cofair_table_repairs_total") == 0
        rig.switch.entries = {}
        eventually(lambda: len(rig.switch.flow_rules()) == 2)
        rig.switch.carry(flow, 5000)
        eventually(lambda: rig.get("/v1/coflows/runs")["sent"] == 5000)
        assert rig.get("/healthz")["status"] == "ok"


def test_a_switch_that_connects_with_too_little_room_takes_the_earliest():
    with running(connect=False) as rig:
        for id, size in (("first", 3 * MB), ("second", 2 * MB), ("third", MB)):
            rig.register(coflow(id, (0, 1, size)))
        rig.switch.room = 8 + 2
        rig.switch.connect(rig)
        assert states(rig) == {"first": "running", "second": "running", "third": "failed"}


def test_no_coflow_is_blamed_for_a_switch_that_takes_nothing(monkeypatch):
    monkeypatch.setattr(watcher, "COUNTER_AGE_S", 0.05)
    with running(connect=False, expire_s=0.3) as rig:
        rig.register(coflow("a", (0, 1, MB)))
        rig.switch.room = 0
        rig.switch.connect(rig, wait=False)
        eventually(lambda: states(rig) == {"a": "expired"})
        assert "TABLE_FULL" in rig.get("/healthz")["problems"][0]
        rig.switch.room = None
        eventually(lambda: rig.get("/healthz")["status"] == "ok")


def test_a_bundle_that_is_committed_in_part_is_completed():
    with running(scheduler="sebf") as rig:
        big = rig.register(coflow("big", (0, 1, 9 * MB)))
        rig.register(coflow("small", (0, 1, MB)))
        refusals = iter([True])
        rig.switch.refuses = lambda mod: mod.cookie & 0xFFFF == 10_000 and next(refusals, False)
        assert rig.http.put("/v1/policy", json={"scheduler": "fair"}).status_code == 502
        eventually(lambda: rig.switch.classes(big["flows"][0]) == (1, 1))
        assert states(rig) == {"big": "running", "small": "running"}


def another_queue(entries, key):
    entries[key] = Entry(entries[key].cookie, [parser.OFPActionSetQueue(0), entries[key].actions[-1]])


def another_priority(entries, key):
    entries[5, key[1]] = entries.pop(key)


def a_second_rule_with_its_cookie(entries, key):
    entries[40_000, key[1]] = Entry(entries[key].cookie, entries[key].actions[-1:])


@pytest.mark.parametrize("alter", [another_queue, another_priority, a_second_rule_with_its_cookie, dict.pop])
def test_an_altered_rule_is_put_right_and_counted(alter):
    with running() as rig:
        [flow] = rig.register(coflow("a", (0, 1, MB)))["flows"]
        rig.switch.carry(flow, 5000)
        eventually(lambda: rig.get("/v1/coflows/a")["sent"])
        keys = set(rig.switch.entries)
        with rig.switch._lock:
            alter(rig.switch.entries, max(keys, key=lambda key: key[0]))
        eventually(lambda: rig.metric("cofair_reconciliations_total") == 2)
        eventually(lambda: rig.get("/v1/coflows/a")["installed"])
        assert (set(rig.switch.entries), rig.switch.classes(flow)) == (keys, (1, 1))
        rig.switch.carry(flow, 100)
        eventually(lambda: rig.get("/v1/coflows/a")["sent"] == 5100)
        assert rig.metric("cofair_table_repairs_total") == 1


def test_a_rule_is_decoded_once_and_may_be_encoded_in_another_way(monkeypatch):
    decoded, shows = [], Reading.shows
    monkeypatch.setattr(Reading, "shows", lambda self, rule: decoded.append(rule) or shows(self, rule))
    with running() as rig:
        rig.register(coflow("a", (0, 1, MB)))
        eventually(lambda: len(decoded) == 9)
        [rule] = rig.switch.flow_rules()
        rule.actions = [*rule.actions[:-1], parser.OFPActionOutput(102, max_len=0xFFFF)]
        eventually(lambda: len(decoded) == 10)
        time.sleep(0.2)
        assert (len(decoded), rig.metric("cofair_table_repairs_total")) == (10, 0)


@pytest.mark.parametrize(
    ("field", "value", "words"),
    [("name", b"eth9", "was 'eth2' and is now 'eth9'"), ("state", ofproto.OFPPS_LINK_DOWN, "is down")],
)
def test_a_port_that_changes_is_named_until_it_is_back(field, value, words):
    with running() as rig:
        port = rig.switch.datapath.ports[2]
        before = getattr(port, field)
        setattr(port, field, value)
        [problem] = eventually(lambda: rig.get("/healthz")["problems"])
        assert problem.startswith("switch port 2, which the fabric gives for 10.0.0.2") and words in problem
        setattr(port, field, before)
        eventually(lambda: rig.get("/healthz")["status"] == "ok")


def test_lost_queues_are_found_on_any_port_of_a_wide_switch():
    with running(make_layout(40, marking="mac", classes=55)) as rig:
        rig.switch.queues -= {(140, 55)}
        problems = eventually(lambda: rig.get("/healthz")["problems"])
        assert problems == ["switch port 140 (egress 'host39') lacks queues 55"]


@pytest.mark.parametrize("start", [None, -5])
def test_a_coflow_that_may_send_is_answered_only_once_its_rules_are_confirmed(start):
    """Also while a switch that has just connected awaits its first table, and for a repeated request."""
    body = coflow("a", (0, 1, MB)) | ({"start": time.time() + start} if start else {})
    switch = FakeSwitch(make_layout())
    switch.commit_s = 0.1
    with running(switch=switch, connect=False) as rig, ThreadPoolExecutor(2) as pool:

        def register(_):
            reply = rig.http.post("/v1/coflows", json=body).json
            return reply["installed"], len(switch.flow_rules())

        with switch._lock:  # the switch says nothing yet
            switch.connect(rig, wait=False)
            answers = pool.map(register, range(2))
            time.sleep(0.1)
        assert list(answers) == [(True, 1)] * 2
        body["id"] = "b"
        assert register(0) == (True, 2)
