"""The one event loop. Other threads post to its queue, and only the loop touches the controller's state.

Work that has to wait is a task: a coroutine that runs undisturbed from one `await` to the next. It says what
it waits for, and the loop looks at that after every event, so nobody has to wake it.
asyncio would not do, since under Ryu the loop is one of eventlet's green threads.
"""

from __future__ import annotations

import math
import time
import types
from collections.abc import Callable, Coroutine, Generator
from functools import partial
from queue import Empty
from typing import Any, TypeVar

from ..framework import Queue, run_aside, spawn

Result = TypeVar("Result")
Task = Coroutine[Any, Any, Result]
Condition = Callable[[], object]  # quick, and about the loop's own state
_Finish = Callable[[tuple[Any, BaseException | None]], object]  # takes a result and an error

LONGEST_WAIT_S = 1.0  # for a moment on the wall clock, which may jump


@types.coroutine
def _suspend(condition: Condition, seconds: float) -> Generator[tuple[Condition, float], None, None]:
    yield condition, time.monotonic() + seconds


async def until(condition: Condition, seconds: float = math.inf) -> bool:
    """Wait at most so long for the condition, and say whether it holds. If it does, no other task runs."""
    if not condition():
        await _suspend(condition, seconds)
    return bool(condition())


async def sleep(seconds: float) -> None:
    """Even with no time to wait, all else that is due runs first."""
    await _suspend(lambda: False, seconds)


class Lock:
    """Keeps other tasks out of a block that has an `await` in it."""

    is_held = False

    async def __aenter__(self) -> None:
        await until(lambda: not self.is_held)
        self.is_held = True

    async def __aexit__(self, *exception: object) -> None:
        self.is_held = False


class Loop:
    """`post`, `call` and `stop` are for other threads, and `begin` and `aside` for the loop's own."""

    def __init__(self, on_error: Callable[[BaseException], object]) -> None:
        """`on_error` hears of the failures that no caller waits for."""
        self._on_error = on_error
        self._events: Queue[Callable[[], object]] = Queue()
        self._tasks: dict[Task[Any], tuple[Condition, float, _Finish]] = {}  # the longest waiting first
        self._jobs: Queue[tuple[Callable[[], object], _Finish] | None] = Queue()
        self._workers = self._busy = 0
        self._may_stop: Condition = lambda: False
        self._thread = spawn(self._run)

    def post(self, handler: Callable[..., object], *arguments: object) -> None:
        self._events.put(partial(handler, *arguments))

    def call(self, task: Task[Result]) -> Result:
        """Have the loop run a task, and wait for its result."""
        outcomes: Queue[tuple[Result, BaseException | None]] = Queue()
        self.post(self.begin, task, outcomes.put)
        return _result(*outcomes.get())

    def stop(self, when: Condition = lambda: True) -> None:
        self._may_stop = when
        self.post(lambda: None)
        self._thread.join()

    def begin(self, task: Task[Any], finish: _Finish | None = None) -> None:
        self._tasks[task] = lambda: True, 0.0, finish or (lambda end: end[1] and self._on_error(end[1]))

    async def aside(self, function: Callable[..., Result], *arguments: object) -> Result:
        """Run what computes for long, or waits for the disk, in another thread."""
        outcomes: list[tuple[Result, BaseException | None]] = []
        self._busy += 1
        if self._busy > self._workers:
            self._workers += 1
            spawn(self._work)
        self._jobs.put((partial(function, *arguments), outcomes.append))
        await until(lambda: outcomes)
        self._busy -= 1
        return _result(*outcomes.pop())

    def _work(self) -> None:
        for job, finish in iter(self._jobs.get, None):
            try:
                self.post(finish, (run_aside(job), None))
            except BaseException as error:
                self.post(finish, (None, error))

    def _run(self) -> None:
        while not self._may_stop():
            try:
                self._next_event()()
            except Empty:  # a task's time has come
                pass
            except Exception as error:
                self._on_error(error)
        for task in self._tasks:
            task.close()
        for _ in range(self._workers):
            self._jobs.put(None)

    def _next_event(self) -> Callable[[], object]:
        """What has been posted goes first, so that no task gives up on an answer that has come."""
        now, soonest = time.monotonic(), math.inf
        if not self._events.empty():
            return self._events.get()
        for task, (condition, deadline, _) in self._tasks.items():
            try:
                is_due = deadline <= now or condition()
            except Exception:  # `until` will raise it in the task
                is_due = True
            if is_due:
                return partial(self._resume, task)
            if deadline < soonest:
                soonest = deadline
        return self._events.get(timeout=min(soonest - now, 3600.0))

    def _resume(self, task: Task[Any]) -> None:
        finish = self._tasks.pop(task)[2]
        try:
            condition, deadline = task.send(None)
            self._tasks[task] = condition, deadline, finish
        except StopIteration as end:
            finish((end.value, None))
        except BaseException as error:  # not even a plug-in's SystemExit ends the loop
            finish((None, error))


def _result(value: Result, error: BaseException | None) -> Result:
    if error:
        raise error
    return value
