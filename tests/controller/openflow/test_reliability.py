import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from fake_switch import Entry, FakeSwitch, coflow, make_layout, running
from waiting import eventually

from cofair import scheduler
from cofair.controller.openflow import connection, watcher
from cofair.controller.storage.store import Store
from cofair.scheduler.support.errors import InputError

MB = 1_000_000


def table(switch):
    return {key: (entry.cookie, str(entry.actions)) for key, entry in switch.entries.items()}


def test_a_restart_restores_everything_and_moves_no_rule(tmp_path):
    with running(state=tmp_path, scheduler="sebf") as rig:
        batch = rig.register([coflow(f"c{n}", (0, 1, (9 - n) * MB), (2, 3, MB)) for n in range(9)])
        rig.done("c8", 0)
        rig.done("c8", 1)
        rig.done("c7", 0)
        rig.http.delete("/v1/coflows/c6")
        rig.done("c5", 0)
        rig.register(coflow("pending", (0, 1, MB), start=time.time() + 100))
        rig.switch.carry(batch[0]["flows"][0], 5000)
        eventually(lambda: rig.get("/v1/coflows/c0")["sent"])
        before = rig.get("/v1/coflows?ended=true"), rig.get("/v1/schedule"), table(rig.switch)
    with running(state=tmp_path, switch=rig.switch, scheduler="sebf") as rig:
        assert (rig.get("/v1/coflows?ended=true"), rig.get("/v1/schedule"), table(rig.switch)) == before
        rig.register(coflow("c0", (0, 1, 9 * MB), (2, 3, MB)), 200)
        assert rig.done("c8", 1)["state"] == "finished"
        used = {flow["tcp_port"] for c in batch for flow in c["flows"]}
        assert rig.register(coflow("new", (0, 1, MB)))["flows"][0]["tcp_port"] not in used


def test_a_policy_outlives_a_restart_unless_the_flags_change(tmp_path):
    with running(state=tmp_path, scheduler="fifo") as rig:
        rig.register([coflow("big", (0, 1, 9 * MB)), coflow("small", (0, 1, MB))])
        rig.http.put("/v1/policy", json={"scheduler": "fair", "phi": "volume"})
    for flags, expected in (({"scheduler": "fifo"}, "fair"), ({}, "fair"), ({"scheduler": "sebf"}, "sebf")):
        with running(state=tmp_path, **flags) as rig:
            assert rig.get("/v1/policy") == {
                "scheduler": expected,
                "phi": "volume",
                "slowdown": "min",
                "options": {},
            }
            assert rig.order()[0] == ("small" if expected == "sebf" else "big")


def test_a_reconnect_is_one_atomic_step_that_spares_other_rules():
    with running() as rig:
        stays, _ = rig.register([coflow("stays", (0, 1, MB)), coflow("goes", (0, 1, 2 * MB))])
        foreign = rig.switch.entries[5, frozenset({("eth_type", 0x0806)})] = Entry(0x1234, [])
        rig.switch.carry(stays["flows"][0], 5000)
        rig.switch.disconnect()
        assert rig.get("/healthz")["problems"] == ["no switch is connected"]
        rig.done("goes")
        comes = rig.register(coflow("comes", (2, 3, MB)))
        assert not comes["installed"]
        bundles = len(rig.switch.bundles)
        rig.switch.connect(rig)
        assert len(rig.switch.bundles) == bundles + 1
        assert len(rig.switch.flow_rules()) == 2
        assert rig.switch.classes(comes["flows"][0]) == (1, 1)
        assert foreign in rig.switch.entries.values()
        assert rig.get("/v1/coflows/stays")["sent"] == 5000


def test_rules_that_the_switch_loses_come_back_and_progress_is_kept():
    with running() as rig:
        [flow] = rig.register(coflow("a", (0, 1, MB)))["flows"]
        rig.switch.carry(flow, 5000)
        eventually(lambda: rig.get("/v1/coflows/a")["sent"])
        rig.switch.entries = {}
        eventually(rig.switch.flow_rules)
        rig.switch.carry(flow, 100)
        eventually(lambda: rig.get("/v1/coflows/a")["sent"] == 5100)


def test_rules_of_an_earlier_state_are_removed():
    with running() as rig:
        rig.register(coflow("a", (0, 1, MB)))
    with running(switch=rig.switch):
        assert not rig.switch.flow_rules()


