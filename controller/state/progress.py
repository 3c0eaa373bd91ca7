"""From the counters of the switch's rules to the progress of each flow, and to its end."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterable

from ..plan import liveness, turns
from ..plan.entries import FlowEntry
from ..plan.planner import Planner
from ..schema.text import quoted
from .core import Core
from .switch import REFRESH_S, Count

log = logging.getLogger(__name__)


def credit(planner: Planner, counts: Iterable[Count]) -> None:
    now, header, ledger = time.time(), planner.layout.header_bytes, planner.ledger
    for cookie, packets, size in counts:
        if (flow := ledger.with_cookie(cookie)) and (entry := ledger.live[flow.serial]).start <= now:
            entry.count(flow, packets, size - header * packets, now)
            if not flow.done:
                planner.note_sent(flow, flow.sent)


async def refresh(core: Core, within_s: float = REFRESH_S) -> None:
    """Read the counters as they are now, for an ordering."""
    if (await core.plan()).has_started(time.time()) and core.switch:
        counts = await core.switch.read_counters(within_s)
        credit(await core.plan(), counts)


async def review(core: Core, quiet_s: float, expire_s: float) -> None:
    """End the flows and the coflows that have gone silent. Every counter was read within `quiet_s`."""
    planner, now = await core.plan(), time.time()

    def held(flow: FlowEntry) -> bool:
        return core.rates.holds(flow) or turns.is_held(planner, flow) or planner.owner(flow) is not flow

    core.releases += turns.clear_flows(planner, now)  # those ahead of them may have gone quiet
    ended, expired = liveness.review(planner, now, quiet_s, expire_s, held)
    if not ended and not expired:
        return
    async with core.change(asked=False) as change:  # at once, as nothing has been awaited since `plan`
        for flow in ended:
            change.made += planner.end_flow(flow, change.now)
            core.metrics.flows_ended.labels("counters").inc()
        for entry in expired:
            if not entry.outcome:
                why = f"it sent nothing for {expire_s:g} s" if entry.has_start else "it was never started"
                log.warning("coflow %s expired: %s", quoted(entry.id), why)
                change.made += planner.remove(entry, "expired", change.now)
