"""Whether a run is to be trusted, from evidence alone: nothing here knows what the model predicted."""

from __future__ import annotations

from ..results import Check
from .checks import controller, emulator, pacing, schedule, too_fast, transport
from .checks.evidence import Evidence

_WITHOUT_LOSS = transport.windows, transport.drops, transport.retransmissions
# With a stock TCP, full queues, their drops and what TCP does about them are the result, and no fault.
_WITH_LOSS = (transport.drops_outside_queues,)


def check_run(run: Evidence) -> list[Check]:
    """Every check that applies. The run is trusted if all of them have passed."""
    return [
        schedule.own_rule(run),
        schedule.own_queue(run),
        *([schedule.priority(run)] if run.kind == "order" else []),  # the others use one class
        *(pacing.own_rates(run) if run.kind == "rates" else []),
        schedule.unscheduled_traffic(run),
        schedule.altered_queues(run),
        controller.altered_rules(run),
        controller.errors(run),
        controller.one_policy(run),
        controller.rule_latency(run),
        too_fast.isolation(run),
        too_fast.lower_bound(run),
        too_fast.link_rates(run),
        *emulator.idle_links(run),
        *emulator.slow_switch(run),
        emulator.cpu(run),
        *([emulator.switch_waiting(run)] if run.scaled.spec.datapath == "userspace" else []),
        emulator.steal(run),
        *(check(run) for check in (_WITHOUT_LOSS if run.scaled.spec.is_ideal else _WITH_LOSS)),
        transport.start_skew(run),
        transport.resolution(run),
    ]
