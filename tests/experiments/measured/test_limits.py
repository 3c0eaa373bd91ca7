"""The table of checks: each limit from both sides, and which rows apply to which run."""

from dataclasses import replace

import pytest
from made_up_runs import ORIGIN, RATE, SPEC, Sent, counting, made_up, one_flow, paced, two_stages
from sample_results import measured

from cofair.experiments.measured.checks.evidence import HookedJob, RunsAlone
from cofair.experiments.measured.verdict import CHECKS, check_run, judge
from cofair.experiments.results import Check
from cofair.experiments.testbed.messages import Believed
from cofair.topologies.spec import BURST_SECONDS

LONG = 40  # seconds, beside which a tick and a burst are nothing
CUBIC = replace(SPEC, tcp="cubic")
HONEST = HookedJob("job", None, sent=10_000, registered=10_000, scheduled=10_000, on_wire=10_000)
FAILURE = Check(name="CPU in use", value=99, limit=90, unit="%", ok=False, cause="busy", remedy="wait")


def pausing(percent, **how):
    """A flow that sends nothing for this share of its time."""
    pause = LONG * percent / 100
    return Sent([(0, 0), (1, 1), (1 + pause, 1), (LONG, LONG - pause)], **how)


def in_its_pause(percent, **how):
    pause = LONG * percent / 100
    return Sent([(1, 0), (1 + pause, pause)], **how)


def bypassing_its_queue(percent):
    run = one_flow()
    run.seen.audit.queue_bytes[1][1] *= 1 - percent / 100
    return run


def faster(percent):
    return one_flow(LONG, speed=1 / (1 - percent / 100 - 2 * BURST_SECONDS / LONG))


def believed_too_small(seconds):
    """For so long, although the controller changes its mind half way."""
    run, steps = one_flow(4), ((2, 1), (2 + seconds / 2, 2), (2 + seconds, 4 * RATE))
    run.seen.audit.beliefs = [Believed(ORIGIN + time, 5001, size) for time, size in steps]
    return replace(run, follows_sizes=True)


def mix(alone=None, **job):
    return replace(one_flow(), hooked=[HONEST._replace(**job)], alone=alone or RunsAlone([], 0))


# Each limit is written here again, with a run that should give a wanted reading.
LIMITS = {
    "bytes that missed their rule, worst coflow": (
        1,
        lambda v: made_up(Sent([(0, 0), (LONG, LONG)], marked_from=LONG * v / 100 - 0.005)),
    ),
    "bytes outside their queues, worst link": (1, bypassing_its_queue),
    "wait behind a worse class, worst coflow": (10, lambda v: made_up(pausing(v), in_its_pause(v, mark=2))),
    "ahead of the rates, worst coflow": (10, lambda v: paced(one_flow(LONG), (-1, 0), (LONG * v / 100, 1))),
    "behind the rates, worst coflow": (10, lambda v: paced(made_up(pausing(v)), (-1, 1))),
    "unscheduled traffic, worst coflow": (
        2,
        lambda v: made_up(pausing(v), in_its_pause(v, registered=False)),
    ),
    "altered queues": (0, lambda v: one_flow(queue_fault="gone" if v else None)),
    "altered rules": (0, lambda v: counting(one_flow(), table_repairs_total=v)),
    "controller errors": (0, lambda v: counting(one_flow(), openflow_errors_total=v)),
    "changes of policy": (0, lambda v: counting(one_flow(), policy_changes_total=v)),
    "rule latency over median CCT": (
        5,
        lambda v: counting(one_flow(1), rule_latency_seconds_sum=4 * v / 100, rule_latency_seconds_count=4),
    ),
    "time under an outrun size, worst coflow": (0.75, believed_too_small),
    "faster than isolation, worst coflow": (1, faster),
    "below the bound on slowdown": (1, faster),
    "above the link rate, worst link": (2, lambda v: one_flow(speed=1 + v / 100 + 2 * BURST_SECONDS / 0.5)),
    "stalled sender, worst coflow": (10, lambda v: replace(made_up(pausing(v, stalls=True)), kind="none")),
    "idle time on backlogged links": (3, lambda v: made_up(pausing(v))),
    "idle time, worst coflow": (10, lambda v: made_up(pausing(v))),
    "switch slower than a window": (2, lambda v: one_flow(slow=v / 100)),
    "switch slow, worst coflow": (15, lambda v: one_flow(slow=v / 100)),
    "CPU in use": (90, lambda v: one_flow(cpu_busy=v / 100)),
    "switch waiting for a core": (20, lambda v: one_flow(switch_waiting=v / 100)),
    "steal time": (75, lambda v: one_flow(cpu_steal=v / 100)),
    "queued for each flow": (2, lambda v: one_flow(windows=v)),
    "drops": (0, lambda v: one_flow(queue_drops=v)),
    "drops outside the queues": (0, lambda v: one_flow(spec=CUBIC, queue_drops=9, other_drops=v)),
    "retransmissions": (1, lambda v: one_flow(LONG, retransmissions=round(v / 100 * LONG * RATE / SPEC.mss))),
    "start skew, worst coflow": (10, lambda v: one_flow(2 - v / 50, late=v / 50)),
    "resolution, worst coflow": (10, lambda v: one_flow(BURST_SECONDS * 100 / v)),
    "stages that started early": (0, lambda v: two_stages(late=-0.01 * v)),
    "late start, worst stage": (10, lambda v: two_stages(late=v / (100 - v))),
    "jobs that were not scheduled throughout": (0, lambda v: mix(fault="it gave up" if v else None)),
    "bytes that missed their rule, worst job": (5, lambda v: mix(on_wire=round(1e6 / (100 - v)))),
    "registered against sent, worst job": (10, lambda v: mix(registered=round(100 * (100 - v)))),
    "checks that failed in the runs alone": (0, lambda v: mix(RunsAlone([("job", FAILURE)] * v, 0))),
    "coflows with no time alone": (0, lambda v: mix(RunsAlone([], v))),
}


