"""The LP bound on the weighted CCT. Links carry 1 byte per second."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from small_workloads import random_workload, unit_workload

from cofair.scheduler import (
    Coflow,
    Fabric,
    Flow,
    InputError,
    Workload,
    get_scheduler,
    scheduler_names,
    simulate,
)
from cofair.scheduler.exact import weighted_cct_bound


def test_two_coflows_on_a_link_and_one_apart():
    # With x for "a ends first", C_a = 1 + 2 (1 - x) and C_b = 2 + x, which is least at x = 1.
    assert weighted_cct_bound(unit_workload([(0, 0, 1)], [(0, 1, 2)], [(2, 2, 0.5)])) == pytest.approx(4.5)


def test_coflows_that_never_meet_cost_their_isolation_times():
    workload = unit_workload([(0, 0, 1)], [(0, 0, 2)], release=[1e6, 1e6 + 5], weight=[3, 1])
    assert weighted_cct_bound(workload) == pytest.approx(5)


@pytest.mark.parametrize("seed", range(8))
def test_on_one_link_it_is_the_best_order_and_lp_finds_that(seed):
    sizes, weight = np.random.default_rng(seed).uniform(1, 9, (2, 6))
    workload = unit_workload(*([(0, 0, size)] for size in sizes), weight=list(weight))
    best = min(weight[order] @ np.cumsum(sizes[order]) for order in map(list, permutations(range(6))))
    assert weighted_cct_bound(workload) == pytest.approx(best)
    assert weight @ simulate(workload, "lp").cct == pytest.approx(best)


@pytest.mark.parametrize("seed", range(12))
def test_no_scheduler_beats_it_and_its_order_keeps_the_published_factor(seed):
    is_batch = seed % 4 < 2
    workload = random_workload(seed, coflows=4, arrivals=not is_batch)
    bound = weighted_cct_bound(workload)
    assert bound >= workload.weight @ workload.isolation * (1 - 1e-9)
    for name in scheduler_names():
        if get_scheduler(name).kind != "exact" or (name == "optimal" and seed % 2 == 0):
            cost = workload.weight @ simulate(workload, name, slowdown="inf").cct
            assert cost >= bound * (1 - 1e-6), name
            assert cost <= 4 * bound or not (name == "lp" and is_batch)


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_units_change_nothing(unit):
    workload = random_workload(1, coflows=8, arrivals=True)
    scaled = [
        Coflow(
            one.id,
            [Flow(src, dst, unit * size) for src, dst, size in one.flows],
            unit * one.release,
            one.weight,
        )
        for one in workload.coflows()
    ]
    bound = weighted_cct_bound(Workload.from_coflows(scaled, workload.fabric))
    assert bound == pytest.approx(unit * weighted_cct_bound(workload))


def test_a_large_workload_is_refused_at_once():
    workload = Workload.from_coflows(
        [Coflow(str(k), [Flow(0, 1, 1)]) for k in range(900)], Fabric.uniform(2, 1)
    )
    for attempt in (weighted_cct_bound, lambda workload: simulate(workload, "lp")):
        with pytest.raises(InputError, match=r"too large.*1,620,000 terms"):
            attempt(workload)


@pytest.mark.parametrize("spread", [1, 1e5, 1e12])
def test_lp_does_not_depend_on_the_order_of_rows(spread):
    for seed in range(6):
        workload = random_workload(seed, coflows=6, arrivals=False)
        coflows = [replace(one, weight=spread ** (n % 3 - 1)) for n, one in enumerate(workload.coflows())]
        forward, backward = (
            simulate(Workload.from_coflows(rows, workload.fabric), "lp").cct
            for rows in (coflows, coflows[::-1])
        )
        assert forward == pytest.approx(backward[::-1])


def test_coflows_far_lighter_than_others_still_get_their_best_order():
    sizes, weight = [5, 9, 2, 4, 3, 1], [1e-12, 1, 1e-12, 1e12, 1, 1e-12]
    workload = unit_workload(*([(0, 0, size)] for size in sizes), weight=weight)
    assert simulate(workload, "lp").cct == pytest.approx([24, 16, 19, 4, 7, 17])
