"""Jobs with stages in the simulator."""

from dataclasses import replace

import numpy as np
import pytest
import reference
from small_workloads import random_jobs, random_workload

from cofair.scheduler import (
    Coflow,
    Fabric,
    Flow,
    InputError,
    Workload,
    explain,
    get_scheduler,
    metrics,
    min_job_slowdown,
    order,
    scheduler_names,
    simulate,
)
from cofair.scheduler.exact import exact_min_slowdown, weighted_cct_bound
from cofair.scheduler.fluid import engine
from cofair.workloads import jobs, mapreduce

ORDERS = ["cofair-jobs", "sincronia-jobs", "cofair", "sincronia", "edd", "fifo"]
CASES = [(name, rule) for name in ORDERS for rule in ("greedy", "fair")]
CASES += [
    (name, "greedy") for name in ["fair", "varys", "utopia", "drf", "hug", "coflex", "aalo", "aalo-jobs"]
]
OPTIONS = {"threshold": 1.0}


@pytest.mark.parametrize(("name", "allocation"), CASES)
def test_equals_the_plain_simulator(name, allocation):
    for seed in range(16):
        workload, phi = random_jobs(seed, arrivals=seed % 4 >= 2), "volume" if seed % 5 == 0 else "plain"
        plain = reference.simulate(workload, name, phi=phi, allocation=allocation, threshold=1.0)
        settings = {"phi": phi, "allocation": allocation, "options": OPTIONS, "keep_schedule": seed % 8 == 7}
        fast = simulate(workload, name, **settings)
        assert fast.release == pytest.approx([stage.release for stage in plain], rel=1e-7), seed
        assert fast.flow_finish == pytest.approx([s.finish for j in plain for s in j.streams], rel=1e-7), seed
        scores = metrics(workload, fast.cct, phi=phi)
        jct = [max(other.end() for other in stage.family) - stage.arrival for stage in plain]
        assert scores.jct[workload.jobs.job] == pytest.approx(jct, rel=1e-7), seed
        assert scores.job_slowdown.max() >= fast.min_job_slowdown * (1 - 1e-8)
        assert scores.max_slowdown >= fast.min_slowdown * (1 - 1e-8)


@pytest.mark.parametrize("name", [name for name in scheduler_names() if not get_scheduler(name).solve])
def test_every_scheduler_releases_a_stage_when_it_is_due_and_runs_it_as_any_other_arrival(name):
    workload, policy = random_jobs(3, coflows=6, arrivals=True), get_scheduler(name)
    held = [{"options": {"interval": 0.7}}] if "interval" in policy.known_options else []
    for settings in [{}, {"classes": 2, "allocation": "fair"}, *held]:
        run = simulate(workload, name, **settings)
        fixed = workload.as_run(run.cct)
        assert run.release == pytest.approx(fixed.release, rel=1e-9)
        if not policy.by_job and "options" not in settings:
            assert simulate(fixed, name, **settings).cct == pytest.approx(run.cct, rel=1e-5)


@pytest.mark.parametrize("allocation", ["greedy", "fair"])
def test_a_crowded_plan_stops_for_a_stage_too(allocation, monkeypatch):
    workload = jobs(ports=2, jobs=700, stages=2, mappers=1, reducers=1, compute=300, seed=1)
    workload = replace(workload, jobs=replace(workload.jobs, compute=np.zeros(len(workload))))
    kept = [not parents or j % 100 == 0 for j, parents in enumerate(workload.jobs.after)]
    workload = workload.select(np.array(kept))
    assert any(workload.jobs.after)
    whole = simulate(workload, "fifo", allocation=allocation)
    monkeypatch.setattr(engine, "CROWD", 10)
    monkeypatch.setattr("cofair.scheduler.fluid.lines.FEWEST_AWAKE", 64)
    crowded = simulate(workload, "fifo", allocation=allocation)
    assert crowded.release == pytest.approx(whole.release) and crowded.cct == pytest.approx(whole.cct)


@pytest.mark.parametrize("name", ["cofair-jobs", "cofair", "fair", "aalo-jobs"])
def test_jobs_at_a_unix_time_lose_no_precision(name):
    early = jobs(jobs=6, seed=2, mean_size=1e4)
    late = replace(early, release=early.release + 1.7e9)
    assert simulate(late, name).cct == pytest.approx(simulate(early, name).cct, rel=1e-9)
    assert min_job_slowdown(late) == min_job_slowdown(early)


def one_stage_each(workload):
    return Workload.from_coflows([replace(c, job=f"job {c.id}") for c in workload.coflows()], workload.fabric)


@pytest.mark.parametrize("phi", ["plain", "volume"])
@pytest.mark.parametrize("slowdown", ["min", "1.3x"])
def test_with_one_stage_to_a_job_the_schedulers_for_jobs_are_those_for_coflows(phi, slowdown):
    for seed in range(12):
        plain, settings = random_workload(seed, coflows=8), {"phi": phi, "slowdown": slowdown}
        for workload in (plain, one_stage_each(plain)):
            for name in ("cofair", "sincronia"):
                assert order(workload, f"{name}-jobs", **settings).ids == order(plain, name, **settings).ids
            by_job = simulate(workload, "aalo-jobs", options=OPTIONS).cct
            assert by_job == pytest.approx(simulate(plain, "aalo", options=OPTIONS).cct)


def test_splitting_a_stage_keeps_its_jobs_place_under_cofair_jobs_and_jumps_the_queue_under_cofair():
    def jct(name, parts):
        small = [Coflow(f"s{size}", [Flow(0, 0, size)], job=f"s{size}") for size in (2, 3, 4)]
        big = [Coflow(f"big{k}", [Flow(0, 0, 8 / parts)], job="big") for k in range(parts)]
        workload = Workload.from_coflows(big + small, Fabric.uniform(1, 1.0))
        return metrics(workload, simulate(workload, name).cct).jct[0]

    assert [jct("cofair-jobs", 1), jct("cofair-jobs", 8)] == pytest.approx([17, 17])
    assert [jct("cofair", 1), jct("cofair", 8)] == pytest.approx([17, 8])


def test_the_order_of_parallel_stages_is_explained_by_their_jobs_deadline():
    stages = [Coflow(name, [Flow(0, 0, 1)], job="j") for name in "ab"] + [Coflow("c", [Flow(0, 0, 1)])]
    workload = Workload.from_coflows(stages, Fabric.uniform(1, 1.0))
    rows = explain(workload, order(workload, "cofair-jobs"))
    assert [(row.id, row.deadline) for row in rows] == [("c", 1.5), ("a", 3.0), ("b", 3.0)]


def test_what_needs_fixed_releases_refuses_jobs_by_name():
    workload = random_jobs(1)
    for name in ("optimal", "optimal-static"):
        with pytest.raises(InputError, match=f"^{name} needs every release in advance"):
            simulate(workload, name)
    for bound in (exact_min_slowdown, weighted_cct_bound):
        with pytest.raises(InputError, match="needs every release in advance"):
            bound(workload)
    with pytest.raises(InputError, match="never one batch"):
        order(workload)
    with pytest.raises(InputError, match=r"^dcoflow may reject a stage"):
        simulate(replace(workload, deadline=np.ones(len(workload))), "dcoflow")


def test_a_run_without_jobs_has_the_workloads_releases_and_no_bound_for_jobs():
    workload = mapreduce(coflows=4, load=0.5)
    run = simulate(workload)
    assert run.release.tolist() == workload.release.tolist() and run.min_job_slowdown is None
