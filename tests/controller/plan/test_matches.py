"""Flows that bring their own match, and successive coflows on one lasting connection."""

import sqlite3
import time
from contextlib import closing

import pytest
from fake_switch import coflow, make_layout, running
from waiting import eventually

from cofair.controller.openflow.readings import parse
from cofair.controller.schema.fabric_file import Layout
from cofair.controller.state import progress
from cofair.scheduler.support.errors import InputError

PAIR = {"src_ip": "10.0.0.1", "dst_ip": "10.1.0.2"}


def matched(id, size=1e6, **match):
    return {"id": id, "flows": [{"src": 0, "dst": 1, "size": size, "match": PAIR | match}]}


def rules(rig):
    """The entry of each flow's rule, by its priority and its TCP ports."""
    found = [(priority, dict(match), entry) for (priority, match), entry in rig.switch.entries.items()]
    return {(p, m.get("tcp_src"), m.get("tcp_dst")): entry for p, m, entry in found if "ipv4_src" in m}


def owner(rig):
    [entry] = rules(rig).values()
    return {c["serial"]: c["id"] for c in rig.get("/v1/coflows")}.get(entry.cookie >> 16 & 2**31 - 1)


def carry(rig, payload, packets=1000):
    [entry] = rules(rig).values()
    entry.packet_count += packets
    entry.byte_count += payload + packets * rig.switch.layout.header_bytes


def test_the_narrower_of_two_matches_goes_first():
    with running() as rig:
        for n, ports in enumerate([{}, {"src_port": 7}, {"dst_port": 9}, {"src_port": 7, "dst_port": 9}]):
            [flow] = rig.register(matched(str(n), **ports))["flows"]
            assert flow["match"] == {"src_port": None, "dst_port": None, **PAIR, **ports}
        assert sorted(rules(rig)) == [(29998, None, None), (29999, 7, None), (30000, None, 9), (30001, 7, 9)]


def test_the_oldest_flow_has_the_rule_and_the_next_takes_over():
    with running() as rig:
        first, second = rig.register(matched("first", 5e6)), rig.register(matched("second"))
        assert first["flows"][0]["egress_class"] > 0
        assert (second["installed"], second["flows"][0]["egress_class"], owner(rig)) == (True, 0, "first")
        carry(rig, 2_000_000)
        eventually(lambda: rig.get("/v1/coflows/first")["sent"] == 2e6)
        rig.done("first")
        assert (owner(rig), rig.get("/v1/coflows/second")["sent"]) == ("second", 0)
        carry(rig, 300_000)
        eventually(lambda: rig.get("/v1/coflows/second")["sent"] == 3e5)
        rig.http.delete("/v1/coflows/second")
        assert rules(rig) == {}
        assert rig.metric("cofair_table_repairs_total") == 0


@pytest.mark.parametrize("how", ["registration", "start", "done", "withdrawal", "counters", "connection"])
def test_what_a_connection_sent_earlier_is_not_counted_however_the_rule_comes(how, monkeypatch):
    with running(connect=how != "connection") as rig:
        rig.switch.uncounted = 50, 50_000
        if how in ("done", "withdrawal", "counters"):
            rig.register(matched("first"))
        rig.register(matched("a", 50_000) | ({"start": time.time() + 100} if how == "start" else {}))
        if how == "start":
            carry(rig, 50_000)
            clock = time.time
            monkeypatch.setattr(time, "time", lambda: clock() + 100)
        elif how == "done":
            rig.done("first")
        elif how == "withdrawal":
            rig.http.delete("/v1/coflows/first")
        elif how == "counters":
            carry(rig, 1_000_000)
            eventually(lambda: owner(rig) == "a")
        elif how == "connection":
            rig.switch.connect(rig)
        if how in ("start", "counters", "connection"):  # no request waits for these
            eventually(lambda: not any(entry.packet_count for entry in rules(rig).values()))
            eventually(lambda: not rig.core.switch.unzeroed)
        carry(rig, 700, 1)
        assert eventually(lambda: rig.get("/v1/coflows/a")["sent"]) == 700


def test_a_reading_from_before_the_reset_is_ignored(monkeypatch):
    with running() as rig:
        rig.switch.uncounted = 50, 50_000
        table, early = rig.core.switch, []
        monkeypatch.setattr(
            table.connection.cache,
            "until_counted_s",
            lambda _: early.append(table.connection.read_rules()) or 0,
        )
        rig.register(matched("a", 50_000))
        readings = list(parse(rig.core.loop.call(early[0].wait())))
        assert max(reading.packet_count for reading in readings) == 50
        rig.in_loop(progress.credit, rig.core.planner, table.counts(readings, early[0].asked_at))
        assert rig.get("/v1/coflows/a")["sent"] == 0


