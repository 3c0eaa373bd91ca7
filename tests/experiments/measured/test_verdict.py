"""Scaling, calibration and the verdict, on made-up observations."""

from dataclasses import replace

import numpy as np
import pytest
from made_up_runs import RATE, Sent, counting, failed, made_up, one_flow, paced

from cofair.experiments.measured import calibration
from cofair.experiments.measured.checks.evidence import HANDS_OFF
from cofair.experiments.measured.checks.paces import steps_by_flow
from cofair.experiments.measured.checks.packets import latest
from cofair.experiments.measured.checks.schedule import seconds_between
from cofair.experiments.measured.controller_watch import ControllerRecord
from cofair.experiments.measured.ends import with_confirmed_ends
from cofair.experiments.measured.notes import notes_on
from cofair.experiments.measured.port_use import port_use
from cofair.experiments.measured.scaling import busy_seconds
from cofair.experiments.measured.verdict import check_run
from cofair.experiments.testbed import iperf
from cofair.scheduler import Coflow, Fabric, Flow, Workload, min_slowdown, simulate
from cofair.topologies.spec import SwitchSpec
from cofair.workloads import mapreduce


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


def test_a_metric_that_the_controller_lacks_is_not_a_zero():
    record = ControllerRecord(dict(one_flow().controller.counted))
    whole = record.counted | {"process_start_time_seconds": 1}
    record.count(whole, {name: value for name, value in whole.items() if name != "internal_errors_total"})
    [check] = [check for check in check_run(replace(one_flow(), controller=record)) if not check.ok]
    assert (check.name, check.value) == ("controller errors", None) and "internal_errors_total" in check.cause
    assert failed(replace(one_flow(), controller=ControllerRecord())) == {
        *("controller errors", "altered rules", "changes of policy", "rule latency over median CCT")
    }


def test_counts_are_summed_across_a_restart_and_lost_if_restarts_cannot_be_seen():
    def look(started, errors):
        return {"process_start_time_seconds": started, "errors": errors}

    record = ControllerRecord({"errors": 0})
    record.count(look(1, 5), look(1, 7))
    record.count(look(1, 7), look(2, 1))
    assert (record.counted, record.restarts) == ({"errors": 3}, 1)
    record.count({"errors": 1}, {"errors": 1})
    assert record.counted == {}


@pytest.mark.parametrize(
    ("lacking", "names"),
    [
        ("queue_drops", {"drops"}),
        ("other_drops", {"drops"}),
        ("retransmissions", {"retransmissions"}),
        ("cpu_busy", {"CPU in use", "switch waiting for a core"}),
        ("cpu_steal", {"steal time"}),
        ("switch_waiting", {"switch waiting for a core"}),
    ],
)
def test_a_reading_that_is_missing_does_not_pass(lacking, names):
    run = one_flow()
    checks = check_run(replace(run, seen=run.seen.model_copy(update={lacking: None})))
    assert {check.name: check.value for check in checks if not check.ok} == dict.fromkeys(names)


def test_a_reading_that_is_no_number_does_not_pass():
    assert failed(counting(one_flow(), table_repairs_total=np.nan)) == {"altered rules"}


def overtaken(*, stalls):
    """The first coflow sends nothing from 0.1 to 0.2 s, and the one behind it takes the link."""
    first = Sent([(0, 0), (0.1, 0.1), (0.2, 0.1), (0.4, 0.3)], stalls=stalls)
    return made_up(first, Sent([(0, 0), (0.1, 0), (0.2, 0.1), (0.4, 0.1), (3, 2.7)], mark=2))


@pytest.mark.parametrize(
    ("stalls", "kind", "cause"),
    [
        (True, "machine", "sender of coflow 'a' on tx0 stalled"),
        (False, "timing", "a worse class used its links"),
    ],
)
def test_a_stalled_sender_is_told_from_a_wrong_priority(stalls, kind, cause):
    failures = [check for check in check_run(overtaken(stalls=stalls)) if not check.ok]
    assert [check.value for check in failures] == pytest.approx([25] * (1 + stalls), abs=3)
    assert all(check.kind == kind and cause in check.cause for check in failures)
    assert not any("alone" in check.remedy for check in failures)


def test_a_stall_that_the_schedule_hides_is_no_fault():
    behind = Sent([(0, 0), (1, 0), (2, 1)], mark=2, stalls=True)
    assert failed(made_up(Sent([(0, 0), (1, 1)]), behind)) == set()


def test_a_switch_that_sits_on_acknowledgements_is_no_stalled_sender():
    run = made_up(Sent([(0, 0), (0.5, 0.5), (1, 0.5), (1.5, 1)], stalls=True), slow=1 / 3)
    assert not any("stalled" in (check.cause or "") for check in check_run(run))
    assert "switch slow, worst coflow" in failed(run)


def test_after_meddling_no_remedy_asks_for_a_quieter_machine_or_a_longer_run():
    run = overtaken(stalls=False)
    checks = check_run(
        replace(run, seen=run.seen.model_copy(update={"queue_fault": "a filter came and went"}))
    )
    assert [check.remedy for check in checks if not check.ok] == [HANDS_OFF] * 2


def test_without_the_packets_their_checks_say_so_and_do_not_pass():
    checks = check_run(one_flow(audit=None, why_no_audit="the ring was full"))
    assert [check.name for check in checks] == [check.name for check in check_run(one_flow())]
    unmade = [check for check in checks if not check.ok]
    assert len(unmade) == 8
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
