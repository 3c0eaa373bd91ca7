"""maxmin, against brute force. Links carry 1 byte per second."""

from itertools import count

import pytest
from brute_force_maxmin import fairest_slowdowns, is_before
from rate_checker import checked_slowdowns
from small_workloads import random_workload, unit_workload

from cofair.scheduler import metrics, rate_session, simulate
from cofair.scheduler.exact import exact_min_slowdown
from cofair.scheduler.exact.highs import Program
from cofair.scheduler.policies.solved.maxmin import _next_level

# d and e are the two coflows whose E* is 4/3. On the other link c, b or a ends at 10, with a slowdown of
# 10/7, 5 or 10. So c does; then b ends at 3 rather than a, for 3/2 rather than 3.
BY_HAND = unit_workload([(3, 3, 1)], [(3, 3, 2)], [(3, 3, 7)], [(0, 0, 1), (2, 2, 1)], [(0, 1, 1), (2, 1, 1)])


def slowdowns(workload, phi="plain"):
    return metrics(workload, simulate(workload, "maxmin", phi=phi).cct, phi=phi).slowdown


def test_by_hand_each_level_is_as_low_as_the_higher_ones_allow():
    assert slowdowns(BY_HAND) == pytest.approx([1, 3 / 2, 10 / 7, 4 / 3, 4 / 3])


def test_its_kernel_gives_the_same_once_compiled(monkeypatch):
    monkeypatch.setattr(_next_level, "sized", lambda work: _next_level.interpreted)
    workload = random_workload(1, coflows=8, ports=3)
    interpreted = slowdowns(workload).tolist()
    monkeypatch.setattr(_next_level, "sized", lambda work: _next_level._compile_and_call)
    assert slowdowns(workload).tolist() == interpreted


@pytest.mark.parametrize("seed", range(1, 24, 2))
def test_without_ties_it_is_exact(seed):
    workload, phi = random_workload(seed, coflows=4, ports=3), "volume" if seed % 5 == 0 else "plain"
    ours = sorted(slowdowns(workload, phi), reverse=True)
    assert ours == pytest.approx(fairest_slowdowns(workload, phi), rel=1e-5)


@pytest.mark.parametrize("seed", range(0, 16, 2))
def test_with_ties_the_largest_is_still_e_star(seed):
    workload = random_workload(seed, coflows=4, ports=3)
    ours = slowdowns(workload)
    assert ours.max() == pytest.approx(exact_min_slowdown(workload))
    assert not is_before(ours, fairest_slowdowns(workload))


@pytest.mark.parametrize("seed", range(6))
def test_its_rates_are_sound(seed):
    workload = random_workload(seed, arrivals=seed > 2)
    checked = checked_slowdowns(workload, rate_session("maxmin", workload.fabric))
    assert checked == pytest.approx(slowdowns(workload))


def test_past_a_limit_it_is_edd_and_says_so():
    run = simulate(BY_HAND, "maxmin", options={"max_variables": 0})
    assert run.cct.tolist() == simulate(BY_HAND, "edd").cct.tolist()
    assert run.notes[0].startswith("This is not max-min: the LP would have more")


def test_out_of_time_it_keeps_the_levels_that_it_has(monkeypatch):
    solve, calls = Program.solve, count()
    monkeypatch.setattr(
        Program, "solve", lambda program, seconds: solve(program, seconds * (next(calls) < 2))
    )
    run = simulate(BY_HAND, "maxmin")
    assert run.notes == ["Only the largest slowdowns are max-min: the time_budget of 60 s ran out."]
    assert metrics(BY_HAND, run.cct).max_slowdown == pytest.approx(3 / 2)
