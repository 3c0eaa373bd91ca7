from dataclasses import replace

import pytest
from small_workloads import random_workload

from cofair.scheduler import Backlog, metrics, order, order_backlog, simulate
from cofair.scheduler.policies.orders import cofair_refined as refine
from cofair.workloads import wide_narrow


def score(workload, name, **arguments):
    run = simulate(workload, name, options={"budget": 40}, **arguments)
    scores = metrics(workload, run.cct, phi=arguments["phi"], target=run.target)
    return round(max(scores.max_slowdown / run.target, 1), 8), scores.violations, scores.weighted_cct


@pytest.mark.parametrize(
    ("allocation", "phi"), [("greedy", "plain"), ("greedy", "volume"), ("fair", "plain")]
)
def test_never_worse_than_cofair_on_a_batch_and_often_better(allocation, phi):
    saved = 0
    for seed in range(10):
        workload = wide_narrow(seed=seed)
        plain, refined = (
            score(workload, n, allocation=allocation, phi=phi) for n in ("cofair", "cofair-refined")
        )
        assert refined <= plain
        saved += refined[1] < plain[1]
    assert saved >= 2


@pytest.mark.parametrize("allocation", ["greedy", "fair"])
def test_no_coflow_is_sacrificed_to_lower_the_count_of_misses(allocation):
    # With phi = volume, making one coflow very late often lets several others meet the target.
    for seed in range(12, 18):
        workload = wide_narrow(ports=30, coflows=30, q=0.2, seed=seed)
        runs = [
            simulate(workload, n, phi="volume", allocation=allocation) for n in ("cofair", "cofair-refined")
        ]
        plain, refined = (metrics(workload, run.cct, phi="volume").max_slowdown for run in runs)
        assert refined <= max(plain, runs[0].target) * (1 + 1e-9), seed


def test_the_budget_counts_simulations(monkeypatch):
    calls, follow = [], refine.Engine.follow
    monkeypatch.setattr(refine.Engine, "follow", lambda *arguments: calls.append(follow(*arguments)))
    order(random_workload(1, coflows=12), "cofair-refined", options={"budget": 25})
    assert len(calls) == 25


@pytest.mark.parametrize("options", [{"budget": 0}, {"time_budget": 0}])
def test_with_no_budget_it_is_cofair(options, monkeypatch):
    monkeypatch.delattr(refine.Engine, "follow")
    workload = random_workload(1, coflows=12)
    assert order(workload, "cofair-refined", options=options).ids == order(workload).ids


def test_the_controller_reaches_the_simulators_order():
    workload = random_workload(5, coflows=10)
    batch = Backlog.from_workload(workload)
    on_the_wall_clock = replace(batch, release=batch.release + 1.8e9, now=1.8e9 - 0.5)
    options = {"budget": 60, "time_budget": 600}
    live = order_backlog(on_the_wall_clock, "cofair-refined", "min", options=options)
    planned = order(workload, "cofair-refined", allocation="fair", options={"budget": 60})
    assert live.order.tolist() == planned.order.tolist() != order(workload).order.tolist()
