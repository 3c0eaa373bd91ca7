"""Rates that are mended event by event, against rates that are worked out afresh."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import reference
from small_workloads import random_workload, unit_workload

from cofair.scheduler import Fabric, Scheduler, get_scheduler, rate_session, simulate

CASES = [("fair", "greedy"), ("aalo", "greedy"), ("sebf", "fair"), ("utopia", "greedy"), ("varys", "greedy")]
CASES += [("hug", "greedy"), ("coflex", "greedy")]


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


@pytest.mark.parametrize(("name", "allocation"), CASES[:3])
def test_a_tiny_flow_that_joins_a_huge_one_late_keeps_its_precision(name, allocation):
    workload = unit_workload([(0, 0, 2e9)], [(0, 0, 1e-7)], release=(0, 1e9))
    cct = simulate(workload, name, allocation=allocation).cct
    assert cct == pytest.approx([2e9, 2e-7 if name == "fair" else 1e-7], rel=1e-12, abs=0)


@pytest.mark.parametrize("name", ["utopia", "varys", "hug", "coflex"])
@pytest.mark.parametrize("by_egress", [False, True])
def test_shuffles_whose_flows_are_listed_port_by_port(name, by_egress):
    for seed in range(3):
        workload = random_workload(seed, coflows=4, ports=9, flows=50, arrivals=seed == 1)
        sides = (workload.src, workload.dst) if by_egress else (workload.dst, workload.src)
        rows = np.lexsort((*sides, workload.owner))
        listed = replace(workload, src=workload.src[rows], dst=workload.dst[rows], size=workload.size[rows])
        assert_plain(listed, name, "greedy", seed)


@pytest.mark.parametrize("name", ["utopia", "hug", "coflex"])
@pytest.mark.parametrize("interval", [0, 0.7])
def test_the_rates_that_a_controller_asks_for_are_those_that_are_simulated(name, interval):
    def session(fabric, options):
        return SimpleNamespace(rates=rate_session(name, fabric).rates)

    for seed in range(6):
        workload = random_workload(seed, coflows=6, arrivals=seed > 2)
        asked, planned = (
            simulate(workload, scheduler, options={"interval": interval})
            for scheduler in (Scheduler("asked", "", session=session), name)
        )
        assert asked.flow_finish == pytest.approx(planned.flow_finish, rel=1e-7), seed


@pytest.mark.parametrize(
    "name",
    [
        "cofair",
        "sincronia",
        "edd",
        "varys",
        "aalo",
        "utopia",
        "hug",
        "coflex",
        "drf",
        "lp",
        "elite",
        "scf",
        "ncf",
        "lcf",
        "pfabric",
    ],
)
def test_idle_ports_change_nothing(name):
    for seed in range(6):
        small = random_workload(seed, arrivals=True)
        ingress, egress = (
            tuple(np.repeat(side, 100)) for side in (small.fabric.ingress, small.fabric.egress)
        )
        wide = replace(
            small, fabric=Fabric(ingress, egress), src=100 * small.src + 7, dst=100 * small.dst + 9
        )
        assert simulate(wide, name).flow_finish == pytest.approx(simulate(small, name).flow_finish, rel=1e-9)


def test_only_a_scheduler_that_says_so_is_shown_a_smaller_switch():
    wide, widths = unit_workload([(5, 300, 1)], [(7, 300, 1)], ports=400), []

    def order(backlog, goal):
        widths.append(len(backlog.capacity))
        return np.arange(len(backlog))

    simulate(wide, replace(get_scheduler("fifo"), order=order))
    assert widths == [4]
    simulate(wide, replace(get_scheduler("fifo"), order=order, skips_idle_ports=False))
    assert widths == [4, 800]
