"""E*, against cases worked by hand and against a plain LP that shares no code with it."""

import random
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy.optimize import linprog

from cofair.scheduler import Coflow, Fabric, Flow, Workload, min_slowdown
from cofair.scheduler.exact import exact_min_slowdown
from cofair.scheduler.exact import slowdown as exact
from cofair.scheduler.support.errors import InputError, RunError


def four_thirds(release=0.0, size=1.0):
    return [
        Coflow("a", [Flow(0, 0, size), Flow(2, 2, size)], release),
        Coflow("b", [Flow(0, 1, size), Flow(2, 1, size)], release),
    ]


def on_unit_links(coflows):
    return Workload.from_coflows(coflows).with_rate(1)


def random_workload(seed, arrivals):
    rng = random.Random(seed)
    coflows = [
        Coflow(
            str(number),
            [Flow(rng.randrange(3), rng.randrange(3), rng.randint(1, 4)) for _ in range(rng.randint(2, 4))],
            rng.randrange(3) if arrivals else 0,
        )
        for number in range(rng.randint(2, 4))
    ]
    if seed % 3:  # random coflows seldom have E* above E^p, and ones near the 4/3 case often do
        coflows[:2] = [
            Coflow(
                c.id, [Flow(src, dst, rng.uniform(3, 4)) for src, dst, _ in c.flows], arrivals * rng.random()
            )
            for c in four_thirds()
        ]
    return Workload.from_coflows(coflows, Fabric(*(tuple(rng.choices((1, 1, 2), k=3)) for _ in range(2))))


def is_feasible(workload, phi, target):
    """Bytes of each flow in each interval between releases and deadlines."""
    deadline = workload.release + target * workload.isolation / workload.phi(phi)
    intervals = list(pairwise(sorted({*workload.release, *deadline})))
    ports = np.arange(3)[:, None]
    on_link = np.vstack((workload.src == ports, workload.dst == ports))
    result = linprog(
        np.zeros(len(workload.size) * len(intervals)),
        A_ub=np.kron(on_link, np.eye(len(intervals))),
        b_ub=[rate * (end - start) for rate in workload.fabric.capacity for start, end in intervals],
        A_eq=np.kron(np.eye(len(workload.size)), np.ones(len(intervals))),
        b_eq=workload.size,
        bounds=[
            (0, None if workload.release[j] <= start and end <= deadline[j] else 0)
            for j in workload.owner
            for start, end in intervals
        ],
    )
    return result.status == 0


@pytest.mark.parametrize("size", [1e-6, 1, 1e12])
def test_the_four_thirds_case(size):
    workload = on_unit_links(four_thirds(size=size))
    assert min_slowdown(workload) == pytest.approx(1)
    assert exact_min_slowdown(workload) == pytest.approx(4 / 3, rel=1e-7)
    assert exact_min_slowdown(workload, phi="volume") == pytest.approx(2 * size * 4 / 3, rel=1e-7)


def test_a_tiny_conflict_is_not_lost_beside_a_huge_coflow():
    huge = Coflow("huge", [Flow(3, 3, 1e8), Flow(0, 0, 1)])
    assert exact_min_slowdown(on_unit_links([*four_thirds(), huge])) == pytest.approx(4 / 3, rel=1e-6)
    assert exact_min_slowdown(on_unit_links([*four_thirds(500), huge])) == pytest.approx(4 / 3, rel=1e-6)


def test_a_later_release_helps():
    # b comes at 1/4 and is due at 1/4 + 2E. Egress 1 is idle until a ends at E, but for what a spares of
    # its two ingress ports, E - 1 each; so 2 (E - 1) + (1/4 + E) = 2.
    first, second = four_thirds()
    assert exact_min_slowdown(on_unit_links([first, replace(second, release=0.25)])) == pytest.approx(1.25)


@pytest.mark.parametrize("arrivals", [False, True])
def test_is_the_edge_of_feasibility_and_never_below_the_primal_bound(arrivals):
    above_primal = 0
    for seed in range(60):
        workload, phi = random_workload(seed, arrivals), ("plain", "volume")[seed % 2]
        primal, smallest = min_slowdown(workload, phi=phi), exact_min_slowdown(workload, phi=phi)
        assert primal <= smallest
        assert is_feasible(workload, phi, smallest * (1 + 1e-5))
        assert not is_feasible(workload, phi, smallest * (1 - 1e-5))
        above_primal += smallest > primal * 1.001
    assert above_primal >= 3  # or the LP itself went untested


def test_no_lp_where_a_schedule_meets_the_primal_bound(monkeypatch):
    monkeypatch.setattr(exact, "MAX_VARIABLES", 0)
    assert exact_min_slowdown(on_unit_links([Coflow(name, [Flow(0, 0, 1)]) for name in "abc"])) == 3
    with pytest.raises(InputError, match=r"would have \d+ variables.*E\* is between 1 and 1.5"):
        exact_min_slowdown(on_unit_links(four_thirds()))


def test_the_time_limit_gives_bounds():
    with pytest.raises(RunError, match=r"did not finish in 1e-06 s. E\* is between 1 and 1.5"):
        exact_min_slowdown(on_unit_links(four_thirds()), time_limit=1e-6)