def check_of(run, name):
    [check] = [check for check in check_run(run) if check.name == name]
    return check


def test_every_check_has_its_limit_here():
    assert [row.name for row in CHECKS] == list(LIMITS)


@pytest.mark.parametrize("name", LIMITS)
def test_a_run_passes_just_under_a_limit_and_fails_just_over_it(name):
    limit, run_with = LIMITS[name]
    for wanted in (0.95 * limit, 1.05 * limit) if limit else (0, 1):
        check = check_of(run_with(wanted), name)
        assert check.value == pytest.approx(wanted, rel=0.03)
        assert check.ok == (wanted <= limit)


@pytest.mark.parametrize(
    ("job", "share", "kind", "cause"),
    [
        ({"on_wire": 24_390}, 59, "input", "its hook did not see them"),
        ({"scheduled": 8_000}, 20, "timing", "the rule came late"),
    ],
)
def test_a_jobs_bytes_under_no_rule_are_counted_on_the_wire(job, share, kind, cause):
    check = check_of(mix(**job), "bytes that missed their rule, worst job")
    assert (round(check.value), check.ok, check.kind, cause in check.cause) == (share, False, kind, True)


@pytest.mark.parametrize(
    ("evidence", "made", "skipped"),
    [
        (one_flow, "wait behind a worse class, worst coflow", "ahead of the rates, worst coflow"),
        (one_flow, "drops", "registered against sent, worst job"),
        (lambda: paced(one_flow(), (-1, 1)), "behind the rates, worst coflow", "drops outside the queues"),
        (lambda: one_flow(spec=CUBIC), "drops outside the queues", "retransmissions"),
        (lambda: one_flow(spec=replace(SPEC, datapath="kernel")), "CPU in use", "switch waiting for a core"),
        (mix, "above the link rate, worst link", "idle time on backlogged links"),
    ],
)
def test_each_check_is_either_made_or_named_with_the_reason(evidence, made, skipped):
    run = measured().runs[0]
    judge(run, evidence())
    assert run.trusted
    assert sorted(check.name for check in run.evidence + run.skipped) == sorted(LIMITS)
    assert made in {check.name for check in run.evidence}
    assert {check.name: check.why for check in run.skipped}[skipped]
