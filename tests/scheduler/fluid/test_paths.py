"""The plain engine against the definition of max-min fairness, and the two-link kernels against it."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from small_workloads import random_workload

from cofair.scheduler import Fabric, Scheduler, rate_session, simulate
from cofair.scheduler.fluid.paths import Network
from cofair.scheduler.fluid.sharing.afresh import backfill, by_coflow
from cofair.scheduler.fluid.sharing.queues import Queues
from cofair.scheduler.fluid.traffic import build_traffic
from cofair.scheduler.model.backlog import Backlog


def test_a_long_flow_shares_each_link_of_its_path():
    network = Network([3.0, 2.0, 10.0])
    assert network.share([(0, 1, 2), (0,), (1,), (2,)]) == pytest.approx([1, 2, 1, 9])
    assert network.share([(2,)]) == [0.0]


@pytest.mark.parametrize("seed", range(50))
def test_every_flow_is_the_fastest_of_its_class_on_some_full_link(seed):
    rng = np.random.default_rng(seed)
    capacity = 10 ** rng.uniform(-2, 2, 9)
    network, used = Network(capacity), np.zeros(9)
    for _ in range(3):
        paths = [rng.choice(9, rng.integers(1, 6), replace=False).tolist() for _ in range(rng.integers(1, 6))]
        flows = list(zip(paths, network.share(paths), strict=True))
        for path, rate in flows:
            used[path] += rate
        assert (used <= capacity * (1 + 1e-9)).all()
        for path, rate in flows:
            full = [link for link in path if used[link] >= capacity[link] * (1 - 1e-8)]
            assert any(rate >= max(r for p, r in flows if link in p) * (1 - 1e-9) for link in full)


def uneven(seed, **shape):
    rng = np.random.default_rng(seed)
    workload = random_workload(seed, coflows=5, ports=4, flows=8, **shape)
    fabric = Fabric(*(tuple(10 ** rng.uniform(-1, 1, 4)) for _ in "ie"))
    return replace(workload, fabric=fabric, size=workload.size + 0.5)


def plain_rates(capacity, src, dst, starts):
    """The flows from each of `starts` to the next have priority over those after them."""
    network, paths = Network(capacity), np.stack((src, dst + len(capacity) // 2), axis=1)
    return np.array([rate for tier in np.split(paths, starts) for rate in network.share(tier.tolist())])


@pytest.mark.parametrize("seed", range(10))
def test_rates_that_are_worked_out_afresh(seed):
    backlog = Backlog.from_workload(uneven(seed))
    offsets, src, dst, left = flows = backlog.flow_arrays()
    expected = pytest.approx(plain_rates(backlog.capacity, src, dst, offsets), abs=1e-7)
    groups = by_coflow(offsets, np.arange(len(backlog)))
    assert backfill(backlog.capacity, src, dst, left, np.zeros(len(left)), groups) == expected
    assert (
        Queues(build_traffic(backlog.capacity, flows), len(backlog)).rates(np.arange(len(left))) == expected
    )


@pytest.mark.parametrize("seed", range(10))
def test_the_backfill_of_a_swept_rule(seed):
    workload = uneven(seed)
    backlog = Backlog.from_workload(workload)
    _, src, dst, _ = backlog.flow_arrays()
    first, both = (
        rate_session(name, workload.fabric).rates(workload.ids, backlog) for name in ("drf", "hug")
    )
    used = np.bincount(np.r_[src, dst + 4], np.r_[first, first], 8)
    spare = np.where(used < backlog.capacity * (1 - 1e-9), backlog.capacity - used, 0.0)
    assert both - first == pytest.approx(plain_rates(spare, src, dst, []), abs=1e-7)


@pytest.mark.parametrize(("name", "allocation"), [("fair", "fair"), ("fifo", "fair"), ("fifo", "greedy")])
@pytest.mark.parametrize("seed", range(6))
def test_whole_runs_whose_rates_are_mended_event_by_event(name, allocation, seed):
    def rates(ids, backlog):
        offsets, src, dst, _ = backlog.flow_arrays()
        starts = [] if name == "fair" else offsets if allocation == "fair" else np.arange(len(src))
        return plain_rates(backlog.capacity, src, dst, starts)

    plain = Scheduler("plain", "", session=lambda *_, **__: SimpleNamespace(rates=rates))
    workload = uneven(seed, arrivals=seed > 1)
    fast = simulate(workload, name, allocation=allocation)
    assert fast.flow_finish == pytest.approx(simulate(workload, plain).flow_finish, rel=1e-7)
