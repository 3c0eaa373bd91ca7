"""`dcoflow` and `cs-mha`: cases worked by hand, brute force, and what an admission promises."""

from dataclasses import replace
from itertools import combinations
from math import inf

import numpy as np
import pytest
from small_workloads import random_workload, unit_workload

from cofair.scheduler import InputError, RunError, Scheduler, explain, get_scheduler, metrics, order, simulate
from cofair.workloads import with_deadlines

BOTH = pytest.mark.parametrize("name", ["dcoflow", "cs-mha"])


def due(deadlines, *coflows, **more):
    return replace(unit_workload(*coflows, **more), deadline=np.array(deadlines, float))


def decision(workload, name):
    ordering = order(workload, name)
    return "".join(ordering.ids), "".join(ordering.rejected)


def wide_and_two_narrow(**more):
    return due([1.5, 2.5, 2.6], [(0, 0, 1), (1, 1, 1)], [(0, 0, 2)], [(1, 1, 2)], **more)


def test_dcoflow_rejects_the_coflow_that_overloads_most():
    # Both ports have 3 s of work. On each side a scores 1 × 1.5 on both ports, and b 2 × 0.5 on one.
    admitted, rejected = decision(wide_and_two_narrow(), "dcoflow")
    assert (sorted(admitted), rejected) == (["b", "c"], "a")
    assert simulate(wide_and_two_narrow(), "dcoflow").cct.tolist() == [inf, 2, 2]


def test_dcoflow_divides_the_score_by_the_weight():
    # Now a scores 3 / 4 against b's 1. With b gone it scores 1.5 / 4 against c's 2 × 0.4.
    assert decision(wide_and_two_narrow(weight=[4, 1, 1]), "dcoflow") == ("a", "bc")


def test_dcoflow_keeps_a_marked_coflow_that_later_rejections_make_room_for():
    # Of 7 s of work, a scores most and is marked. Then b, which is too long even alone, is marked.
    # With b rejected, a ends at 5 and not at 7.
    flows = [(0, 0, 3)], [(0, 0, 2)], [(0, 0, 2)]
    assert decision(due([4, 1, 2], *flows, weight=[1, 10, 10]), "dcoflow") == ("c", "ab")
    assert decision(due([5, 1, 2], *flows, weight=[1, 10, 10]), "dcoflow") == ("ca", "b")


def test_cs_mha_drops_the_largest_on_each_link():
    assert decision(wide_and_two_narrow(), "cs-mha") == ("a", "bc")
    assert simulate(wide_and_two_narrow(), "cs-mha").cct.tolist() == [1, inf, inf]


def test_cs_mha_has_a_second_round():
    # Port 0 drops a for b's sake, and port 1 drops b. Then a, at 3 / 3.6, goes before b, at 3 / 3.2.
    workload = due([3.6, 3.2, 2], [(0, 0, 3)], [(0, 0, 1), (1, 1, 3)], [(1, 1, 2)])
    assert decision(workload, "cs-mha") == ("ca", "b")


@BOTH
def test_an_arrival_cannot_take_back_an_admission(name):
    # a has 1 s to spare, and b takes it. c and d together are worth more than a, but would make it late.
    flows = [(0, 0, 4)], [(0, 0, 1)], [(0, 0, 1)], [(0, 0, 1)], [(0, 0, 1)]
    workload = due([5, 1, 1, 2, 3], *flows, release=[0, 1, 2, 2, 3], weight=[1, 1, 9, 9, 1])
    run = simulate(workload, name)
    assert run.cct.tolist() == [5, 1, inf, inf, 3]
    assert run.flow_finish.tolist() == [5, 2, inf, inf, 6]


