"""Where a coflow's time went, on cases worked by hand."""

import json
from dataclasses import replace

import numpy as np
import pytest
from made_up_runs import Sent, made_up
from small_workloads import random_workload, unit_workload

from cofair.experiments import Result, load_result, simulate_schedulers, why
from cofair.experiments.measured.schedule import schedule_of
from cofair.experiments.report import sending
from cofair.experiments.scoring import score_run
from cofair.scheduler import InputError
from cofair.workloads import mapreduce


def kept(workload, *names, **settings):
    return simulate_schedulers(workload, names, keep_schedule=True, **settings)


def times(account):
    """Own data under None, and the unused under ''."""
    found = {None: sum(one.own for one in account.links), "": sum(one.unused for one in account.links)}
    found |= {(one.link, other): time for one in account.links for other, time in one.behind.items()}
    return {key: time for key, time in found.items() if time}


def test_a_coflow_of_lower_priority_that_fills_the_gap_is_not_blamed():
    # While b waits for a at egress 0, c fills b's ingress. It would yield at once.
    result = kept(unit_workload([(0, 0, 2)], [(1, 0, 1)], [(1, 1, 9)]), "fifo")
    assert times(*why(result, "b")) == {None: 1, ("egress 0", "a"): 2}
    assert times(*why(result, "c")) == {None: 9, ("ingress 1", "b"): 1}


def test_under_sharing_the_blame_is_at_the_flows_bottleneck():
    # a has a third of egress 0, and d takes the rest of a's ingress.
    result = kept(unit_workload([(0, 0, 1)], [(1, 0, 5)], [(2, 0, 5)], [(0, 1, 9)]), "fair")
    assert times(*why(result, "a")) == pytest.approx({None: 1, ("egress 0", "b"): 1, ("egress 0", "c"): 1})


@pytest.mark.parametrize("name", ["fifo", "varys"])
def test_a_coflow_that_ends_in_its_isolation_time_waited_for_nobody(name):
    result = kept(unit_workload([(0, 1, 1)], [(1, 0, 2), (1, 1, 2)]), name)
    assert result.runs[0].coflows[1].slowdown == pytest.approx(1)
    assert times(*why(result, "b")) == pytest.approx({None: 4})


def test_time_in_which_the_scheduler_leaves_room_is_blamed_on_nobody():
    result = kept(unit_workload([(0, 0, 4)], [(0, 0, 4)], [(1, 1, 1)]), "drf")
    assert times(*why(result, "c")) == pytest.approx({None: 1, "": 1})


@pytest.mark.parametrize("name", ["cofair", "sincronia", "fair", "varys", "aalo", "utopia"])
@pytest.mark.parametrize("allocation", ["greedy", "fair"])
def test_the_times_add_up_and_nobody_is_blamed_for_more_than_it_sent(name, allocation):
    late = random_workload(5, coflows=8, arrivals=True)
    for workload in (mapreduce(coflows=8), replace(late, release=late.release + 1.7e9)):
        result = kept(workload, name, allocation=allocation)
        alone = dict(zip(workload.ids, workload.isolation, strict=True))
        for coflow in workload.ids:
            [account] = why(result, coflow)
            assert account.seconds == pytest.approx(account.coflow.cct, rel=1e-9)
            assert "" not in times(account) or name == "utopia"
            for one in account.links:
                assert all(time <= alone[other] * (1 + 1e-9) for other, time in one.behind.items())


def test_a_rejected_coflow_has_no_time_and_is_blamed_for_none():
    workload = replace(unit_workload([(0, 0, 2)], [(0, 0, 1)]), deadline=np.array([1.0, 9.0]))
    result = kept(workload, "dcoflow")
    assert why(result, "a")[0].links == []
    assert times(*why(result, "b")) == {None: 1}


def test_packets_give_the_same_account():
    first, second = Sent([(0, 0), (1, 1)]), Sent([(0, 0), (1, 0), (1.5, 0.5), (1.75, 0.5), (2.25, 1)], mark=2)
    evidence = made_up(first, second)
    run = score_run(evidence.scaled.workload, "fifo", evidence.cct, phi="plain", target=None)
    run.keep(schedule_of(evidence, np.ones(2, bool)), "")
    result = Result(backend="testbed", min_slowdown=1, target=None, runs=[run])
    assert times(*why(result, "b")) == pytest.approx({None: 1, ("ingress 0", "a"): 1, "": 0.25}, abs=0.01)


@pytest.mark.parametrize(("queued", "link", "other"), [(0, "ingress 1", "c"), (5000, "egress 0", "a")])
def test_where_both_links_are_full_a_measured_flow_waits_where_its_packets_do(queued, link, other):
    result = kept(unit_workload([(0, 0, 2)], [(1, 0, 1)], [(1, 1, 9)]), "fifo")
    schedule = result.runs[0].schedule
    assert (schedule.step[:3], schedule.flow[:3], schedule.rate[:3]) == ([0, 0, 0], [0, 1, 2], [1, 0, 1])
    schedule.ingress = schedule.egress = [1e6] * 4
    schedule.rate, schedule.rank = [1e6 * rate for rate in schedule.rate], None
    schedule.ingress_rate = [1e6, queued, 1e6 - queued, *schedule.rate[3:]]
    result.backend = "testbed"
    assert times(*why(result, "b")) == pytest.approx({None: 1, (link, other): 2}, abs=0.02)


def test_the_timeline_tells_sending_from_waiting():
    workload = unit_workload([(0, 0, 4)], [(0, 0, 1)], release=(0, 1))
    ordered, shared = (run.schedule.opened() for run in kept(workload, "sebf", "fair").runs)
    full, slowed = sending.FULL, sending.SLOWED
    assert sorted(sending.spells(ordered)) == [(0, 0, 1, full), (0, 2, 5, full), (1, 1, 2, full)]
    assert sorted(sending.spells(shared)) == [
        (0, 0, 1, full),
        (0, 1, 3, slowed),
        (0, 3, 5, full),
        (1, 1, 3, slowed),
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2}, "schedule.format"),
        ({"rate": [1.0]}, "matching lengths"),
        ({"dst": [0, 4]}, "a port that it does not have"),
        ({"coflow": [0, 2]}, "not of its coflows"),
        ({"times": [0, 3, 1]}, "order of time"),
    ],
)
def test_a_damaged_schedule_is_refused(change, message, tmp_path):
    document = json.loads(kept(unit_workload([(0, 0, 1)], [(0, 0, 2)]), "fifo").to_json())
    document["runs"][0]["schedule"] |= change
    (tmp_path / "r.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=message):
        load_result(tmp_path / "r.json")
