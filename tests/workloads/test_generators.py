import hashlib
import json
from itertools import permutations

import numpy as np
import pytest
from scipy import stats

from cofair.cli.main import run
from cofair.scheduler.support.errors import InputError
from cofair.workloads import (
    GENERATORS,
    all_reduce,
    all_to_all,
    mapreduce,
    offered_load,
    parameter_server,
    read_workload,
    wide_narrow,
)


@pytest.mark.parametrize(
    ("generator", "options", "digest"),
    [
        (mapreduce, {}, "fb8b92a8cc282e41"),
        (mapreduce, {"ports": 30, "seed": 7, "load": 0.8, "volumes": "exponential"}, "f3a0fd51ad3097b7"),
        (wide_narrow, {}, "8abdf489ed6f759f"),
        (wide_narrow, {"q": 0.8, "seed": 7, "load": 0.5, "rate": 1, "mean_size": 10}, "ef147219f7dfb4c4"),
        (all_reduce, {"load": 0.8}, "6b197f9e503374f2"),
        (all_to_all, {"load": 0.8}, "5fb202fe4c8b3d05"),
        (parameter_server, {"load": 0.8}, "4bedf036dfec5e99"),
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


def size_and_pairs(coflow):
    (size,) = {flow.size for flow in coflow.flows}
    return size, [flow[:2] for flow in coflow.flows]


def test_an_all_reduce_is_one_ring_that_carries_nearly_twice_the_model():
    workload = all_reduce(ports=9, coflows=1000, workers=5)
    for coflow in workload.coflows():
        following = dict(size_and_pairs(coflow)[1])
        ring = [coflow.flows[0].src]
        for _ in range(5):
            ring.append(following[ring[-1]])
        assert len(coflow.flows) == len(set(ring)) == 5 and ring[-1] == ring[0]
    assert stats.kstest(workload.size[::5] / (2 * 4 / 5), stats.expon(7e6, 3e6).cdf).pvalue > 0.001
    assert stats.chisquare(np.bincount(workload.src)).pvalue > 0.001


def test_an_all_to_all_sends_a_share_to_each_other_worker():
    workload = all_to_all(ports=9, coflows=1000)
    for coflow in workload.coflows():
        workers = {flow.src for flow in coflow.flows}
        assert len(workers) == 4
        assert sorted(size_and_pairs(coflow)[1]) == sorted(permutations(workers, 2))
    assert stats.kstest(workload.size[::12] * 4, stats.expon(7e6, 3e6).cdf).pvalue > 0.001


@pytest.mark.parametrize("load", [None, 0.5])
def test_a_pull_mirrors_its_push_and_follows_it(load):
    workload = parameter_server(coflows=1001, workers=3, servers=2, rate=1e6, load=load)
    coflows = workload.coflows()
    assert workload.ids[:3] == ("push0", "pull0", "push1") and workload.ids[-1] == "push500"
    for push, pull in zip(coflows[:-1:2], coflows[1::2], strict=True):
        size, pairs = size_and_pairs(push)
        workers, servers = map(set, zip(*pairs, strict=True))
        assert (len(workers), len(servers), len(workers | servers), len(set(pairs))) == (3, 2, 5, 6)
        assert size_and_pairs(pull) == (size, [pair[::-1] for pair in pairs])
        assert pull.release - push.release == pytest.approx(3 * size / 1e6)
    assert stats.kstest(workload.size[::12] * 2, stats.expon(7e6, 3e6).cdf).pvalue > 0.001
    assert workload.release[::2].any() == bool(load)


@pytest.mark.parametrize("name", GENERATORS)
def test_every_generator_takes_the_common_settings(name, tmp_path):
    workload = GENERATORS[name](ports=6, seed=3, load=0.7, **{"jobs" if name == "jobs" else "coflows": 3000})
    assert (workload.fabric.ports, len(workload.jobs or workload)) == (6, 3000)
    assert offered_load(workload) == pytest.approx(0.7, rel=0.1)
    assert run(["generate", name, "--seed", "3", "--out", str(tmp_path / "w.json")]) == 0
    assert read_workload(tmp_path / "w.json").coflows() == GENERATORS[name](seed=3).coflows()


def test_a_job_that_does_not_fit_the_switch_is_refused():
    with pytest.raises(InputError, match="4 workers and 1 server needs 5 ports, and the switch has 4"):
        parameter_server(ports=4, workers=4)
    with pytest.raises(InputError, match="2 workers needs 2 ports, and the switch has 1"):
        all_reduce(ports=1)
    with pytest.raises(InputError, match="flows, and the limit is"):
        all_to_all(ports=10_000)
