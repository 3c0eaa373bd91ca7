"""The event loop, and how its background work gives way to registrations."""

import gc
import sys
import threading
import time

import pytest
from waiting import eventually

from cofair.controller.runtime import request_priority
from cofair.controller.runtime.loop import Lock, Loop, sleep, until
from cofair.controller.runtime.request_priority import Precedence


@pytest.fixture
def errors():
    return []


@pytest.fixture
def loop(errors):
    loop = Loop(errors.append)
    yield loop
    loop.stop()
    assert errors == []


def test_a_wait_ends_with_its_condition_or_its_time(loop):
    news, began = [], time.monotonic()
    assert not loop.call(until(lambda: news, 0.02))
    assert time.monotonic() - began >= 0.02
    threading.Timer(0.01, loop.post, (news.append, 1)).start()
    assert loop.call(until(lambda: news))


def test_an_answer_that_came_while_the_loop_was_busy_is_in_time(loop):
    answers = []

    def be_busy():
        time.sleep(0.03)
        loop.post(answers.append, 1)

    async def ask():
        loop.post(be_busy)
        return await until(lambda: answers, 0.01)

    assert loop.call(ask())


def test_no_failure_ends_the_loop(loop, errors):
    async def leave():
        sys.exit()

    async def wait_for_a_condition_that_breaks():
        divisor = [1]
        loop.post(divisor.insert, 0, 0)
        await until(lambda: 0 / divisor[0])

    for task in (leave(), loop.aside(sys.exit)):
        with pytest.raises(SystemExit):
            loop.call(task)
    with pytest.raises(ZeroDivisionError):
        loop.call(wait_for_a_condition_that_breaks())
    loop.post(lambda: 1 / 0)
    loop.post(loop.begin, leave())
    loop.call(sleep(0))
    assert [type(error) for error in errors] == [ZeroDivisionError, SystemExit]
    errors.clear()


def test_work_aside_holds_up_neither_the_loop_nor_other_work(loop):
    may_end, ended = threading.Event(), []
    loop.post(loop.begin, loop.aside(may_end.wait, 30), ended.append)
    assert loop.call(loop.aside(sum, [1, 2])) == 3
    assert not ended
    may_end.set()
    assert eventually(lambda: ended) == [(True, None)]


def test_a_lock_goes_to_those_that_wait_in_order(loop):
    lock, steps = Lock(), []

    async def hold(name):
        async with lock:
            steps.append(name)
            await sleep(0.002)
            steps.append(name)

    for name in "abc":
        loop.post(loop.begin, hold(name))
    loop.call(hold("d"))
    assert "".join(steps) == "aabbccdd"


def test_background_work_gives_way_but_not_for_ever(loop):
    precedence = Precedence()
    with precedence.urgent():
        began = time.monotonic()
        loop.call(precedence.give_way())
        assert time.monotonic() - began >= 0.02
        assert not gc.isenabled()
    assert gc.isenabled()


def test_the_collector_waits_for_the_outer_of_two_urgent_blocks():
    precedence = Precedence()
    with precedence.urgent():
        with precedence.urgent():
            pass
        assert not gc.isenabled()
    assert gc.isenabled()


def test_background_steps_take_turns(loop):
    precedence, steps = Precedence(), []

    async def step(name, seconds):
        async with precedence.turn():
            await sleep(seconds)
            steps.append(name)

    loop.post(loop.begin, step("first", 0.05))
    loop.call(step("second", 0))
    assert steps == ["first", "second"]


def test_background_work_waits_for_all_urgent_work_unless_it_has_waited_long_enough(loop, monkeypatch):
    precedence, ended = Precedence(), []
    monkeypatch.setattr(request_priority, "LONGEST_WAIT_S", 3600)
    with precedence.urgent():
        with precedence.urgent():
            loop.post(loop.begin, precedence.give_way(), ended.append)
        loop.call(precedence.give_way(since=time.monotonic() - 3600 + 0.05))
        assert not ended
    assert eventually(lambda: ended) == [(None, None)]


def test_background_work_gives_way_to_a_request_that_is_still_being_read(loop, monkeypatch):
    monkeypatch.setattr(request_priority, "TRANSIT_S", 0.02)
    precedence, began = Precedence(), time.monotonic()
    precedence.expect()
    loop.call(precedence.give_way())
    assert time.monotonic() - began >= 0.02
