import hashlib
import json

import numpy as np
import pytest
from scipy import stats

from cofair.scheduler.errors import InputError
from cofair.workloads import mapreduce, offered_load, wide_narrow


@pytest.mark.parametrize(
    ("generator", "options", "digest"),
    [
        (mapreduce, {}, "fb8b92a8cc282e41"),
        (mapreduce, {"ports": 30, "seed": 7, "load": 0.8, "volumes": "exponential"}, "f3a0fd51ad3097b7"),
        (wide_narrow, {}, "8abdf489ed6f759f"),
        (wide_narrow, {"q": 0.8, "seed": 7, "load": 0.5, "rate": 1, "mean_size": 10}, "ef147219f7dfb4c4"),
    ],
)
def test_a_seed_gives_the_same_workload_in_every_release(generator, options, digest):
    """Published results name their seeds. If this fails, mend the generator, and never the digest."""
    rows = [
        (coflow.id, coflow.release, coflow.weight, coflow.flows) for coflow in generator(**options).coflows()
    ]
    assert hashlib.sha256(json.dumps(rows).encode()).hexdigest()[:16] == digest


def test_mapreduce_joins_every_mapper_to_every_reducer():
    shapes = set()
    for coflow in mapreduce(ports=5, coflows=300, mappers=10, reducers=3).coflows():
        mappers, reducers = {flow.src for flow in coflow.flows}, {flow.dst for flow in coflow.flows}
        assert sorted(flow[:2] for flow in coflow.flows) == sorted((m, r) for m in mappers for r in reducers)
        shapes.add((len(mappers), len(reducers)))
    assert shapes == {(m, r) for m in range(1, 6) for r in range(1, 4)}


def test_wide_narrow_has_its_share_of_wide_coflows_on_distinct_ports():
    workload = wide_narrow(ports=12, coflows=1000, q=0.2)
    widths = np.diff(workload.offsets)
    assert (widths > 1).sum() == 200
    assert set(widths) == {1, *range(4, 13)}
    for coflow in workload.coflows():
        assert len({flow.src for flow in coflow.flows}) == len({flow.dst for flow in coflow.flows})
        assert len({flow.src for flow in coflow.flows}) == len(coflow.flows)
    for side in (workload.src, workload.dst):
        assert stats.chisquare(np.bincount(side)).pvalue > 0.001


@pytest.mark.parametrize(("volumes", "shift", "scale"), [("shifted", 7e6, 3e6), ("exponential", 0, 10e6)])
def test_volumes(volumes, shift, scale):
    sizes = mapreduce(coflows=2000, volumes=volumes).size
    assert stats.kstest(sizes, stats.expon(shift, scale).cdf).pvalue > 0.001


def test_arrivals_are_poisson_at_the_load_and_change_nothing_else():
    options = {"ports": 4, "coflows": 5000, "rate": 1e6}
    batch, online = mapreduce(**options), mapreduce(**options, load=0.8)
    assert batch.is_batch
    assert [coflow.flows for coflow in batch.coflows()] == [coflow.flows for coflow in online.coflows()]
    busy = np.bincount(online.src, online.size) / 1e6 / online.release[-1]
    assert busy.mean() == pytest.approx(0.8, rel=0.05)
    assert offered_load(online) == pytest.approx(busy.mean(), rel=1e-3)
    gaps = np.diff(online.release)
    assert stats.kstest(gaps / gaps.mean(), "expon").pvalue > 0.001


@pytest.mark.parametrize(
    "options",
    [
        {"ports": 0},
        {"ports": 2.5},
        {"coflows": 10**9},
        {"coflows": 200_000, "ports": 10_000},
        {"q": float("nan")},
        {"seed": -1},
        {"load": 0},
        {"mean_size": 0},
        {"volumes": "normal"},
    ],
)
def test_refuses(options):
    with pytest.raises(InputError):
        wide_narrow(**options)