@BOTH
def test_a_coflow_without_a_deadline_is_served_behind_and_not_counted(name):
    workload = due([inf, 3, 1, 0], [(0, 0, 1)], [(0, 0, 3)], [(1, 1, 2)], [(2, 2, 1)], weight=[1, 3, 1, 1])
    scores = metrics(workload, cct := simulate(workload, name).cct, target=10)
    assert cct.tolist() == [4, 3, inf, inf]
    assert (scores.in_time_share, scores.weighted_in_time_share, scores.rejected) == (1 / 3, 3 / 5, 2)
    assert (scores.avg_cct, scores.max_slowdown, scores.violations) == (inf, inf, 2)
    assert scores.jain == pytest.approx(1.25**2 / (4 * (1 + 1 / 16)))


@BOTH
def test_everyone_may_be_rejected(name):
    workload = due([1, 1], [(0, 0, 2)], [(0, 0, 3)], release=[0, 1])
    assert decision(workload, name) == ("", "ab") and explain(workload, order(workload, name)) == []
    scores = metrics(workload, simulate(workload, name).cct)
    assert (scores.in_time_share, scores.jain) == (0, 0)


@BOTH
def test_without_deadlines_it_is_sincronia_and_says_so(name):
    workload = random_workload(3, coflows=8, arrivals=True)
    run = simulate(workload, name)
    assert run.cct.tolist() == simulate(workload, "sincronia").cct.tolist()
    assert run.notes == ["no coflow has a deadline, so all are admitted"]


@BOTH
def test_the_admitted_fit_every_link_in_any_units_and_the_rest_send_nothing(name):
    rejections = 0
    for seed in range(40):
        workload = with_deadlines(random_workload(seed, coflows=7), "1:3" if seed % 2 else "2", seed=seed)
        ordering, cct = order(workload, name), simulate(workload, name).cct
        assert all(one.slack >= 0 for one in explain(workload, ordering))
        assert np.flatnonzero(np.isfinite(cct)).tolist() == sorted(ordering.order)
        alone = simulate(workload.select(np.isfinite(cct)), replace(get_scheduler(name), admit=None))
        assert alone.cct == pytest.approx(cct[np.isfinite(cct)])
        scaled = replace(workload, size=workload.size * 1e-7 / 3, deadline=workload.deadline * 1e-7 / 3)
        assert order(scaled, name).ids == ordering.ids
        rejections += len(ordering.rejected)
    assert rejections > 40


def one_link(seed, *, arrivals):
    rng = np.random.default_rng(seed)
    sizes, release = rng.integers(1, 6, 7), rng.integers(0, 12, 7).tolist() if arrivals else ()
    return due(sizes + rng.integers(0, 9, 7), *([(0, 0, size)] for size in sizes), release=release)


@BOTH
def test_on_one_link_whatever_is_admitted_is_in_time(name):
    for seed in range(40):
        workload = one_link(seed, arrivals=True)
        cct = simulate(workload, name).cct
        assert metrics(workload, cct).in_time.tolist() == np.isfinite(cct).tolist()


def test_on_one_link_cs_mha_admits_as_many_as_brute_force():
    for seed in range(40):
        workload = one_link(seed, arrivals=False)
        by_deadline = np.argsort(workload.deadline)
        sets = (list(some) for count in range(1, 8) for some in combinations(by_deadline, count))
        most = max(len(one) for one in sets if (workload.size[one].cumsum() <= workload.deadline[one]).all())
        assert len(order(workload, "cs-mha").ids) == most


def test_a_plug_in_rejects_only_new_coflows_with_deadlines():
    workload = due([inf, 9], [(0, 0, 1)], [(0, 0, 1)])
    nobody = Scheduler("nobody", "", admit=lambda backlog, is_new, options: np.zeros(len(backlog), bool))
    assert simulate(workload, nobody).cct.tolist() == [1, inf]
    with pytest.raises(RunError, match="did not say True or False"):
        simulate(workload, replace(nobody, admit=lambda *_: [0, 1]))
    with pytest.raises(InputError, match="finite completion time"):
        metrics(workload, [inf, 1])
