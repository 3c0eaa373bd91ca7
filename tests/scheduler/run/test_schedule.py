"""A kept schedule is what really happened, and keeping it changes nothing."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from small_workloads import random_workload, unit_workload

from cofair.scheduler import InputError, RunError, Scheduler, get_scheduler, scheduler_names, simulate
from cofair.scheduler.run import schedule as schedules

CASES = [(name, {}) for name in scheduler_names() if not get_scheduler(name).solve]
CASES += [("cofair", {"allocation": "fair"}), ("sebf", {"allocation": "fair", "classes": 2})]
CASES += [(name, {"options": {"interval": 0.7}}) for name in ("fair", "varys", "hug")]
CASES += [("aalo", {"options": {"threshold": 1.0}})]


@pytest.mark.parametrize(("name", "settings"), CASES)
@pytest.mark.parametrize("seed", range(3))
def test_it_sends_each_byte_within_the_links_and_ends_as_the_plain_run_does(name, settings, seed):
    workload = random_workload(seed, arrivals=seed > 0)
    plain, kept = (simulate(workload, name, keep_schedule=keep, **settings) for keep in (False, True))
    assert plain.schedule is None
    assert kept.cct == pytest.approx(plain.cct, rel=1e-9)
    schedule, sent, sends = kept.schedule, np.zeros(len(workload.size)), workload.size > 0
    for start, end, (_, rate), _ in schedule.stretches():
        used = np.bincount(schedule.links.ravel(), np.tile(rate, 2), 8)
        assert (used <= workload.fabric.capacity * (1 + 1e-6)).all() or end - start < 1e-12
        assert not rate[workload.release[workload.owner] > schedule.origin + start + 1e-12].any()
        sent += rate * (end - start)
    assert sent == pytest.approx(workload.size, rel=1e-7)
    assert schedule.origin + schedule.end[sends] == pytest.approx(plain.flow_finish[sends], rel=1e-9)


def test_a_schedule_too_long_to_keep_costs_no_figure(monkeypatch):
    monkeypatch.setattr(schedules, "MAX_CHANGES", 3)
    run = simulate(unit_workload([(0, 0, 1)], [(0, 0, 2)]), keep_schedule=True)
    assert (run.schedule, run.cct.tolist()) == (None, [1, 3])
    monkeypatch.setattr(schedules, "MAX_FLOWS", 1)
    with pytest.raises(InputError, match="up to 1 flows, and this workload has 2"):
        simulate(unit_workload([(0, 0, 1)], [(0, 0, 2)]), keep_schedule=True)


def test_a_plugin_that_overloads_a_link_is_told_which_when_and_with_what():
    workload = unit_workload([(0, 2, 9), (3, 3, 9)], [(1, 2, 9)], release=(0, 2.5))
    workload = replace(workload, ids=("first", "second"))
    session = SimpleNamespace(rates=lambda ids, backlog: [0.5, 1.0, 0.75][: len(ids) + 1])
    with pytest.raises(RunError) as refusal:
        simulate(workload, Scheduler("mine", "", session=lambda fabric, options: session))
    assert str(refusal.value) == (
        "at 2.5 s the scheduler 'mine' gave more than a link carries: 1.25 B/s on egress 2, whose capacity "
        "is 1 B/s. It gave 0.75 B/s for 'second' from ingress 1 to egress 2; "
        "0.5 B/s for 'first' from ingress 0 to egress 2"
    )
