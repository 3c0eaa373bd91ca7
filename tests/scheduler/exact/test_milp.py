"""`optimal` (PS) and `optimal-static` (SPS), and the paper's claims about them."""

import math
import os
import random
from itertools import permutations

import numpy as np
import pytest
import scipy.optimize

from cofair.scheduler import Coflow, Fabric, Flow, Workload, get_scheduler, scheduler_names, simulate
from cofair.scheduler.exact import exact_min_slowdown, time_indexed
from cofair.scheduler.exact.problem import Problem
from cofair.scheduler.support.errors import InputError
from cofair.workloads import mapreduce


def on_unit_links(*coflows):
    return Workload.from_coflows(coflows).with_rate(1)


def random_workload(seed, *, arrivals=False, ports=3):
    rng = random.Random(seed)
    coflows = [
        Coflow(
            str(number),
            [
                Flow(rng.randrange(ports), rng.randrange(ports), rng.randint(1, 3))
                for _ in range(rng.randint(1, 3))
            ],
            rng.randrange(4) if arrivals else 0,
            rng.randint(1, 4),
        )
        for number in range(4)
    ]
    return Workload.from_coflows(coflows, Fabric.uniform(ports, 1))


def cost(workload, scheduler, slowdown="inf", **options):
    return workload.weight @ simulate(workload, scheduler, slowdown=slowdown, options=options).cct


def slotted_cost(workload, *, target=math.inf, p0=0.0):
    """The MILP alone, as the paper states it, in slots of one second."""
    problem = Problem(workload, target * workload.isolation, p0)
    outcome = time_indexed.solve(problem, time_indexed.Slots.cover(problem, 1.0), 60)
    assert outcome.status == "optimal"
    assert problem.cost(outcome.schedule) == pytest.approx(outcome.bound, rel=1e-5)
    return problem.cost(outcome.schedule)


def fits_the_links(workload, finish):
    """Whether some rates end each flow by its `finish`, by an LP that shares no code with the solver."""
    edges = np.unique(np.concatenate((workload.release, finish)))
    ports = np.arange(workload.fabric.ports)[:, None]
    allowed = (workload.release[workload.owner, None] <= edges[:-1]) & (edges[1:] <= finish[:, None])
    result = scipy.optimize.linprog(
        np.zeros(allowed.size),
        A_ub=np.kron(np.vstack((workload.src == ports, workload.dst == ports)), np.eye(len(edges) - 1)),
        b_ub=np.kron(workload.fabric.capacity, np.diff(edges)),
        A_eq=np.kron(np.eye(len(finish)), np.ones(len(edges) - 1)),
        b_eq=workload.size * (1 - 1e-7),
        bounds=[(0, None if may else 0) for may in allowed.ravel()],
    )
    return result.status == 0


FOUR_THIRDS = on_unit_links(
    Coflow("a", [Flow(0, 0, 1), Flow(2, 2, 1)]), Coflow("b", [Flow(0, 1, 1), Flow(2, 1, 1)])
)
ONE_LINK = on_unit_links(Coflow("short", [Flow(0, 0, 1)]), Coflow("heavy", [Flow(0, 0, 3)], weight=10))


def test_the_target_overrules_the_weights():
    assert simulate(ONE_LINK, "optimal", slowdown="inf").cct == pytest.approx([4, 3])
    # `short` is due at 2, so `heavy` cannot end before 4, and then `short` may as well go first.
    assert simulate(ONE_LINK, "optimal", slowdown="2").cct == pytest.approx([1, 4])


def test_a_static_guarantee_slows_the_favourite():
    # `short` keeps 0.1 of the link, so `heavy` takes 3 / 0.9.
    run = simulate(ONE_LINK, "optimal-static", options={"p0": 0.1, "slot": 1 / 3})
    assert run.cct == pytest.approx([4, 10 / 3])
    with pytest.raises(InputError, match=r"at once is 0\.5$"):
        simulate(ONE_LINK, "optimal-static", options={"p0": 0.6})


def test_times_are_not_rounded_to_slots_and_empty_flows_end_at_once():
    workload = on_unit_links(
        Coflow("a", [Flow(0, 0, 1.5), Flow(0, 1, 0)], 7.25), Coflow("b", [Flow(0, 1, 0.25)], 8)
    )
    run = simulate(workload, "optimal", slowdown="inf", options={"slot": 1})
    assert run.flow_finish == pytest.approx([9, 7.25, 8.25])


@pytest.mark.parametrize("seed", range(5))
def test_on_one_link_it_is_the_best_of_all_orders(seed):
    workload = random_workload(seed, ports=1)
    orders = map(list, permutations(range(len(workload))))
    best = min(workload.weight[order] @ np.cumsum(workload.volume[order]) for order in orders)
    assert cost(workload, "optimal") == pytest.approx(best)
    assert slotted_cost(workload) == pytest.approx(best)


