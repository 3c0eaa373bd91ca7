"""Coflows too short to act on, and starts from a wrong clock, do not set the target. Links are 100 Gbit/s."""

import time

import pytest
from fake_switch import coflow, make_layout, running

SECOND = 12.5e9
LAYOUT = make_layout(rate="100Gbit")


@pytest.fixture
def now(monkeypatch):
    """The clock stands still, unless a test moves it."""
    now = [float(round(time.time()))]
    monkeypatch.setattr(time, "time", lambda: now[0])
    return now


def job(id, seconds, link=(0, 1), **more):
    return coflow(id, (*link, seconds * SECOND), **more)


def figures(rig):
    schedule = rig.get("/v1/schedule")
    return schedule["target"], schedule["peak"]


@pytest.mark.parametrize("ago", [0, 0.001, 30])
@pytest.mark.parametrize("phi", ["plain", "volume"])
def test_a_tiny_coflow_goes_first_and_moves_neither_the_target_nor_the_peak(now, ago, phi):
    with running(LAYOUT, slowdown="peak", phi=phi) as rig:
        rig.register([job("long", 9), job("short", 1)])
        before = figures(rig)
        assert before == pytest.approx((10 / 9 if phi == "plain" else 10 * SECOND,) * 2)
        rig.register(coflow("tiny", (0, 1, 130), start=now[0] - ago))
        assert figures(rig) == pytest.approx(before)
        assert rig.order()[0] == "tiny"


@pytest.mark.parametrize(("seconds", "target"), [(1e-8, 1), (0.0099, 1), (0.0101, 1 + 0.5 / 0.0101)])
def test_only_from_the_floor_up_does_a_wait_set_the_target(now, seconds, target):
    with running(LAYOUT) as rig:
        rig.register(job("waits", seconds))
        now[0] += 0.5
        rig.register(job("elsewhere", 1, (2, 3)))
        assert figures(rig)[0] == pytest.approx(target)


def test_among_tiny_coflows_one_that_has_waited_keeps_its_place(now):
    with running(LAYOUT) as rig:
        rig.register(coflow("first", (0, 1, 130)))
        now[0] += 0.5
        rig.register(coflow("second", (0, 1, 130)))
        assert (rig.order(), figures(rig)[0]) == (["first", "second"], pytest.approx(1))


def test_a_crowd_of_tiny_coflows_leaves_no_peak(now):
    with running(LAYOUT, slowdown="peak") as rig:
        rig.register([coflow(str(n), (0, 1, 130)) for n in range(20)])
        rig.register([job("long", 9), job("short", 1)])
        assert figures(rig) == pytest.approx((10 / 9, 10 / 9))


@pytest.mark.parametrize(("ago", "target"), [(0.05, 1.5), (30, 2)])
def test_the_wait_before_a_registration_adds_at_most_one(now, tmp_path, ago, target):
    with running(LAYOUT, state=tmp_path) as rig:
        reply = rig.register(job("skewed", 0.1, start=now[0] - ago))
        assert (reply["start"], reply["deadline"] - now[0]) == (now[0] - ago, pytest.approx(0.1, abs=1e-5))
        assert figures(rig)[0] == pytest.approx(target, abs=1e-4)
    with running(LAYOUT, state=tmp_path) as rig:
        rig.register(job("elsewhere", 1, (2, 3)))
        assert figures(rig)[0] == pytest.approx(target, abs=1e-4)


@pytest.mark.parametrize(("deadline", "admitted"), [(30.9, False), (31.1, True)])
def test_a_coflows_own_deadline_still_runs_from_its_start(now, deadline, admitted):
    with running(LAYOUT, scheduler="dcoflow") as rig:
        assert rig.register(job("late", 1, start=now[0] - 30, deadline=deadline))["admitted"] == admitted
