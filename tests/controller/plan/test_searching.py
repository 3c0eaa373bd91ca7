"""A scheduler that searches: its quick order at once, and the better one if it comes in time."""

import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest
from fake_switch import coflow, make_layout, plug_in, running
from waiting import eventually

from cofair import scheduler
from cofair.workloads import wide_narrow

MB = 1_000_000


@pytest.fixture
def search(monkeypatch):
    """Its quick order is that of arrival. Its search reverses that, and ends when the test lets it."""
    state = SimpleNamespace(may_end=threading.Semaphore(0), budgets=[], error=None)

    def reverse(backlog, goal):
        if "time_budget" in goal.options:  # and not the call that compiles it
            state.budgets.append(goal.options["time_budget"])
            state.may_end.acquire(timeout=10)
            if state.error:
                raise state.error
        return np.arange(len(backlog))[::-1]

    first = lambda backlog, goal: np.arange(len(backlog))  # noqa: E731
    plug_in(monkeypatch, scheduler.Scheduler("slow", "", order=reverse, first_order=first))
    return state


def classes(rig, coflows):
    return [rig.switch.classes(registered["flows"][0])[0] for registered in coflows]


def outcome(rig, search):
    search.may_end.release()
    eventually(lambda: not rig.get("/v1/schedule")["searching"])
    names = "applied", "unchanged", "stale", "late", "failed"
    return [name for name in names if rig.metric("cofair_searches_total", outcome=name)]


def test_the_quick_order_serves_and_requests_are_answered_during_the_search(search):
    with running(scheduler="slow") as rig:
        both = rig.register([coflow(id, (0, 1, 900 * MB), (2, 3, MB)) for id in "ab"])
        eventually(lambda: search.budgets)
        assert all(c["installed"] for c in both) and classes(rig, both) == [1, 2]
        rig.done("a", 1)
        assert rig.get("/v1/schedule")["searching"]
        assert outcome(rig, search) == ["applied"]
        assert rig.order() == ["b", "a"]
        eventually(lambda: classes(rig, both) == [3, 2])  # No request waits for these rules.


def test_a_result_that_an_arrival_has_overtaken_is_dropped(search):
    with running(scheduler="slow") as rig:
        rig.register([coflow(id, (0, 1, 900 * MB)) for id in "ab"])
        eventually(lambda: search.budgets)
        rig.register(coflow("c", (0, 1, 900 * MB)))
        search.may_end.release()
        eventually(lambda: len(search.budgets) == 2)
        assert rig.order() == ["a", "b", "c"]
        rig.done("b")
        assert outcome(rig, search) == ["applied", "stale"]
        assert rig.order() == ["c", "a"]


@pytest.mark.parametrize(
    ("size", "window", "delay_s"), [(MB, 1500, 0.15), (40 * MB, 4 * MB, 0)], ids=["slow", "long queues"]
)
def test_a_result_that_is_not_worth_a_change_of_classes_is_dropped(search, size, window, delay_s):
    with running(make_layout(window_bytes=window), scheduler="slow") as rig:
        both = rig.register([coflow(id, (0, 1, size)) for id in "ab"])
        eventually(lambda: search.budgets)
        time.sleep(delay_s)
        assert outcome(rig, search) == ["late"]
        assert (rig.order(), classes(rig, both)) == (["a", "b"], [1, 2])


def test_before_the_start_any_result_is_worth_it_and_the_search_ends_in_time(search):
    with running(scheduler="slow") as rig:
        start = time.time() + 1.2
        both = rig.register([coflow(id, (0, 1, 1000), start=start) for id in "ab"])
        assert outcome(rig, search) == ["applied"]
        eventually(lambda: classes(rig, both) == [2, 1])
        assert 0.3 < search.budgets[0] < 0.96


def test_a_search_that_fails_leaves_the_quick_order_and_says_so(search):
    search.error = ZeroDivisionError()
    with running(scheduler="slow") as rig:
        rig.register([coflow(id, (0, 1, 900 * MB)) for id in "ab"])
        assert outcome(rig, search) == ["failed"]
        assert rig.order() == ["a", "b"]
        assert "ZeroDivisionError" in rig.get("/healthz")["problems"][0]
        assert rig.metric("cofair_internal_errors_total") == 1


def test_a_restart_takes_up_the_search_for_a_batch_that_has_not_started(search, tmp_path):
    with running(scheduler="slow", state=tmp_path) as rig:
        start = time.time() + 100
        rig.register([coflow(id, (0, 1, MB), start=start) for id in "ab"])
        eventually(lambda: search.budgets)
    search.may_end.release()
    with running(state=tmp_path) as rig:
        eventually(lambda: len(search.budgets) == 2)
        assert outcome(rig, search) == ["applied"]
        assert rig.order() == ["b", "a"]


def test_a_batch_that_is_registered_ahead_gets_the_order_of_the_simulator():
    workload, options = wide_narrow(ports=8, coflows=12, seed=1, rate=1.25e6), {"budget": 60}
    expected = scheduler.order(workload, "cofair-refined", allocation="fair", options=options).ids
    assert expected != scheduler.order(workload, "cofair").ids
    start = time.time() + 100
    with running(make_layout(8), scheduler="cofair-refined") as rig:
        rig.http.put("/v1/policy", json={"options": options | {"time_budget": 30}})
        rig.register([coflow(c.id, *c.flows, start=start) for c in workload.coflows()])
        eventually(lambda: not rig.get("/v1/schedule")["searching"])
        assert tuple(rig.order()) == expected
