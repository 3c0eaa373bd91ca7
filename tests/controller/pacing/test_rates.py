"""Rate schedulers, up to the rates that the pacer is asked for."""

import json
import math
import time

import pytest
from fake_switch import coflow, make_layout, running
from waiting import eventually

from cofair.controller.pacing.pacer import Pacer
from cofair.scheduler.support.errors import RunError

RATE = 1.25e6


@pytest.fixture
def applied(monkeypatch):
    calls = []
    monkeypatch.setattr(Pacer, "apply", lambda self, rates, _: calls.append(dict(rates)))
    return calls


def keys(*coflows):
    return [(flow["src"], flow["tcp_port"]) for registered in coflows for flow in registered["flows"]]


def test_varys_paces_from_the_start_and_again_at_each_end(applied):
    with running(make_layout(pacing=True), scheduler="varys") as rig:
        start = time.time() + 0.3
        small, big = rig.register(
            [coflow("small", (0, 1, 3e7), (0, 2, 1e7), start=start), coflow("big", (0, 3, 9e7), start=start)]
        )
        flows = keys(small, big)
        assert {rig.switch.classes(flow) for flow in small["flows"] + big["flows"]} == {(1, 1)}
        assert [applied[0][flow] for flow in flows] == pytest.approx([0.75 * RATE, 0.25 * RATE, 0], abs=1)
        [later] = keys(rig.register(coflow("later", (1, 0, 1e6), start=start + 60)))
        assert applied[-1][later] == math.inf
        rig.http.delete("/v1/coflows/later")
        rig.done("small", 0)
        rig.done("small", 1)
        assert applied[-1] == {flows[2]: pytest.approx(RATE)}
        rig.http.put("/v1/policy", json={"scheduler": "cofair"})
        assert applied[-1] == {}


@pytest.mark.parametrize("name", ["varys", "utopia"])
def test_a_share_passes_on_when_the_last_bytes_leave_the_queue(applied, monkeypatch, name):
    with running(make_layout(pacing=True), scheduler=name) as rig:
        first, second = keys(
            *rig.register([coflow("first", (0, 1, RATE)), coflow("second", (0, 1, 2 * RATE))])
        )
        assert applied[-1] == {first: pytest.approx(RATE), second: 0}
        monkeypatch.setattr(Pacer, "released", lambda self, *flow: RATE if flow == first else 0)
        eventually(lambda: applied[-1] == {first: math.inf, second: pytest.approx(RATE)})


def test_the_journal_has_each_change_of_a_rate(applied, tmp_path):
    with running(make_layout(pacing=True), scheduler="drf", journal=tmp_path / "journal") as rig:
        rig.register(coflow("a", (0, 1, 1e9)))
        rig.register([coflow("b", (0, 2, 1e9))])
        rig.done("a")
    lines = [json.loads(line) for line in (tmp_path / "journal").read_text().splitlines()]
    a, b = 10_000, 10_001
    told = [dict(line["rates"]) for line in lines if "rates" in line]
    assert told == [{a: RATE}, {a: RATE / 2, b: RATE / 2}, {a: None, b: RATE}]


def test_a_scheduler_is_asked_again_when_its_rates_lapse(applied, monkeypatch):
    with running(make_layout(pacing=True), scheduler="aalo") as rig:
        rig.http.put("/v1/policy", json={"options": {"threshold": RATE / 20}})
        first, second = keys(*rig.register([coflow("first", (0, 1, 1e9)), coflow("second", (0, 1, 1e9))]))
        assert applied[-1] == {first: pytest.approx(RATE), second: 0}
        monkeypatch.setattr(Pacer, "released", lambda self, *flow: RATE / 20 if flow == first else 0)
        eventually(lambda: applied[-1] == {first: 0, second: pytest.approx(RATE)})


def test_a_failing_pacer_reaches_the_caller_and_is_tried_again(monkeypatch):
    def fail(self, rates, matches):
        raise RunError("tc failed")

    monkeypatch.setattr(Pacer, "apply", fail)
    with running(make_layout(pacing=True), scheduler="varys") as rig:
        assert "tc failed" in rig.register(coflow("a", (0, 1, 1e9)), 503)["error"]
        assert "tc failed" in rig.get("/healthz")["problems"][0]
        monkeypatch.setattr(Pacer, "apply", lambda self, rates, _: None)
        eventually(lambda: rig.get("/healthz")["status"] == "ok")
