"""Algorithms 1 and 2 against brute force over all orders."""

import math
from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
import reference
from scipy.optimize import linprog
from small_workloads import random_workload, unit_workload

from cofair.scheduler import (
    Backlog,
    InfeasibleTargetError,
    InputError,
    Target,
    explain,
    metrics,
    min_slowdown,
    min_slowdown_now,
    order,
    order_backlog,
    primal_dual,
)

SEEDS = range(30)


def feasible_orders(workload, deadline):
    jobs = reference.jobs_of(workload)
    return [
        places
        for places in permutations(range(len(jobs)))
        if (reference.completions([jobs[j] for j in places]) <= deadline[list(places)] * (1 + 1e-9)).all()
    ]


@pytest.mark.parametrize("phi", ["plain", "volume"])
def test_mps_is_the_minimum_over_all_orders(phi):
    for seed in SEEDS:
        workload = random_workload(seed)
        best = min(map(reference.primal_slowdown, permutations(reference.jobs_of(workload, phi))))
        assert min_slowdown(workload, phi=phi) == pytest.approx(best, rel=1e-12)


def test_the_minimum_for_coflows_that_have_waited_is_the_minimum_over_all_orders():
    for seed in SEEDS:
        workload = random_workload(seed, arrivals=True)
        backlog = replace(Backlog.from_workload(workload), release=workload.release, now=10.0)
        jobs = reference.jobs_of(workload)
        best = min(reference.primal_slowdown(ranked, 10.0) for ranked in permutations(jobs))
        assert min_slowdown_now(backlog) == pytest.approx(best, rel=1e-9)
        # A number that can no longer be met gives way to that minimum, and the order meets it.
        for name in ("cofair", "edd"):
            ordering = order_backlog(backlog, name, Target.parse("1"))
            assert ordering.target == pytest.approx(best)
            assert reference.primal_slowdown([jobs[j] for j in ordering.order], 10.0) == pytest.approx(best)


def test_the_bound_with_arrivals_is_where_every_window_of_every_link_just_fits():
    def fits(jobs, target):
        due = {job: job.release + target / job.urgency for job in jobs}
        for start in {job.release for job in jobs}:
            for end in due.values():
                inside = [job for job in jobs if job.release >= start and due[job] <= end]
                if inside and max(reference.completions(inside)) > end - start:
                    return False
        return True

    for seed in SEEDS:
        workload, phi = random_workload(seed, coflows=8, arrivals=True), ("plain", "volume")[seed % 4 > 1]
        bound, jobs = min_slowdown(workload, phi=phi), reference.jobs_of(workload, phi)
        assert fits(jobs, bound * (1 + 1e-9))
        assert not fits(jobs, bound * (1 - 1e-7))


@pytest.mark.parametrize("pivot", [None, lambda busy: np.flatnonzero(busy)[-1]])
def test_the_order_is_primal_feasible_exactly_when_one_exists_and_the_dual_is_feasible(pivot):
    outcomes = set()
    for seed in SEEDS:
        workload, rng = random_workload(seed), np.random.default_rng(seed)
        batch = Backlog.from_workload(workload)
        deadline = batch.deadline(min_slowdown(workload)) * (rng.uniform(0.7, 1.6, 5) if seed % 5 else 1)
        alpha = rng.uniform(0, 1, 5) * (seed % 4 == 0)
        solution = primal_dual(batch.seconds, batch.weight, deadline=deadline, multipliers=alpha, pivot=pivot)
        feasible = feasible_orders(workload, deadline)
        outcomes.add(bool(feasible))
        assert (solution is not None) == bool(feasible)
        if solution is None:
            continue
        assert tuple(solution.order) in feasible
        jobs = reference.jobs_of(workload)
        ends = reference.completions([jobs[j] for j in solution.order])
        assert solution.completion[solution.order] == pytest.approx(ends)

        paid, value = np.zeros(5), -(alpha * deadline).sum()
        for k in range(5):
            members = solution.tail_set(k)
            work = batch.seconds[members, solution.link[k]]
            paid[members] += solution.price[k] * work
            value += solution.price[k] * (work.sum() ** 2 + (work**2).sum()) / 2
        assert (solution.price >= 0).all()
        assert paid == pytest.approx(batch.weight + alpha)
        for places in feasible:  # Weak duality.
            assert (
                value <= batch.weight[list(places)] @ reference.completions([jobs[j] for j in places]) + 1e-9
            )
    assert outcomes == {True, False}


def test_without_deadlines_it_is_sincronia_within_twice_the_best_order():
    for seed in SEEDS:
        workload = random_workload(seed)
        jobs = reference.jobs_of(workload)
        ranked = [jobs[j] for j in order(workload, "cofair", slowdown="inf").order]
        assert ranked == reference.primal_dual(jobs, lambda job: math.inf)
        assert ranked == [jobs[j] for j in order(workload, "sincronia").order]

        def cost(ranked):
            return np.dot([job.weight for job in ranked], reference.completions(ranked))

        assert cost(ranked) <= 2 * min(map(cost, permutations(jobs)))


