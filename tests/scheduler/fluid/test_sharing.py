"""Max-min rates that are mended event by event, against rates that are worked out afresh."""

from dataclasses import replace

import numpy as np
import pytest
import reference
from small_workloads import random_workload, unit_workload

from cofair.scheduler import Fabric, simulate

CASES = [("fair", "greedy"), ("aalo", "greedy"), ("sebf", "fair")]


def assert_plain(workload, name, allocation, seed):
    fast = simulate(workload, name, allocation=allocation, options={"threshold": 1.0})
    jobs = reference.simulate(workload, name, allocation=allocation, threshold=1.0)
    finish = [stream.finish for job in jobs for stream in job.streams]
    assert fast.flow_finish == pytest.approx(finish, rel=1e-7), seed
    assert fast.static_progress == pytest.approx([job.progress for job in jobs], abs=1e-7), seed


@pytest.mark.parametrize(("name", "allocation"), CASES)
def test_crowded_links_with_many_flows_on_each_pair_of_ports(name, allocation):
    for seed in range(6):
        workload = random_workload(seed, coflows=9, ports=3 + seed, flows=20, arrivals=True)
        assert_plain(workload, name, allocation, seed)


@pytest.mark.parametrize(("name", "allocation"), CASES)
def test_sizes_and_capacities_that_differ_by_orders_of_magnitude(name, allocation):
    for seed in range(10):
        workload, rng = random_workload(seed, coflows=6, arrivals=seed > 3), np.random.default_rng(seed)
        fabric = Fabric(*(tuple(10 ** rng.uniform(-2, 2, 4)) for _ in "ie"))
        size = workload.size * 10 ** rng.uniform(-3, 3, len(workload.size))
        assert_plain(replace(workload, fabric=fabric, size=size), name, allocation, seed)


@pytest.mark.parametrize(("name", "allocation"), CASES)
def test_a_tiny_flow_that_joins_a_huge_one_late_keeps_its_precision(name, allocation):
    workload = unit_workload([(0, 0, 2e9)], [(0, 0, 1e-7)], release=(0, 1e9))
    cct = simulate(workload, name, allocation=allocation).cct
    assert cct == pytest.approx([2e9, 2e-7 if name == "fair" else 1e-7], rel=1e-12, abs=0)
