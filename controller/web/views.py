"""The plan as the API shows it."""

from __future__ import annotations

import math
from collections.abc import Container

from ...scheduler import Target, get_scheduler
from ...scheduler.support.errors import InputError
from ..plan import turns
from ..plan.entries import CoflowEntry, FlowEntry
from ..plan.planner import Planner
from ..schema.replies import CoflowStatus, FlowStatus, Schedule


def _finite(number: float | None) -> float | None:
    return number if number is not None and math.isfinite(number) else None


def _sent(planner: Planner, entry: CoflowEntry, flow: FlowEntry) -> float:
    if flow.total is not None:
        return flow.total
    if flow.size is None or not (flow.done or planner.beliefs.trusts(entry, flow)):
        return flow.sent
    return flow.size if flow.done else min(flow.sent, flow.size)


def coflow_status(
    planner: Planner, entry: CoflowEntry, now: float, on_switch: Container[int]
) -> CoflowStatus:
    """`on_switch` holds the cookies of the rules that the switch has confirmed."""
    ports = planner.layout.ports
    flows = [
        FlowStatus(
            flow.src,
            flow.dst,
            flow.size,
            flow.match.src_ip if flow.match else ports[flow.src].sender.ip,
            flow.match.dst_ip if flow.match else ports[flow.dst].receiver.ip,
            flow.id,
            _sent(planner, entry, flow),
            flow.done,
            *planner.classes_of(flow),
            held=turns.is_held(planner, flow),
            window=turns.window(planner, entry, flow) if flow.size != 0 else 0,
            match=flow.match,
        )
        for flow in entry.flows
    ]
    deadline = None
    if entry.ranked and planner.target is not None:
        since, (size, isolation) = entry.clock, entry.believed or (entry.volume, entry.isolation)
        if (job := entry.job) and planner.is_by_job:
            since = job.arrival - job.tail
            isolation, size = job.isolation + (isolation - entry.isolation), job.size + (size - entry.volume)
        phi = size if planner.policy.phi == "volume" else 1.0
        deadline = _finite(since + planner.target * isolation / phi)
    return CoflowStatus(
        id=entry.id,
        serial=entry.serial,
        state=entry.state(now),
        weight=entry.weight,
        start=_finite(entry.start),
        isolation=entry.isolation if entry.has_sizes else None,
        size=entry.volume if entry.has_sizes else None,
        sent=sum(flow.sent for flow in flows),
        deadline=deadline,
        ended=entry.ended,
        installed=entry.ranked
        and all(planner.owner(flow).cookie in on_switch for flow in entry.unfinished()),
        flows=flows,
        admitted=entry.outcome != "rejected",
        due=None if entry.deadline is None else _finite(entry.start + entry.deadline),
        job=entry.job,
        outrun=entry.has_outrun,
        believed=entry.believed[0] if entry.believed and not entry.outcome else None,
    )


def _notes(planner: Planner) -> list[str]:
    name, sizeless = planner.policy.scheduler, sum(not e.has_sizes for e in planner.ledger.roster.inexact)
    if not (sizeless and get_scheduler(name).needs_sizes(planner.policy.options)):
        return []
    coflows = "1 coflow has" if sizeless == 1 else f"{sizeless:,} coflows have"
    return [f"{name} needs sizes, and {coflows} a flow with none: it is served on a guess"]


def schedule(planner: Planner, now: float) -> Schedule:
    minimum, target = (planner.min_slowdown, planner.target) if planner.order else (None, None)
    fallback = False
    if minimum is not None:
        try:
            Target.parse(planner.policy.slowdown).resolve(minimum)
        except InputError:
            fallback = True
    pending = sorted((e for e in planner.ledger.live.values() if not e.ranked), key=lambda e: e.start)
    return Schedule(
        order=[entry.id for entry in planner.order.values()],
        min_slowdown=_finite(minimum),
        target=_finite(target),
        fallback=fallback,
        pending=[entry.id for entry in pending],
        searching=planner.searching,
        rejected=[e.id for e in planner.ledger.ended.values() if e.outcome == "rejected" and e.listed],
        peak=planner.running.peak(now),
        notes=_notes(planner),
    )