def test_multipliers_give_every_primal_feasible_order():
    """Output completeness, with the weights scaled by κ and the largest multiplier 1.

    The multipliers are found by linear programming: the prices of the dual problem are the
    unknowns, and each coflow's weight must be what it pays. The pivot must be a link of the wanted coflow, so
    here the rule is given the wanted order too; on one shared link the default rule will do.
    """
    checked = 0
    for seed in range(1, 16, 2):
        workload = random_workload(seed, coflows=4)
        shared = seed % 4 == 1
        if shared:
            workload = replace(workload, src=np.zeros_like(workload.src)).with_rate(1.0)
        batch = Backlog.from_workload(workload)
        seconds, deadline = batch.seconds, batch.deadline(1.5 * min_slowdown(workload))
        for places in feasible_orders(workload, deadline):
            links = [0 if shared else int(seconds[j].argmax()) for j in places]
            pays = np.zeros((4, 4))
            for k in range(4):
                unplaced = list(places[: k + 1])
                busy = seconds[unplaced].sum(axis=0)
                for j in unplaced:
                    if busy[seconds[j] > 0].max() <= deadline[j] * (1 + 1e-9):
                        pays[j, k] = seconds[j, links[k]]
            prices = linprog(np.ones(4), A_ub=-pays, b_ub=-2 * batch.weight, bounds=(1, None)).x
            alpha = pays @ prices - batch.weight
            kappa = 1 / alpha.max()
            pivot = None if shared else lambda busy, links=links: links.pop() if links else -1
            solution = primal_dual(
                seconds, kappa * batch.weight, deadline=deadline, multipliers=kappa * alpha, pivot=pivot
            )
            assert 0 < kappa <= 1
            assert tuple(solution.order) == places
            checked += 1
    assert checked > 40


@pytest.mark.parametrize("name", ["cofair", "sincronia", "edd", "sebf", "fifo"])
def test_equals_the_plain_order(name):
    for seed in range(8):
        workload, phi = random_workload(seed, coflows=40, ports=8), ("plain", "volume")[seed > 3]
        jobs = reference.jobs_of(workload, phi)
        expected = [jobs.index(job) for job in reference.rank(name, jobs, 0.0, 1.1)]
        assert order(workload, name, phi=phi, slowdown="1.1x").order.tolist() == expected


def test_huge_coflows_leave_no_rounding_error_on_the_deadlines_of_tiny_ones():
    sizes = [1e13 / 3, 1e-3 / 7, 1e12 / 7, 1e-3 / 7, 1e-3 / 7]
    assert order(unit_workload(*([(0, 0, size)] for size in sizes))).ids == tuple("bdeca")


def test_coflows_with_nothing_left_go_first_and_an_empty_backlog_has_an_empty_order():
    batch = Backlog.from_workload(unit_workload([(0, 0, 2)], [(0, 0, 1)], [(0, 0, 3)]))
    drained = replace(batch, load=batch.load * [[1], [1], [0]], now=1.0)
    for name in ("cofair", "cofair-refined", "sincronia", "sebf"):
        assert order_backlog(drained, name, "min").order.tolist()[0] == 2
        empty = Backlog(batch.capacity, batch.load[:0], *[np.zeros(0)] * 4, now=0.0)
        assert order_backlog(empty, name, "min").order.tolist() == []


def test_a_pivot_rule_cannot_choose_an_idle_link():
    with pytest.raises(InputError, match="link 1, which has no tail-feasible coflow"):
        primal_dual([[1.0, 0.0]], [1.0], pivot=lambda busy: 1)


def test_explain_names_the_binding_link_and_who_is_ahead_there():
    workload = unit_workload([(0, 1, 1)], [(2, 2, 1), (3, 1, 2)], [(0, 3, 4)])
    first, second, third = explain(workload, order(workload))
    assert (first.id, first.rank, first.ahead, first.deadline, first.slack) == ("a", 1, (), 1.5, 0.5)
    assert (second.link_name, second.ahead, second.completion, second.slack) == ("egress 1", ("a",), 3, 0)
    assert (third.link_name, third.ahead, third.deadline, third.slack) == ("ingress 0", ("a",), 6, 1)
    assert explain(workload, order(workload, slowdown="inf"), ids=["c"])[0].slack == math.inf
    with pytest.raises(InputError, match="no coflow 'z'"):
        explain(workload, order(workload), ids=["z"])


def test_targets():
    for text, number in [("min", 2), ("1.5x", 3), ("7.5", 7.5), ("inf", math.inf), ("1.9999999999", 2)]:
        assert str(Target.parse(text)) == text
        assert Target.parse(text).resolve(2.0) == number
    for text in ("0.5x", "1.9"):
        with pytest.raises(InfeasibleTargetError, match="smallest feasible target is 2 "):
            Target.parse(text).resolve(2.0)
    for text in ("", "x", "nan", "-1", "0", "fast", "2xx"):
        with pytest.raises(InputError, match="slowdown target must be"):
            Target.parse(text)


def test_metrics_worked_by_hand():
    workload = unit_workload([(0, 0, 1), (1, 1, 1)], [(0, 0, 2)], weight=(3, 1))
    scores = metrics(workload, [1.0, 4.0], phi="plain", target=1.6)
    assert (scores.slowdown.tolist(), scores.progress.tolist()) == ([1, 2], [2, 0.5])
    assert (scores.avg_cct, scores.weighted_cct, scores.max_slowdown, scores.violations) == (2.5, 7, 2, 1)
    assert (scores.stretch_index, scores.jain) == pytest.approx((0.25, 2.5**2 / (2 * 4.25)))
    assert metrics(workload, [1.0, 4.0], phi="volume", target=3.9, tolerance=0.05).violations == 0
