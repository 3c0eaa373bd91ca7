"""What the controller needs of whatever carries out its rules: apply these rules, read these counters.

An implementation sets itself as `Core.switch`. It also watches unasked: it keeps its rules in line with the
plan, and gives what they count to `progress.credit` and `progress.review`.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, Protocol

from ..runtime.loop import until
from ..schema.errors import ApiError
from ..schema.flow_table import Rule

REFRESH_S = 0.007  # from asking for fresh counters until they can be read

Count = tuple[int, int, int]  # a rule's cookie, and its packets and bytes


class Receipt:
    """The answer to one request, once it has come."""

    def __init__(self, timeout_s: float, give_up: Callable[[str], object]) -> None:
        """`give_up` takes the reason, and must settle the receipt with an error."""
        self.body: list[Any] = []
        self.error: ApiError | None = None
        self.rules = 0  # how many the request adds or deletes
        self.new: Collection[int] = ()  # the cookies among them that the switch does not have yet
        self.asked_at, self.answered_at = time.monotonic(), 0.0
        self._timeout_s, self._give_up = timeout_s, give_up
        self._callbacks: list[Callable[[], object]] = []

    def settle(self, at: float, error: ApiError | None = None) -> None:
        self.answered_at, self.error = at, self.error or error
        while self._callbacks:
            self._callbacks.pop()()

    def then(self, callback: Callable[[], object]) -> None:
        """Call once the request is settled, whichever way."""
        self._callbacks.append(callback)
        if self.answered_at:
            self.settle(self.answered_at)

    async def refusal(self) -> ApiError | None:
        """Wait, and return the switch's objection if it has one. To get no answer is an error."""
        if not await until(lambda: self.answered_at, self._timeout_s):
            self._give_up(f"the switch did not answer within {self._timeout_s:.0f} s")
        if self.error and self.error.status != 502:
            raise ApiError(self.error.status, self.error.message)
        return self.error

    async def wait(self) -> list[Any]:
        if refusal := await self.refusal():
            raise ApiError(refusal.status, refusal.message)
        return self.body


class Switch(Protocol):
    rules: dict[int, Rule]  # by cookie, as they were sent
    confirmed_once: bool  # it has had the whole table

    @property
    def closed(self) -> bool: ...

    def problems(self) -> list[str]: ...

    def __contains__(self, cookie: object) -> bool:
        """Whether this rule is confirmed, and gets its packets."""

    def apply(
        self, rules: Mapping[int, Rule | None], starts: Mapping[int, float], *, awaited: bool
    ) -> Receipt | None:
        """Send those that change anything, at once or not at all. None is for no rule.

        `starts` are of the flows whose connection may be in use already, and whose rules must count only
        from then. If the change is `awaited`, its caller will see to that with `start_counting`.
        """

    def doubt(self) -> None:
        """Have all its rules brought into line with the plan."""

    async def wait_for(self, cookies: Collection[int]) -> None:
        """Wait while these rules are on their way. A switch that is gone or in error is not waited for."""

    def lag_s(self, *, surely: bool) -> float:
        """How long until the packets of open connections follow the rules that are confirmed."""

    async def start_counting(self, cookies: Collection[int]) -> None:
        """Return when those of these confirmed rules that are about to be used count their flows alone."""

    async def read_counters(self, within_s: float) -> Iterable[Count]:
        """The counts as they are `within_s` from now, or none if they cannot be had quickly."""
