"""The graph of a job, its isolation time, and the lower bound on the largest job slowdown."""

import itertools
import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import reference
from small_workloads import random_jobs

from cofair.scheduler import Coflow, Fabric, Flow, InputError, Workload, metrics, min_job_slowdown


def stage(name, after="", *, job="j", flow=(0, 0, 1), **fields):
    return Coflow(name, [Flow(*flow)], job=job, after=after.split(), **fields)


def workload_of(*stages):
    return Workload.from_coflows(stages, Fabric.uniform(2, 1.0))


@pytest.mark.parametrize(
    ("stages", "message"),
    [
        ([stage("z", "b"), stage("a", "b"), stage("b", "a")], "job 'j' has a cycle: 'b' after 'a' after 'b'"),
        ([stage("a", "a")], "job 'j' has a cycle: 'a' after 'a'"),
        ([stage("a", "x")], "'a' comes after 'x', which is not in the workload"),
        ([stage("a"), stage("b", "a", job="k")], "'b' of job 'k' comes after 'a' of job 'j'"),
        ([stage("a"), stage("b", "a", job=None)], "'b' comes after 'a', so both need the same job"),
        (
            [stage("a"), stage("b", release=2)],
            "job 'j' has two arrivals: 'a' has the release 0 and 'b' has 2",
        ),
        ([stage("a"), stage("j", job=None)], "'j' has no job, but a job of other coflows has its name"),
        ([stage("a", compute=-1)], "'a' has a computing time that is negative"),
        ([stage("a", compute=math.nan)], "'a' has a computing time that is negative or not finite"),
        ([stage("a"), replace(stage("b"), after="a")], "'b' needs a list of ids"),
    ],
)
def test_a_wrong_graph_is_refused_with_its_names(stages, message):
    with pytest.raises(InputError, match=message):
        workload_of(*stages)


def test_a_jobs_isolation_time_is_its_critical_path_or_its_busiest_link():
    diamond = [stage("a", compute=1), stage("b", "a"), stage("c", "a", flow=(1, 1, 3)), stage("d", "b c")]
    crowd = [stage(name, job="k", flow=(0, port, 2)) for port, name in enumerate("xy")]
    workload = workload_of(*diamond, *crowd, stage("alone", job=None, compute=0.5))
    assert workload.jobs.ids == ("j", "k", "alone")
    assert workload.job_isolation.tolist() == [6, 4, 1.5]

    cct = [1, 5, 3, 2, 2, 6, 1]
    scores = metrics(workload, cct, target=1.4)
    assert scores.jct.tolist() == [9, 6, 1.5] and scores.job_slowdown.tolist() == [1.5, 1.5, 1]
    assert scores.violations == 2
    assert metrics(workload, cct, phi="volume").job_slowdown.tolist() == [9, 6, 1]
    assert workload.as_run(np.array(cct, float)).release.tolist() == [1, 2, 2, 7, 0, 0, 0.5]


def test_a_stage_that_is_left_out_passes_on_its_parents_and_its_computing_time():
    chain = workload_of(
        stage("x", job="k"), stage("a"), stage("b", "a", compute=2), stage("c", "b", compute=3)
    )
    kept = chain.select(np.array([False, True, False, True]))
    assert [(one.id, one.job, one.after, one.compute) for one in kept.coflows()] == [
        ("a", "j", (), 0),
        ("c", "j", ("a",), 5),
    ]


def needed_by_some_link(stages, target, phi):
    """Whether some link has more work between an earliest release and a deadline than there is time."""
    windows = {}
    for one in stages:
        factor = sum(other.volume for other in one.family) if phi == "volume" else 1
        due = one.arrival + target * one.family_isolation() / factor - one.tail()
        windows[one] = one.arrival + one.head(), due
    starts, ends = zip(*windows.values(), strict=True)
    for start, end in itertools.product(starts, ends):
        inside = [one for one in stages if start <= windows[one][0] and windows[one][1] <= end]
        if any(sum(one.original.get(link, 0) for one in inside) > max(end - start, 0) for link in range(8)):
            return True
    return False


@pytest.mark.parametrize("phi", ["plain", "volume"])
def test_the_bound_is_the_least_target_that_each_link_alone_can_meet(phi):
    for seed in range(30):
        workload = random_jobs(seed, arrivals=seed % 4 >= 2)
        bound, stages = min_job_slowdown(workload, phi=phi), reference.jobs_of(workload)
        assert needed_by_some_link(stages, bound * (1 - 1e-8), phi), seed
        assert not needed_by_some_link(stages, bound * (1 + 1e-8), phi), seed


def least_largest_slowdown(stages, isolation):
    """Over every schedule that, in each second, sends one byte of each of some flows that share no link."""
    parents = [[k for k, other in enumerate(stages) if other.id in one.after] for one in stages]

    @cache
    def best(now, left, ends):
        if not any(left):
            return max(
                (end - one.release) / isolation[one.job] for one, end in zip(stages, ends, strict=True)
            )
        due = [
            max((ends[k] for k in parents[j]), default=one.release) + one.compute
            for j, one in enumerate(stages)
        ]
        ready = [j for j in range(len(stages)) if left[j] and due[j] <= now]
        pairs = [
            (a, b)
            for a, b in itertools.combinations(ready, 2)
            if stages[a].flows[0].src != stages[b].flows[0].src
            and stages[a].flows[0].dst != stages[b].flows[0].dst
        ]
        # To send more never hurts, so a flow goes alone only if no other can go with it.
        outcomes, singles = [], [(j,) for j in ready if not any(j in pair for pair in pairs)]
        for sending in singles + pairs or [()]:
            rest = tuple(size - (j in sending) for j, size in enumerate(left))
            ended = tuple(now + 1 if j in sending and not rest[j] else end for j, end in enumerate(ends))
            outcomes.append(best(now + 1, rest, ended))
        return min(outcomes)

    return best(0, tuple(one.flows[0].size for one in stages), (math.inf,) * len(stages))


def test_no_schedule_of_tiny_jobs_beats_the_bound_and_most_reach_it():
    reached = 0
    for seed in range(60):
        rng, stages = np.random.default_rng(seed), []
        for job in "pqr":
            arrival = int(rng.integers(3))
            for k in range(1 if job == "r" else rng.integers(2, 4)):
                after = " ".join(f"{job}{i}" for i in range(k) if rng.random() < 0.7)
                flow, delay = (
                    (*rng.integers(2, size=2).tolist(), int(rng.integers(1, 3))),
                    int(rng.integers(2)),
                )
                stages.append(stage(f"{job}{k}", after, job=job, flow=flow, release=arrival, compute=delay))
        workload = workload_of(*stages)
        least = least_largest_slowdown(stages, dict(zip("pqr", workload.job_isolation, strict=True)))
        assert min_job_slowdown(workload) <= least * (1 + 1e-9), seed
        reached += 1 < least <= min_job_slowdown(workload) * (1 + 1e-9)
    assert reached > 20
