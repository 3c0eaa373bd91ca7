"""The work that no request asks for. Each chore waits until it is due, takes one step, and is repeated."""

from __future__ import annotations

import logging
import time
from collections.abc import Awaitable, Callable
from functools import partial

from ..plan import search
from ..plan.entries import CoflowEntry
from ..runtime.loop import LONGEST_WAIT_S, sleep, until
from ..schema.errors import ApiError
from . import progress
from .core import Core
from .switch import REFRESH_S

log = logging.getLogger(__name__)

Chore = Callable[[], Awaitable[None]]

RULES_PER_STEP = 50  # of settling; an event may have to wait for one step
# Steps follow each other only after this long with no event, and are this far apart until then.
QUIET_S = 0.05
BREATH_S = 0.002  # without it, the switch and the settling would leave a request no core
# Between two looks at whether beliefs have lapsed. The longer wait bounds the share of time that they take,
# and the rules that they change in a second.
LEARN_S, LONGEST_LEARN_S = 0.05, 0.25
_LEARNING_SHARE, _RULES_PER_S = 0.1, 1000
_AFTER_REFUSAL_S, _AFTER_FAILURE_S = 0.05, 0.5


def begin(core: Core, *more: Chore) -> None:
    """Have the loop repeat these chores, and `more`."""
    ours: list[Chore] = [partial(one, core) for one in (keep_time, learn, search_order, search_rates, settle)]
    for chore in (*ours, core.flush, *more):
        core.loop.post(core.loop.begin, _repeat(core, chore))


async def _repeat(core: Core, chore: Chore) -> None:
    while True:
        pause_s = 0.0
        try:
            await chore()
        except ApiError:  # counted and logged where it arose
            pause_s = _AFTER_REFUSAL_S
        except Exception as error:
            core.step_failed(error)
            pause_s = _AFTER_FAILURE_S
        await sleep(pause_s)


async def keep_time(core: Core) -> None:
    """Act when a coflow is about to start, and when rates are due to change."""
    planner, now, version = await core.plan(), time.time(), core.version
    arrival = planner.next_join(now + REFRESH_S)
    due = min(arrival - REFRESH_S, core.rates.next_step(planner))
    if due > now:
        await until(lambda: core.version != version, min(due - now, LONGEST_WAIT_S))
        return
    if arrival - REFRESH_S <= now:
        due = arrival
        await progress.refresh(core, arrival - now)
        await sleep(min(arrival - time.time(), REFRESH_S))
    async with core.change(late_s=min(max(time.time() - due, 0.0), LONGEST_WAIT_S), asked=False):
        pass


async def learn(core: Core) -> None:
    """Read the counters when a coflow may have spent its quota, and order again if one has."""
    await until(lambda: core.planner.is_learning)
    planner, now, version = await core.plan(), time.time(), core.version
    if (wait_s := planner.first_start(now) - now) > 0:
        await until(lambda: core.version != version, min(wait_s, LONGEST_WAIT_S))
        return
    await until(lambda: core.planner.beliefs.has_news, min(planner.beliefs.last_s(now), LONGEST_LEARN_S))
    await progress.refresh(core)
    planner, began, rules = await core.plan(), time.monotonic(), 0
    if planner.is_learning and not planner.beliefs.last_s(time.time()):
        async with core.change(asked=False) as change:
            change.made = change.planner.learn(change.now)
        core.metrics.relearned.inc()
        rules = len(change.made.touched)
    await sleep(
        max(LEARN_S, min((time.monotonic() - began) / _LEARNING_SHARE, LONGEST_WAIT_S), rules / _RULES_PER_S)
    )


async def search_order(core: Core) -> None:
    """Search for a better order while the quick one serves, and offer the result to the plan."""
    await until(lambda: core.planner.searching)
    if not (planner := await core.plan()).searching:
        return
    job = search.begin(planner, time.time())
    found: list[CoflowEntry] | Exception
    try:
        found = await core.loop.aside(job.run)
    except Exception as error:  # a plug-in's fault must not take the quick order away
        log.exception("the search of scheduler %s failed, so its quick order stands", job.policy.scheduler)
        core.metrics.internal_errors.inc()
        found = error
    async with core.change(asked=False) as change:
        outcome, change.made = search.conclude(change.planner, job, found, change.now)
        core.metrics.searches.labels(outcome).inc()


async def search_rates(core: Core) -> None:
    """Make the latest plan that a rate scheduler wants. It follows that when it is next asked for rates."""
    await until(lambda: core.rates.searches)
    await core.loop.aside(core.rates.searches.pop())


async def settle(core: Core) -> None:
    """Finish the changes of classes that were made in stages, and give way to events meanwhile."""
    await until(lambda: core.planner.links.unsettled)
    await core.plan()
    if time.monotonic() - core.event_at < QUIET_S:
        await sleep(QUIET_S)
    async with core.precedence.turn():
        async with core.change(asked=False) as change:
            change.is_event, change.made = False, change.planner.links.settle(RULES_PER_STEP)
        await change.confirm()
    await sleep(BREATH_S)
