"""The remedies for stock TCP, as a job sees them: when a flow may send, and how much at a time."""

import fcntl
import random
import socket
import sys
import termios
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from types import SimpleNamespace

import pytest
from fake_switch import coflow, make_layout, running
from waiting import eventually

from cofair.controller import limit_window
from cofair.controller.openflow import watcher
from cofair.controller.plan import turns
from cofair.controller.web import service

MB, MSS = 1_000_000, 1448


@pytest.fixture
def rig(monkeypatch):
    monkeypatch.setattr(turns, "ABSENT_S", 1000)  # the fake switch carries nothing unless it is told to
    with running(make_layout(buffer_packets=90), scheduler="fifo") as rig:
        yield rig


def held(rig, id):
    return [flow["held"] for flow in rig.get(f"/v1/coflows/{id}")["flows"]]


def ask(rig, *ports):
    return rig.app.test_client().post("/v1/turns", json={"tcp_ports": list(ports)})


def test_a_flow_is_held_until_both_its_links_have_room(rig):
    rig.register(coflow("first", (0, 0, MB)))
    rig.register(coflow("second", (0, 1, MB), (1, 0, MB), (2, 2, MB)))
    assert (held(rig, "first"), held(rig, "second")) == ([False], [True, True, False])
    rig.done("first")
    assert held(rig, "second") == [False] * 3


def test_what_a_better_coflow_cannot_use_goes_to_the_next(rig):
    rig.register(coflow("incast", (0, 0, MB), (1, 0, MB)))  # half of each sender's link
    rig.register([coflow("filler", (0, 1, MB)), coflow("last", (0, 2, MB))])
    assert (held(rig, "filler"), held(rig, "last")) == ([False], [True])


def test_a_waiting_request_is_answered_at_the_turn(rig, monkeypatch):
    monkeypatch.setattr(service, "TURN_WAIT_S", 60)
    rig.register(coflow("first", (0, 0, MB)))
    port = rig.register(coflow("second", (0, 0, MB)))["flows"][0]["tcp_port"]
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(ask, rig, port)
        time.sleep(0.1)
        assert not waiting.done()
        rig.done("first")
        assert waiting.result(10).json == {"tcp_ports": [port]}


def test_nobody_waits_for_a_coflow_that_is_gone(rig, monkeypatch):
    monkeypatch.setattr(service, "TURN_WAIT_S", 0.01)
    rig.register(coflow("first", (0, 0, MB)))
    port = rig.register(coflow("second", (0, 0, MB)))["flows"][0]["tcp_port"]
    assert ask(rig, port).json == {"tcp_ports": []}
    rig.http.delete("/v1/coflows/second")
    assert ask(rig, port).json == {"tcp_ports": [port]}
    assert (ask(rig).status_code, ask(rig, "x").json["field"]) == (422, "tcp_ports[0]")


def test_a_job_that_never_sends_loses_its_hold_on_others(monkeypatch):
    monkeypatch.setattr(turns, "ABSENT_S", 0.3)
    monkeypatch.setattr(watcher, "SWEEP_S", 0.02)
    with running(make_layout(buffer_packets=90), scheduler="fifo") as rig:
        _, second = rig.register([coflow("absent", (0, 0, MB)), coflow("second", (0, 0, MB))])
        assert second["flows"][0]["held"]
        eventually(lambda: held(rig, "second") == [False])


def test_a_held_coflow_does_not_expire(monkeypatch):
    monkeypatch.setattr(watcher, "SWEEP_S", 0.02)
    with running(make_layout(buffer_packets=90), scheduler="fifo", expire_s=0.3) as rig:
        first, _ = rig.register([coflow("first", (0, 0, 100 * MB)), coflow("second", (0, 0, MB))])
        for _ in range(100):
            rig.switch.carry(first["flows"][0], 1000)
            time.sleep(0.01)
        assert rig.get("/v1/coflows/second")["state"] == "running" and held(rig, "second") == [True]


def test_windows_share_two_thirds_of_a_buffer_and_the_rest_of_a_crowd_waits(rig):
    assert [f["window"] for f in rig.register(coflow("pair", (0, 1, MB), (2, 1, MB)))["flows"]] == [
        30 * MSS
    ] * 2
    crowd = rig.register(coflow("crowd", *[(3, 3, MB)] * 40))["flows"]
    assert {flow["window"] for flow in crowd} == {4 * MSS}
    assert held(rig, "crowd") == [False] * 15 + [True] * 25
    rig.done("crowd", 0)
    assert held(rig, "crowd") == [False] * 16 + [True] * 24


@pytest.mark.parametrize(("settings", "scheduler"), [({}, "cofair"), ({"buffer_packets": 90}, "fair")])
def test_no_advice_without_a_stated_buffer_or_a_schedule(settings, scheduler):
    with running(make_layout(**settings), scheduler=scheduler) as rig:
        batch = rig.register([coflow(id, (0, 0, MB)) for id in "ab"])
        assert [(c["flows"][0]["held"], c["flows"][0]["window"]) for c in batch] == [(False, 0)] * 2


@pytest.mark.parametrize("seed", range(5))
def test_a_held_flow_always_has_a_sending_one_on_one_of_its_links(rig, seed):
    rng = random.Random(seed)
    flows = [[(rng.randrange(4), rng.randrange(4), MB) for _ in range(rng.randint(1, 5))] for _ in range(6)]
    rig.register([coflow(f"c{n}", *some) for n, some in enumerate(flows)])
    for _ in range(sum(map(len, flows))):
        live = [(c["id"], n, f) for c in rig.get("/v1/coflows") for n, f in enumerate(c["flows"])]
        sending = [(id, n, flow) for id, n, flow in live if not (flow["held"] or flow["done"])]
        for flow in (flow for *_, flow in live if flow["held"]):
            assert any(other["src"] == flow["src"] or other["dst"] == flow["dst"] for *_, other in sending)
        rig.done(*rng.choice(sending)[:2])
    assert rig.order() == []


def test_a_limited_receiver_takes_little_more_than_its_window():
    def taken(window):
        with socket.create_server(("127.0.0.1", 0)) as listener:
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, MSS)
            limit_window(listener, SimpleNamespace(window=window))
            with socket.create_connection(listener.getsockname()) as out, listener.accept()[0] as reader:
                out.settimeout(0.2)
                with suppress(TimeoutError):
                    out.sendall(bytes(20 * MB))
                return int.from_bytes(fcntl.ioctl(reader, termios.FIONREAD, bytes(4)), sys.byteorder)

    assert 5 * MSS <= taken(10 * MSS) <= 20 * MSS < taken(0)
