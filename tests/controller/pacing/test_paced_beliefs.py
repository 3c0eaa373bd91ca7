"""Rate schedulers with sizes that are wrong or absent."""

import math
from collections import Counter

import pytest
from fake_switch import coflow, make_layout, plug_in, running
from waiting import eventually

from cofair.controller.pacing import rates
from cofair.controller.pacing.pacer import Pacer
from cofair.scheduler import Scheduler

RATE = 1.25e6


@pytest.fixture
def pacer(monkeypatch):
    """The latest rates and the bytes that each queue has let out, both by flow id."""
    paced, released = {}, Counter()

    def apply(self, wanted, _):
        paced.update({id: rate for (_, id), rate in wanted.items()})

    monkeypatch.setattr(Pacer, "apply", apply)
    monkeypatch.setattr(Pacer, "released", lambda self, port, id: released[id])
    monkeypatch.setattr(rates, "_REST_S", 60)
    return paced, released


def ids(coflows):
    return [flow["tcp_port"] for one in coflows for flow in one["flows"]]


@pytest.mark.parametrize("name", ["varys", "utopia", "pfabric"])
def test_a_flow_that_outruns_its_size_is_paced_again_and_loses_its_place(pacer, name):
    paced, released = pacer
    with running(make_layout(pacing=True), scheduler=name) as rig:
        liar, honest = ids(rig.register([coflow("liar", (0, 1, RATE)), coflow("honest", (0, 1, 20 * RATE))]))
        assert paced == {liar: pytest.approx(RATE), honest: 0}
        released[liar] = 1.05 * RATE
        eventually(lambda: paced == {liar: math.inf, honest: pytest.approx(RATE)})
        released[liar] = 70 * RATE
        eventually(lambda: paced == {liar: 0, honest: pytest.approx(RATE)})


def test_a_flow_with_no_size_gives_up_a_share_that_it_does_not_use(pacer, monkeypatch):
    paced, released = pacer
    with running(make_layout(pacing=True), scheduler="aalo") as rig:
        quiet, other = ids(rig.register([coflow("quiet", (0, 1, None)), coflow("other", (0, 1, 9 * RATE))]))
        assert paced == {quiet: pytest.approx(RATE), other: 0}
        monkeypatch.setattr(rates, "_REST_S", 0.05)
        eventually(lambda: paced == {quiet: math.inf, other: pytest.approx(RATE)})
        monkeypatch.setattr(rates, "_REST_S", 60)
        released[quiet] = 5000
        eventually(lambda: paced == {quiet: pytest.approx(RATE), other: 0})


def test_a_session_sees_the_bytes_sent_and_hears_of_each_end(pacer, monkeypatch):
    seen, ends = [], []

    class Spy:
        def __init__(self, fabric, options):
            self.ended = lambda id, sent: ends.append((id, sent))

        def rates(self, ids, backlog):
            seen.append((backlog.sent.tolist(), backlog.volume.tolist(), backlog.progress()))
            return 0 * backlog.flows()[3] + RATE / 2

    plug_in(monkeypatch, Scheduler("spy", "", session=Spy))
    with running(make_layout(pacing=True), scheduler="spy") as rig:
        coflows = rig.register([coflow("exact", (0, 1, 9e6)), coflow("vague", (2, 3, None))])
        pacer[1].update(dict(zip(ids(coflows), (1e6, 2e6), strict=True)))
        eventually(lambda: seen[-1][:2] == ([1e6, 2e6], [9e6, 4e6]))
        assert seen[-1][2].sent.tolist() == [1e6, 2e6] and math.isnan(seen[-1][2].declared[1])
        rig.http.post("/v1/coflows/vague/flows/0/done", json={"sent": 2.5e6})
        assert ends == [(str(coflows[1]["serial"]), 2.5e6)]