def test_a_lost_report_does_not_keep_the_rule_from_the_next_flow():
    with running() as rig:
        rig.register([matched("first"), matched("second", 1e9)])

        def is_handed_over():
            carry(rig, 100_000, 70)  # the connection never falls silent
            return rig.get("/v1/coflows/first")["state"] == "finished"

        eventually(is_handed_over)
        eventually(lambda: owner(rig) == "second")


def test_acknowledgements_do_not_keep_a_silent_coflow_alive():
    with running(expire_s=0.5) as rig:
        rig.register(matched("gone"))

        def has_expired():
            for entry in rules(rig).values():
                entry.packet_count += 1
                entry.byte_count += rig.switch.layout.header_bytes
            return rig.get("/v1/coflows/gone")["state"] == "expired"

        eventually(has_expired)


def test_matches_and_their_turns_survive_a_restart(tmp_path):
    with running(state=tmp_path) as rig:
        rig.register([matched("first", src_port=7), matched("second", src_port=7)])
        before, switch = rig.get("/v1/coflows"), rig.switch
    with running(state=tmp_path, switch=switch) as rig:
        assert rig.get("/v1/coflows") == before
        rig.register(matched("first", src_port=7), 200)
        rig.register(matched("first", src_port=8), 409)
        rig.done("first")
        assert owner(rig) == "second"
    with closing(sqlite3.connect(tmp_path / "state.sqlite")) as database, database:
        database.execute("UPDATE coflow SET matches = replace(matches, ', 7,', ', 8,')")
    with pytest.raises(InputError, match="damaged"), running(state=tmp_path):
        pass


@pytest.mark.parametrize(
    ("match", "field"),
    [
        ({"src_ip": "10.0.0.1"}, ".dst_ip"),
        (PAIR | {"src_ip": "10.0.0"}, ".src_ip"),
        (PAIR | {"src_ip": "10.0.0.1/24"}, ".src_ip"),
        (PAIR | {"src_ip": 167772161}, ".src_ip"),
        (PAIR | {"dst_ip": "::1"}, ".dst_ip"),
        (PAIR | {"dst_ip": "192.0.2.1"}, ".dst_ip"),
        (PAIR | {"src_ip": "10.0.0.2"}, ".src_ip"),  # another port's
        (PAIR | {"src_port": 0}, ".src_port"),
        (PAIR | {"dst_port": 65536}, ".dst_port"),
        (PAIR | {"dst_port": "80"}, ".dst_port"),
        (PAIR | {"protocol": "udp"}, ".protocol"),
        ("tcp,tp_dst=80", ""),
    ],
)
def test_a_wrong_match_is_refused_by_its_field_and_changes_nothing(match, field):
    with running() as rig:
        wrong = {"id": "b", "flows": [{"src": 0, "dst": 1, "size": 1, "match": match}]}
        assert rig.register([matched("a"), wrong], 422)["field"] == f"[1].flows[0].match{field}"
        assert (rig.get("/v1/coflows?ended=true"), rules(rig)) == ([], {})


def test_a_match_and_a_port_that_is_handed_out_never_meet():
    with running() as rig:
        given = rig.register(coflow("plain", (0, 1, 1e6)))["flows"][0]["tcp_port"]
        assert rig.register(matched("clash", dst_port=given), 409)["field"] == "flows[0].match.dst_port"
        rig.register(matched("own", dst_port=given + 2))
        assert rig.register(coflow("next", (0, 1, 1e6)))["flows"][0]["tcp_port"] == given + 3
        twice = {"id": "twice", "flows": matched("")["flows"] * 2}
        assert rig.register(twice, 422)["field"] == "flows[1].match"


def with_subnets(*subnets):
    document = make_layout(len(subnets)).model_dump()
    for port, subnet in zip(document["ports"], subnets, strict=True):
        port["sender"]["subnet"] = subnet
    return Layout.model_validate(document)


def test_a_subnet_is_forwarded_and_may_be_matched():
    with running(with_subnets("10.7.0.0/24", None)) as rig:
        [flow] = rig.register(matched("pod", src_ip="10.7.0.9"))["flows"]
        assert flow["src_ip"] == "10.7.0.9"
        routes = [dict(match)["ipv4_dst"] for priority, match in rig.switch.entries if priority == 10]
        assert ("10.7.0.0", "255.255.255.0") in routes


@pytest.mark.parametrize(
    "subnets", [("10.7.0.0/16", "10.7.1.0/24"), ("10.0.0.0/24", None), ("10.7.0.1/24", None), ("0.0.0.0/0",)]
)
def test_a_subnet_is_one_ports_own(subnets):
    with pytest.raises(ValueError, match=r"overlap|host bits|prefix"):
        with_subnets(*subnets)
