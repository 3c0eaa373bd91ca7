"""The plan as the API shows it."""

from __future__ import annotations

import math
from collections.abc import Container

from ...scheduler import Target
from ...scheduler.support.errors import InputError
from ..schema.replies import CoflowStatus, FlowStatus, Schedule
from . import turns
from .entries import CoflowEntry
from .planner import Planner


def _finite(number: float | None) -> float | None:
    return number if number is not None and math.isfinite(number) else None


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
            flow.size if flow.done else min(flow.sent, flow.size),
            flow.done,
            *planner.classes_of(flow),
            held=turns.is_held(planner, flow),
            window=turns.window(planner, entry, flow) if flow.size else 0,
            match=flow.match,
        )
        for flow in entry.flows
    ]
    deadline = None
    if entry.ranked and planner.target is not None:
        since, isolation, size = entry.clock, entry.isolation, entry.volume
        if (job := entry.job) and planner.is_by_job:
            since, isolation, size = job.arrival - job.tail, job.isolation, job.size
        phi = size if planner.policy.phi == "volume" else 1.0
        deadline = _finite(since + planner.target * isolation / phi)
    return CoflowStatus(
        id=entry.id,
        serial=entry.serial,
        state=entry.state(now),
        weight=entry.weight,
        start=_finite(entry.start),
        isolation=entry.isolation,
        size=entry.volume,
        sent=sum(flow.sent for flow in flows),
        deadline=deadline,
        ended=entry.ended,
        installed=entry.ranked
        and all(planner.owner(flow).cookie in on_switch for flow in entry.unfinished()),
        flows=flows,
        admitted=entry.outcome != "rejected",
        due=None if entry.deadline is None else _finite(entry.start + entry.deadline),
        job=entry.job,
    )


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
    )
