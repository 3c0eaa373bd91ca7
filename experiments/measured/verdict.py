"""The one table of checks for every measured run. Nothing here knows what the model predicted."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..results import Check, CheckKind, Run, Skipped
from .checks import beliefs, controller, emulator, hooks, pacing, schedule, stages, too_fast, transport
from .checks.evidence import Evidence, Missing, Reading


class Condition(NamedTuple):
    holds: Callable[[Evidence], object]
    otherwise: str  # why the check does not apply


def _iperf(otherwise: str) -> Condition:
    return Condition(lambda run: run.hooked is None, otherwise)


SENT = Condition(lambda run: np.isfinite(run.timings.ended).any(), "no packet was sent")
ORDER = Condition(lambda run: run.kind == "order", "the scheduler sets no order")
RATES = Condition(lambda run: run.kind == "rates", "the scheduler sets no rates")
IDEAL = Condition(lambda run: run.scaled.spec.is_ideal, "what a stock TCP does is part of the result")
STOCK = Condition(lambda run: not run.scaled.spec.is_ideal, "the ideal transport may drop nothing anywhere")
USERSPACE = Condition(lambda run: run.scaled.spec.datapath == "userspace", "the kernel forwarded the packets")
STAGED = Condition(lambda run: run.timings.started is not None, "the workload has no jobs with stages")
BELIEVED = Condition(lambda run: run.follows_sizes, "the sizes were exact and trusted, or unused")
HOOKED = Condition(lambda run: run.hooked, "no real job ran")
TOGETHER = Condition(lambda run: run.alone, "no jobs were compared with their runs alone")
BACKLOGGED = _iperf("a real job pauses when it likes")
BY_FLOW = _iperf("a real job's packets are followed by job, and not by flow")
TIMED_HERE = _iperf("a real job's hook times its coflows, with their wait for rules")
BOUNDED = _iperf("a real job's coflows depend on the schedule, so they have no bound")


class Row(NamedTuple):
    """A check passes with a value of at most `limit`, and applies where all of `when` hold."""

    name: str
    limit: float
    unit: str
    kind: CheckKind
    read: Callable[[Evidence], Reading]
    when: tuple[Condition, ...] = ()
    needs_traffic: bool = True


# fmt: off
CHECKS = (
    # Was the schedule applied?
    Row("bytes that missed their rule, worst coflow", 1, "%", "timing", schedule.own_rule, (BY_FLOW,)),
    Row("bytes outside their queues, worst link", 1, "%", "meddling", schedule.own_queue),
    Row("wait behind a worse class, worst coflow", 10, "%", "timing", schedule.priority, (ORDER, BY_FLOW)),
    Row("ahead of the rates, worst coflow", 10, "%", "timing", pacing.ahead, (RATES, BY_FLOW)),
    Row("behind the rates, worst coflow", 10, "%", "timing", pacing.behind, (RATES, BACKLOGGED, IDEAL)),
    Row("unscheduled traffic, worst coflow", 2, "%", "meddling", schedule.unscheduled_traffic, (BY_FLOW,)),
    Row("altered queues", 0, "faults", "meddling", schedule.altered_queues),
    Row("altered rules", 0, "repairs", "meddling", controller.altered_rules),
    Row("controller errors", 0, "errors", "other", controller.errors, needs_traffic=False),
    Row("changes of policy", 0, "changes", "meddling", controller.one_policy, needs_traffic=False),
    Row("rule latency over median CCT", 5, "%", "timing", controller.rule_latency, (TIMED_HERE,)),
    Row("time under an outrun size, worst coflow", 0.75, "s", "timing", beliefs.stale_size, (BELIEVED,)),
    # Is it too fast to be true?
    Row("faster than isolation, worst coflow", 1, "%", "meddling", too_fast.isolation),
    Row("below the bound on slowdown", 1, "%", "meddling", too_fast.lower_bound, (BOUNDED,)),
    Row("above the link rate, worst link", 2, "%", "meddling", too_fast.link_rates),
    # Did the machine keep up?
    Row("stalled sender, worst coflow", 10, "%", "machine", emulator.stalled_sender, (BACKLOGGED, IDEAL)),
    Row("idle time on backlogged links", 3, "%", "timing", emulator.idle_links, (BACKLOGGED,)),
    Row("idle time, worst coflow", 10, "%", "timing", emulator.idle_coflow, (BACKLOGGED,)),
    Row("switch slower than a window", 2, "%", "machine", emulator.slow_switch),
    Row("switch slow, worst coflow", 15, "%", "machine", emulator.slow_switch_for_a_coflow),
    Row("CPU in use", 90, "%", "machine", emulator.cpu),
    Row("switch waiting for a core", 20, "%", "machine", emulator.switch_waiting, (USERSPACE,)),
    Row("steal time", 75, "%", "machine", emulator.steal),
    # Were the flows carried and timed well?
    Row("queued for each flow", 2, "windows", "meddling", transport.windows, (IDEAL, BY_FLOW)),
    Row("drops", 0, "packets", "machine", transport.drops, (IDEAL,)),
    Row("drops outside the queues", 0, "packets", "machine", transport.drops_outside_queues, (STOCK,)),
    Row("retransmissions", 1, "%", "timing", transport.retransmissions, (IDEAL,)),
    Row("start skew, worst coflow", 10, "%", "timing", transport.start_skew, (TIMED_HERE,)),
    Row("resolution, worst coflow", 10, "%", "input", transport.resolution, (TIMED_HERE,)),
    Row("stages that started early", 0, "stages", "timing", stages.early, (STAGED,)),
    Row("late start, worst stage", 10, "%", "timing", stages.late, (STAGED,)),
    # Did the hooks tell the truth?
    Row("jobs that were not scheduled throughout", 0, "jobs", "input", hooks.throughout, (HOOKED,)),
    Row("bytes that missed their rule, worst job", 5, "%", "timing", hooks.own_rules, (HOOKED,)),
    Row("registered against sent, worst job", 10, "%", "input", hooks.true_sizes, (HOOKED,)),
    Row("checks that failed in the runs alone", 0, "checks", "other", hooks.runs_alone, (HOOKED, TOGETHER)),
    Row("coflows with no time alone", 0, "coflows", "input", hooks.likes, (HOOKED, TOGETHER)),
)
# fmt: on


def _why_skipped(row: Row, run: Evidence) -> str | None:
    conditions = (SENT, *row.when) if row.needs_traffic else row.when
    return next((one.otherwise for one in conditions if not one.holds(run)), None)


def _make(row: Row, run: Evidence) -> Check:
    check = Check(name=row.name, limit=row.limit, unit=row.unit, ok=False)
    try:
        value, cause, remedy, kind = row.read(run)
        if not math.isfinite(value):
            raise Missing("its evidence gives no figure", "run again, and report it if this recurs", "other")
    except Missing as missing:
        cause, remedy, kind = f"'{row.name}' could not be checked: {missing}", missing.remedy, missing.kind
    else:
        check.value, check.ok = float(value), bool(value <= row.limit)
    if not check.ok:
        check.cause, check.remedy, check.kind = cause, remedy, kind or row.kind
    return check


def check_run(run: Evidence) -> list[Check]:
    """Every check that applies. The run is trusted if all of them have passed."""
    checks = [_make(row, run) for row in CHECKS if not _why_skipped(row, run)]
    # Meddling upsets the timing too, and a quieter machine or a longer run would not mend that.
    if meddling := next((check for check in checks if check.kind == "meddling"), None):
        for check in checks:
            if check.kind == "timing":
                check.remedy = meddling.remedy
    return checks


def judge(run: Run, evidence: Evidence) -> None:
    """Give `run` its verdict, and name the checks that did not apply."""
    run.evidence = check_run(evidence)
    run.skipped = [Skipped(name=row.name, why=why) for row in CHECKS if (why := _why_skipped(row, evidence))]
    run.trusted = all(check.ok for check in run.evidence)
