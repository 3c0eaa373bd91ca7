"""Scaling, calibration and the verdict, on made-up observations."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from cofair.experiments.measured import calibration
from cofair.experiments.measured.checks.evidence import Evidence
from cofair.experiments.measured.checks.paces import steps_by_flow
from cofair.experiments.measured.checks.packets import latest
from cofair.experiments.measured.checks.schedule import seconds_between
from cofair.experiments.measured.controller_watch import ControllerRecord
from cofair.experiments.measured.ends import with_confirmed_ends
from cofair.experiments.measured.jobs import Timings
from cofair.experiments.measured.notes import notes_on
from cofair.experiments.measured.port_use import port_use
from cofair.experiments.measured.scaling import Scaled, busy_seconds
from cofair.experiments.measured.verdict import check_run
from cofair.experiments.testbed import iperf
from cofair.experiments.testbed.messages import Audit, Census, Observations, Pace
from cofair.scheduler import Coflow, Fabric, Flow, Workload, min_slowdown, simulate
from cofair.topologies.spec import SwitchSpec
from cofair.workloads import mapreduce

RATE = 1.25e6
SPEC = SwitchSpec.uniform(1, RATE)


def one_flow(seconds=2.0, *, speed=1.0, late=0.0, slow=0.0, mark=1, windows=1, **observed):
    """A flow that takes `seconds` alone, on a link that runs at `speed` times its rate."""
    scaled = Scaled(Workload.from_coflows([Coflow("a", [Flow(0, 0, seconds * RATE)])], SPEC.fabric), SPEC, 1)
    end = late + seconds / speed
    times = np.arange(-0.2, end + 0.2, 0.01)
    left = RATE * speed * (np.clip(times, late, end) - late)
    entered = np.minimum(left + windows * SPEC.window_packets * SPEC.mss * (left > 0), left[-1])
    payload = np.diff(np.rint([left, left, entered])).astype(int).ravel()
    place, tick = np.divmod(np.arange(len(payload)), len(times) - 1)
    census = Census(
        origin=100 + times[0],
        tick_seconds=0.01,
        tick=tick.tolist(),
        place=place.tolist(),
        tcp_port=[5001] * len(tick),
        mark=[mark] * len(tick),
        frame_bytes=SPEC.wire_rate(payload).astype(int).tolist(),
        payload=payload.tolist(),
        began=[(5001, 100 + late)],
    )
    sent = SPEC.wire_rate(left[::5]).astype(int).tolist()
    queues = [[0, sent[-1], *[0] * SPEC.classes]] * 2
    quiet = dict.fromkeys(Observations.model_fields, 0) | {
        "times": times[::5] + 100,
        "link_bytes": [[n, n] for n in sent],
        "switch_late_seconds": slow * times[::5],
        "audit": Audit(decisions=[(99, 5001, 1, 1)], census=census, queue_bytes=queues, foreign_rules=[]),
        **dict.fromkeys(("queue_fault", "why_no_audit")),
    }
    timings = Timings(100, np.array([end]), np.zeros(1), np.array([5001]), np.array([-1.0]), np.zeros(1))
    return Evidence(scaled, timings, Observations(**quiet | observed), ControllerRecord())


def failed(run, **counted):
    checks = check_run(replace(run, controller=ControllerRecord(Counter(counted))))
    assert all(bool(check.cause and check.remedy) != check.ok for check in checks)
    return {check.name for check in checks if not check.ok}


def test_a_slow_link_that_is_full_is_so_in_every_span_and_a_share_stays_a_share():
    edges, packet = np.arange(0, 8.01, 0.1), 0.0232  # 4.3 packets to a span
    time = packet * np.arange(1, 400)
    assert seconds_between(edges, time, np.full(len(time), packet)) == pytest.approx(0.1)
    one_in_five = packet * (np.arange(len(time)) % 5 == 0)
    assert seconds_between(edges, time, one_in_five).sum() == pytest.approx(8 / 5, abs=packet)


def test_a_clean_run_is_trusted():
    assert failed(one_flow()) == set()


@pytest.mark.parametrize(
    ("fault", "name"),
    [
        ({"speed": 0.9}, "idle time on backlogged links"),
        ({"speed": 2}, "faster than isolation, worst coflow"),
        ({"speed": 1.05}, "below the bound on slowdown"),
        ({"speed": 1.1}, "above the link rate, worst link"),
        ({"late": 0.5}, "start skew, worst coflow"),
        ({"seconds": 0.01}, "resolution, worst coflow"),
        ({"mark": 0}, "bytes that missed their rule, worst coflow"),
        ({"mark": 2}, "bytes that missed their rule, worst coflow"),
        ({"queue_drops": 1}, "drops"),
        ({"other_drops": 1}, "drops"),
        ({"retransmissions": 50}, "retransmissions"),
        ({"cpu_busy": 0.99}, "CPU in use"),
        ({"cpu_steal": 0.8}, "steal time"),
        ({"switch_waiting": 0.4}, "switch waiting for a core"),
        ({"slow": 0.2}, "switch slower than a window"),
        ({"windows": 3}, "queued for each flow"),
        ({"queue_fault": "gone"}, "altered queues"),
    ],
)
def test_each_fault_fails_its_check(fault, name):
    assert name in failed(one_flow(**fault))


def paced(run, *steps):
    """`run` under a scheduler that gave its flow these shares of the link, from these times on."""
    paces = [Pace(100 + time, 5001, share and share * RATE) for time, share in steps]
    seen = run.seen.model_copy(update={"audit": run.seen.audit.model_copy(update={"paces": paces})})
    seen.audit.queue_bytes[0][-1] = seen.audit.queue_bytes[0][1]
    return replace(run, seen=seen, kind="rates")


IDLE = {"idle time on backlogged links", "idle time, worst coflow"}
AHEAD, BEHIND = (f"{how} the rates, worst coflow" for how in ("ahead of", "behind"))


@pytest.mark.parametrize(
    ("steps", "failures"),
    [
        ([(-1, 0.5)], set()),
        ([(-1, 0.5), (3.99, None)], set()),
        ([(-1, 0.7)], {BEHIND, *IDLE}),
        ([(-1, 0.3)], {AHEAD}),
        ([(-1, 0), (1, 0.5)], {AHEAD}),
        ([(-1, 0.25), (2, 0.75)], {AHEAD, BEHIND}),  # the right bytes in all, at the wrong times
        ([], IDLE),  # a flow that is not paced should fill its link
    ],
)
def test_a_flow_at_half_of_its_link_is_held_to_the_rates_that_it_was_given(steps, failures):
    assert failed(paced(one_flow(speed=0.5), *steps)) == failures


def test_a_lag_counts_for_its_share_of_the_cct_and_not_of_the_bytes():
    # It waits for its turn, and then starts 0.2 s late, which is 40% of its bytes.
    assert BEHIND in failed(paced(one_flow(0.5, late=0.7), (-1, 0), (0.5, 1)))
    assert BEHIND not in failed(paced(one_flow(0.5, late=10.2), (-1, 0), (10, 1)))


def test_a_flows_rates_are_not_those_of_other_users_of_its_tcp_port():
    run = paced(one_flow(), (-9, 0.1), (-8, None), (-1, 1), (1, 0.9), (2.5, None), (3, 0.2), (4, None))
    [steps] = steps_by_flow(run.scaled, run.timings, run.seen.audit.paces)
    assert steps.bytes_by(np.array([0, 1, 2.5, 9])) / RATE == pytest.approx([0, 1, 2.35, 2.35])


def test_rates_that_cannot_be_read_pass_no_check_that_needs_them():
    unmade = {c.name for c in check_run(replace(one_flow(audit=None), kind="rates")) if c.value is None}
    assert unmade >= {AHEAD, BEHIND, *IDLE}


def test_only_options_in_the_workloads_units_are_scaled():
    scaled = replace(one_flow().scaled, size_scale=0.25)
    assert scaled.options_on_wire("aalo", {"p0": 0.5}) == {"threshold": 2.5 * 2**20}
    assert scaled.options_on_wire("aalo", {"threshold": "1MB"}) == {"threshold": 250_000}
    assert scaled.options_on_wire("coflex", {"p0": 0.5, "threshold": 9}) == {"p0": 0.5}
    assert scaled.options_on_wire("cofair-refined", {"time_budget": 2}) == {"time_budget": 2}


def test_the_controller_is_evidence_too():
    assert failed(one_flow(), rule_latency_seconds_sum=0.5) == {"rule latency over median CCT"}
    assert failed(one_flow(), internal_errors_total=1) == {"controller errors"}


def test_without_the_packets_their_checks_say_so_and_do_not_pass():
    checks = check_run(one_flow(audit=None, why_no_audit="the ring was full"))
    assert [check.name for check in checks] == [check.name for check in check_run(one_flow())]
    unmade = [check for check in checks if not check.ok]
    assert len(unmade) == 7
    assert all(check.value is None and "the ring was full" in check.cause for check in unmade)


def test_an_end_that_was_not_seen_is_noted_and_counts_against_the_resolution():
    for seconds, failures in ((2, set()), (0.5, {"resolution, worst coflow"})):
        run = one_flow(seconds)
        run.timings.doubt[0] = 0.1
        assert failed(run) == failures
        assert "1 flow was not seen" in next(notes_on(run))


@pytest.mark.parametrize(
    ("last_segment", "end", "doubt"),
    [(0.505, 0.505, 0), (0.45, 0.8, 0.1), (np.nan, 0.8, 0.1)],
    ids=["only the report was late", "data followed the last segment", "it was not seen"],
)
def test_a_late_report_counts_unless_the_packets_show_an_earlier_end(last_segment, end, doubt):
    run = one_flow(0.505)
    late = replace(run.timings, ended=np.r_[0.8], doubt=np.r_[0.1], last_segment=np.r_[last_segment])
    confirmed = with_confirmed_ends(replace(run, timings=late))
    assert (confirmed.cct.tolist(), confirmed.timings.doubt.tolist()) == ([end], [doubt])
    unaudited = replace(run, timings=late, seen=run.seen.model_copy(update={"audit": None}))
    assert with_confirmed_ends(unaudited).cct.tolist() == [0.8]


def test_the_latest_entry_of_a_key_is_that_of_a_plain_search():
    rng = np.random.default_rng(0)
    keys, times, wanted, when = (
        rng.integers(5, size=40),
        rng.random(40),
        rng.integers(7, size=200),
        rng.random(200),
    )
    plain = [
        max(np.flatnonzero((keys == key) & (times <= time)), key=times.__getitem__, default=-1)
        for key, time in zip(wanted, when, strict=True)
    ]
    assert latest(keys, times, wanted, when).tolist() == plain


def test_port_use_is_a_share_of_capacity():
    shares = port_use(one_flow(speed=0.5)).egress[0]
    assert len(shares) > 30 and shares == pytest.approx([0.5] * len(shares), abs=0.01)


@pytest.mark.parametrize("carried", [2_000, 30_000, 1_000_000])
def test_calibration_keeps_every_slowdown_and_stays_within_the_machine(monkeypatch, carried):
    monkeypatch.setattr(calibration, "carried_packets", lambda ports, datapath: carried)
    uneven = Fabric((1e8, 5e7, 1e8, 1e8), (1e8, 1e8, 2.5e7, 1e8))
    workload = replace(mapreduce(ports=4, coflows=8, seed=1, load=0.8), fabric=uneven)
    scaled = calibration.calibrate(workload, SwitchSpec.uniform(1, RATE)).scaled
    assert sum(scaled.spec.egress) / scaled.spec.mss <= calibration.USABLE_SHARE * carried
    assert min_slowdown(scaled.sent) == pytest.approx(min_slowdown(workload), rel=1e-4)
    on_wire, in_file = (simulate(w, "fifo", allocation="fair").cct for w in (scaled.sent, workload))
    assert on_wire == pytest.approx(in_file * scaled.time_scale, rel=1e-3)
    assert scaled.sent.isolation.min() > 0.9 * calibration.SHORTEST_SECONDS


def test_a_given_rate_sends_the_workload_as_written(monkeypatch):
    monkeypatch.setattr(calibration, "carried_packets", lambda ports, datapath: 30_000)
    workload = mapreduce(ports=2, coflows=3).with_rate(RATE * 100)
    scaled = calibration.calibrate(workload, SwitchSpec.uniform(1, RATE), rate=RATE * 100).scaled
    assert (scaled.size_scale, scaled.time_scale, scaled.spec.mtu) == (1, 1, 9000)


def test_a_tiny_coflow_does_not_make_the_run_endless(monkeypatch):
    monkeypatch.setattr(calibration, "carried_packets", lambda ports, datapath: 30_000)
    workload = Workload.from_coflows([Coflow("tiny", [Flow(0, 0, 1)]), Coflow("huge", [Flow(0, 0, 1e12)])])
    scaled = calibration.calibrate(workload, SwitchSpec.uniform(1, RATE)).scaled
    assert busy_seconds(scaled.sent) == pytest.approx(calibration.LONGEST_RUN_SECONDS, rel=0.05)
    assert scaled.padded_flows == 1


@pytest.mark.parametrize(
    ("line", "report"),
    [
        ("19700101000000,10.0.0.1,53558,10.1.0.1,5000,1,0.0-0.5,625000,9485884", (5000, 625000)),
        ("20240101000000,10.1.0.1,5000,10.0.0.1,53558,4,0.0-0.5,625000,9485884", (5000, 625000)),
        ("20240101000000,10.1.0.1,5000,10.0.0.1,0,-1,0.0-0.5,1250000,9485884", None),
        ("bind failed: Address already in use", None),
    ],
)
def test_iperf_reports(line, report):
    assert iperf.parse_report(line, "10.1.0.1") == report


def test_one_receiver_serves_each_run_of_ports():
    assert iperf.port_ranges([9, 5, 7, 6]) == [range(5, 8), range(9, 10)]


def test_a_batch_has_the_controllers_notes_on_the_plan_that_ran():
    record = ControllerRecord(notes=["of a part", "of the whole"], last_notes=["of the whole"])
    assert list(notes_on(replace(one_flow(), controller=record))) == ["of the whole"]
