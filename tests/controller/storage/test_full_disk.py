"""While the state cannot be written, the controller says so and keeps what it has promised."""

import os
import time
from types import SimpleNamespace

import pytest
from fake_switch import coflow, files_limited_to, running
from waiting import eventually

from cofair.cli.status import Snapshot, render
from cofair.controller.openflow import watcher
from cofair.controller.state import core

MB = 1_000_000


@pytest.fixture(autouse=True)
def quick_steps(monkeypatch):
    monkeypatch.setattr(core, "FLUSH_S", 0.01)
    for name in ("SWEEP_S", "MIN_GAP_S", "COUNTER_AGE_S"):
        monkeypatch.setattr(watcher, name, 0.02)


def full_disk(state, room=0):
    return files_limited_to((state / "state.sqlite-wal").stat().st_size + room)


def test_health_names_the_store_until_it_has_room_again(tmp_path, monkeypatch):
    with running(state=tmp_path) as rig:
        service, flushes, flush = rig.service, [], rig.core.store.flush
        with full_disk(tmp_path, room=9000):  # enough for a write of next to nothing
            rig.register(coflow("a", (0, 1, MB)), 503)
            monkeypatch.setattr(rig.core.store, "flush", lambda: flushes.append(flush()))
            eventually(lambda: len(flushes) > 2)
            health = service.health()
            rig.register(coflow("a", (0, 1, MB)), 503)
        problem = f"cannot store the state in {tmp_path}/state.sqlite: disk I/O error"
        assert (health.status, health.problems) == ("degraded", [problem])
        shown = render(Snapshot(0.0, health, service.policy(), service.schedule(), []))
        assert (f"Problem: {problem}", "red") in shown
        eventually(lambda: service.health().status == "ok")
        rig.register(coflow("a", (0, 1, MB)))


def test_acknowledged_coflows_start_and_end_and_that_is_stored_later(tmp_path, monkeypatch):
    with running(state=tmp_path, scheduler="sebf", expire_s=1000) as rig:
        big = rig.register(coflow("big", (0, 1, 9 * MB), (2, 3, 1000)))["flows"]
        ends = rig.register(coflow("ends", (1, 0, 1000)))["flows"]
        small = rig.register(coflow("small", (0, 1, MB), start=time.time() + 100))["flows"]
        with full_disk(tmp_path):
            clock = time.time
            monkeypatch.setattr(time, "time", lambda: clock() + 100)
            eventually(lambda: rig.get("/v1/coflows/small")["installed"])
            for flow in (big[1], ends[0]):
                rig.switch.carry(flow, 1000)
            eventually(lambda: len(rig.switch.flow_rules()) == 2)
            rig.register(coflow("refused", (0, 1, MB)), 503)
            assert rig.order() == ["small", "big"]
            assert [rig.switch.classes(flows[0]) for flows in (small, big)] == [(1, 1), (2, 2)]
        eventually(lambda: rig.get("/healthz")["status"] == "ok")
        assert rig.metric("cofair_coflows_ended_total", outcome="finished") == 1
        before = rig.get("/v1/coflows?ended=true")
    with running(state=tmp_path, switch=rig.switch) as rig:
        assert rig.get("/v1/coflows?ended=true") == before


def fail(*_):
    raise OSError(5, "Input/output error")


@pytest.mark.parametrize(
    ("call", "instead", "reason"),
    [
        ("statvfs", lambda _: SimpleNamespace(f_blocks=9, f_bavail=0), "the disk is full"),
        ("fdatasync", fail, "Input/output error"),
    ],
)
def test_a_disk_is_named_before_any_request_has_failed(tmp_path, monkeypatch, call, instead, reason):
    with running(state=tmp_path) as rig:
        with monkeypatch.context() as patch:
            patch.setattr(os, call, instead)
            rig.register(coflow("a", (0, 1, MB)))
            problems = eventually(lambda: rig.get("/healthz")["problems"])
        assert problems == [f"cannot store the state in {tmp_path}/state.sqlite: {reason}"]
        eventually(lambda: rig.get("/healthz")["status"] == "ok")


def test_a_background_step_that_fails_is_a_problem(monkeypatch):
    with running() as rig:
        monkeypatch.setattr(watcher.Watcher, "_poll", fail)
        [problem] = eventually(lambda: rig.get("/healthz")["problems"])
        assert problem.startswith("a background step failed (OSError(5, 'Input/output error'))")