@pytest.mark.parametrize("seed", range(10))
def test_no_scheduler_beats_it_and_cofair_is_within_a_factor_of_four(seed):
    workload = random_workload(seed, arrivals=seed % 2)
    run = simulate(workload, "optimal", slowdown="inf", options={"slot": 1})
    best, in_slots = workload.weight @ run.cct, slotted_cost(workload)
    assert fits_the_links(workload, run.flow_finish)
    assert best <= in_slots + 1e-6
    for name in scheduler_names():
        if get_scheduler(name).kind != "exact":
            # Rounding any schedule up to whole slots costs each coflow less than one.
            assert cost(workload, name) > in_slots - workload.weight.sum(), name
    assert best - 1e-6 <= cost(workload, "cofair") <= 4 * best


@pytest.mark.parametrize("seed", range(8))
def test_it_meets_the_tightest_target_there_is(seed):
    workload, phi = random_workload(seed, arrivals=seed % 2), "volume" if seed > 3 else "plain"
    target = exact_min_slowdown(workload, phi=phi)
    run = simulate(workload, "optimal", phi=phi, slowdown=target)
    assert (workload.phi(phi) * run.cct / workload.isolation).max() == pytest.approx(target, rel=1e-6)
    assert fits_the_links(workload, run.flow_finish)


@pytest.mark.parametrize("seed", range(6))
def test_theorem_1_a_slowdown_target_is_no_worse_than_the_static_guarantee_that_implies_it(seed):
    workload, p0 = random_workload(seed, arrivals=seed % 2), 0.25
    static = simulate(workload, "optimal-static", options={"p0": p0, "slot": 1})
    assert (static.cct <= workload.isolation / p0 + 1e-6).all()
    assert fits_the_links(workload, static.flow_finish)
    assert slotted_cost(workload, target=1 / p0) <= slotted_cost(workload, p0=p0) + 1e-6
    assert cost(workload, "optimal", 1 / p0, slot=1) <= workload.weight @ static.cct + 1e-6


def test_a_solver_that_wrongly_finds_no_schedule_is_not_believed(monkeypatch):
    """HiGHS does so now and then where sizes differ ten-million-fold."""
    monkeypatch.setattr(time_indexed, "solve", lambda *_: time_indexed.Outcome("infeasible", None, math.inf))
    run = simulate(ONE_LINK, "optimal", slowdown="2")
    assert run.cct == pytest.approx([1, 4])
    assert "may not be optimal" in run.notes[0]


def test_says_why_there_is_no_schedule():
    with pytest.raises(InputError, match=r"below E\*: the smallest feasible target is 1\.333334"):
        simulate(FOUR_THIRDS, "optimal")
    with pytest.raises(InputError, match="slots of 1 s are too coarse"):
        simulate(FOUR_THIRDS, "optimal", slowdown="1.333334", options={"slot": 1})
    assert simulate(FOUR_THIRDS, "optimal", slowdown="1.333334").cct == pytest.approx(
        [4 / 3, 8 / 3], rel=1e-5
    )


@pytest.mark.parametrize("scheduler", ["optimal", "optimal-static"])
def test_limits(scheduler):
    workload = mapreduce(ports=5, coflows=12)
    run = simulate(workload, scheduler, slowdown="inf", options={"time_limit": 0.05})
    assert "stopped at the time limit of 0.05 s with a gap of" in run.notes[-1]
    assert fits_the_links(workload.with_rate(125e6), run.flow_finish)
    with pytest.raises(
        InputError, match=r"12 coflows with \d+ flows in slots of 1e-12 s make [\d,]+ variables"
    ):
        simulate(workload, scheduler, options={"slot": 1e-12})
    with pytest.raises(InputError, match="slot"):
        simulate(workload, scheduler, options={"slot": 0})


def test_the_solver_cannot_write_to_standard_output(monkeypatch, capfd):
    milp = scipy.optimize.milp

    def chatty(*arguments, **options):
        os.write(1, b"HighsMipSolverData::transformNewIntegerFeasibleSolution\n")
        return milp(*arguments, **options)

    monkeypatch.setattr(scipy.optimize, "milp", chatty)
    simulate(ONE_LINK, "optimal")
    os.write(1, b"ours")
    assert capfd.readouterr().out == "ours"


@pytest.mark.parametrize("scheduler", ["optimal", "optimal-static"])
@pytest.mark.parametrize("first", [0, 1.75e9 - 60])
def test_a_unix_time_costs_no_precision(scheduler, first):
    sizes, release = [1e-3, 3e-7, 8e-3], [first, 1.75e9, 1.75e9]
    workload = on_unit_links(*map(Coflow, "abc", ([Flow(0, 0, size)] for size in sizes), release))
    run = simulate(workload, scheduler, slowdown="inf", options={"p0": 0} if "static" in scheduler else {})
    assert run.cct == pytest.approx([1e-3, 3e-7, 8.0003e-3], rel=1e-6)
    assert run.flow_finish == pytest.approx(release + run.cct, abs=1e-6)