def test_an_openflow_error_reaches_the_caller_and_blocks_nothing(caplog):
    with running() as rig:
        rig.register(coflow("fits", (0, 1, 9 * MB)))
        rig.switch.room = len(rig.switch.entries) + 1
        refusal = rig.register(coflow("wide", (0, 1, MB), (2, 3, MB)), 502)
        assert "OFPFMFC_TABLE_FULL" in refusal["error"]
        assert "OFPFMFC_TABLE_FULL" in caplog.text
        assert rig.metric("cofair_openflow_errors_total") >= 1
        assert rig.order() == ["fits"]
        narrow = rig.register(coflow("narrow", (2, 3, MB)))
        assert rig.switch.classes(narrow["flows"][0]) == (1, 1)
        eventually(lambda: rig.get("/v1/coflows/fits")["installed"])


def test_a_missing_confirmation_reaches_the_caller_and_loses_nothing(monkeypatch, caplog):
    with running() as rig:
        monkeypatch.setattr(connection, "TIMEOUT_S", 0.2)
        rig.switch.silent = True
        assert "did not answer" in rig.register(coflow("a", (0, 1, MB)), 504)["error"]
        assert "did not answer" in caplog.text
        assert not rig.get("/healthz")["switch_connected"]
        rig.switch.silent = False
        rig.switch.connect(rig)
        assert rig.register(coflow("a", (0, 1, MB)), 200)["installed"]


def test_missing_queues_are_named_until_they_are_there(caplog, monkeypatch):
    monkeypatch.setattr(watcher, "RECHECK_S", 0.0)
    switch = FakeSwitch(make_layout())
    switch.queues -= {(102, 3), (102, 7)}
    with running(switch=switch) as rig:
        health = rig.get("/healthz")
        switch.queues |= {(102, 3), (102, 7)}
        eventually(lambda: rig.get("/healthz")["status"] == "ok")
    assert health["status"] == "degraded"
    assert health["problems"] == ["switch port 102 (egress 'host1') lacks queues 3, 7"]
    assert health["problems"][0] in caplog.text


def test_a_change_that_cannot_be_stored_does_not_happen(tmp_path):
    with running(state=tmp_path) as rig:
        rig.register(coflow("a", (0, 1, 9 * MB)))
        database = rig.core.store._db
        database.execute("PRAGMA query_only = ON")
        assert "nothing changed" in rig.register(coflow("b", (0, 1, MB)), 503)["error"]
        assert rig.order() == ["a"]
        assert len(rig.switch.flow_rules()) == 1
        database.execute("PRAGMA query_only = OFF")
        rig.register(coflow("b", (0, 1, MB)))


def test_a_failing_scheduler_is_reported_and_coflows_still_get_rules(monkeypatch):
    with running() as rig:
        monkeypatch.setattr(scheduler, "order_backlog", lambda *_, **__: 1 / 0)
        assert rig.register(coflow("a", (0, 1, MB)))["installed"]
        assert "ZeroDivisionError" in rig.get("/healthz")["problems"][0]
        assert rig.metric("cofair_internal_errors_total") == 1


def test_concurrent_clients_lose_nothing_and_leave_no_rule():
    with running() as rig:

        def client(name):
            for n in range(15):
                rig.register(coflow(f"{name}-{n}", (name % 4, n % 4, MB), (0, 0, MB)))
                rig.done(f"{name}-{n}", 0)
                assert rig.done(f"{name}-{n}", 1)["state"] == "finished"

        with ThreadPoolExecutor(8) as pool:
            list(pool.map(client, range(8)))
        assert rig.metric("cofair_coflows_ended_total", outcome="finished") == 120
        assert not rig.switch.flow_rules()


def test_a_state_that_cannot_be_used_is_refused_and_left_alone(tmp_path):
    with running(state=tmp_path) as rig:
        rig.register(coflow("a", (0, 1, MB)))
        with pytest.raises(InputError, match="another controller"):
            Store(tmp_path, make_layout(), {})
    with pytest.raises(InputError, match="other hosts"):
        Store(tmp_path, make_layout(2), {})
    with running(state=tmp_path) as rig:
        assert rig.order() == ["a"]
    database = sqlite3.connect(tmp_path / "state.sqlite")
    database.execute("PRAGMA user_version = 99")
    database.close()
    with pytest.raises(InputError, match="schema version 99"):
        Store(tmp_path, make_layout(), {})
    (tmp_path / "state.sqlite").write_text("these are somebody's notes" * 100)
    with pytest.raises(InputError, match="not a database"):
        Store(tmp_path, make_layout(), {})
