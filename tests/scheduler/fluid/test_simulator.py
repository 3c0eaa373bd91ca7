import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import reference
from small_workloads import random_workload, unit_workload

from cofair.scheduler import InfeasibleTargetError, InputError, Scheduler, metrics, rate_session, simulate
from cofair.scheduler.support import jit

ORDERS = ["cofair", "sincronia", "edd", "sebf", "fifo"]
RATES = ["varys", "utopia", "drf", "hug", "coflex", "aalo"]
CASES = [(name, rule) for name in ORDERS for rule in ("greedy", "fair")]
CASES += [(name, "greedy") for name in ["fair", *RATES]]
OPTIONS = {"threshold": 1.0}


@pytest.mark.parametrize(("name", "allocation"), CASES)
def test_equals_the_plain_simulator(name, allocation):
    for seed in range(36):
        # 70 ports need three words in the bit sets.
        shape = {"ports": 70, "flows": 40, "coflows": 3} if seed >= 33 else {"coflows": 6}
        workload = random_workload(seed, arrivals=seed % 4 >= 2, **shape)
        phi = "volume" if seed % 5 == 0 else "plain"
        fast = simulate(workload, name, phi=phi, allocation=allocation, options=OPTIONS)
        jobs = reference.simulate(workload, name, phi=phi, allocation=allocation, threshold=1.0)
        finish = [stream.finish for job in jobs for stream in job.streams]
        assert fast.flow_finish == pytest.approx(finish, rel=1e-7), seed
        assert fast.static_progress == pytest.approx([job.progress for job in jobs], abs=1e-7), seed
        last = [max(stream.finish for stream in job.streams) - job.release for job in jobs]
        assert fast.cct == pytest.approx(last, rel=1e-7), seed


@pytest.mark.parametrize(("name", "allocation"), CASES)
def test_no_interval_carries_more_than_a_link_can(name, allocation):
    for seed in range(12):
        workload = random_workload(seed, coflows=8, arrivals=seed % 4 >= 2)
        run = simulate(workload, name, allocation=allocation, options=OPTIONS)
        start, capacity = workload.release[workload.owner], workload.fabric.capacity
        for since in np.unique(start):
            for until in np.unique(run.flow_finish[run.flow_finish > since]):
                size = workload.size * ((start >= since) & (run.flow_finish <= until))
                carried = np.r_[np.bincount(workload.src, size, 4), np.bincount(workload.dst, size, 4)]
                assert (carried <= capacity * (until - since) * (1 + 1e-8)).all()
        assert metrics(workload, run.cct).max_slowdown >= run.min_slowdown * (1 - 1e-8)


@pytest.mark.parametrize("name", RATES)
def test_the_controllers_rates_fit_the_links_deliver_every_byte_and_are_the_simulators(name):
    for seed in range(12):
        workload = random_workload(seed, coflows=6, arrivals=seed % 4 >= 2)
        session, calls = rate_session(name, workload.fabric, options={"threshold": 1e9}), []

        class Recorder:
            def rates(self, ids, backlog, session=session, calls=calls):
                calls.append((backlog, backlog.flows(), session.rates(ids, backlog)))
                return calls[-1][2]

        run = simulate(workload, Scheduler("recorded", "", session=lambda *_: Recorder()))
        direct = simulate(workload, name, options={"threshold": 1e9})
        assert run.flow_finish == pytest.approx(direct.flow_finish, rel=1e-7)

        sent = 0.0
        for backlog, (_, src, dst, _), rate in calls:
            used = np.r_[np.bincount(src, rate, 4), np.bincount(dst, rate, 4)] / backlog.capacity
            assert used.max() <= 1 + 1e-9
            if name != "drf":  # Work conservation: every flow crosses a full link.
                assert np.maximum(used[src], used[4 + dst]).min() >= 1 - 1e-8
            events = np.r_[run.flow_finish, workload.release]
            sent += rate.sum() * (events[events > backlog.now + 1e-9].min() - backlog.now)
        assert sent == pytest.approx(workload.size.sum(), rel=1e-8)


@pytest.mark.parametrize(("name", "allocation"), [*CASES, ("cofair-refined", "fair")])
def test_units_change_nothing(name, allocation):
    for seed in range(0, 24, 2):
        workload = random_workload(seed, arrivals=seed % 4 == 0)
        size, rate = 1e6 / 3, 1.25e6 / 7
        scaled = replace(
            workload,
            fabric=workload.fabric.scaled(rate),
            size=workload.size * size,
            release=workload.release * (size / rate),
        )
        plain = simulate(workload, name, allocation=allocation, options={"threshold": 1.0, "budget": 20})
        other = simulate(scaled, name, allocation=allocation, options={"threshold": size, "budget": 20})
        assert other.cct * (rate / size) == pytest.approx(plain.cct, rel=1e-7), seed


def test_compiled_and_interpreted_give_the_same_bits(monkeypatch):
    workload = random_workload(3, coflows=12, ports=70, flows=30, arrivals=True)

    def finish_times():
        runs = [simulate(workload, name, allocation=rule, options=OPTIONS) for name, rule in CASES]
        runs.append(simulate(workload, allocation="fair", classes=2))
        return [run.flow_finish.tolist() for run in runs]

    monkeypatch.setattr(jit.Kernel, "sized", lambda kernel, work: kernel.interpreted)
    interpreted = finish_times()
    monkeypatch.setattr(jit.Kernel, "sized", lambda kernel, work: kernel._compile_and_call)
    assert finish_times() == interpreted


def test_a_small_job_loads_neither_numba_nor_scipy():
    code = (
        "import sys; from cofair.scheduler import order, simulate; from cofair.workloads import mapreduce\n"
        "order(mapreduce()); simulate(mapreduce(), allocation='fair')\n"
        "print(sorted({'numba', 'scipy'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize("allocation", ["greedy", "fair"])
@pytest.mark.parametrize(("u", "v"), [(1.0, 2.0), (5.0, 2.0)])
def test_the_papers_example(u, v, allocation):
    orange = [(0, 0, u), (1, 1, u), (2, 2, u)]
    blue = [(0, 0, v), (0, 1, v), (2, 2, v), (2, 1, v)]
    workload = unit_workload(orange, blue, ports=3)
    assert workload.isolation.tolist() == [u, 2 * v]
    # Coflow 1 goes first (Type I) if U < 2V. The later one ends at U + 2V either way, or could.
    run = simulate(workload, allocation=allocation)
    assert run.min_slowdown == pytest.approx((u + 2 * v) / max(u, 2 * v))
    if allocation == "fair":
        assert run.cct == pytest.approx([u, u + 2 * v] if u < 2 * v else [u + 2 * v, 2 * v])
    else:  # Greedy sends 0->0 and 2->2 together, and then two flows wait for egress 1.
        assert run.cct == pytest.approx([u, u + 3 * v] if u < 2 * v else [u + 2 * v, 3 * v])


def test_a_small_arrival_overtakes_a_large_coflow():
    workload = unit_workload([(0, 0, 4.8)], [(0, 1, 0.8)], release=(0, 1))
    run = simulate(workload, allocation="fair")
    assert run.cct == pytest.approx([5.6, 0.8])
    assert run.min_slowdown == pytest.approx(7 / 6)


def test_a_short_coflow_late_in_a_trace_is_no_violation():
    workload = unit_workload([(0, 0, 1.0)], [(0, 0, 1e-7)], release=(0, 1e6))
    run = simulate(workload)
    assert metrics(workload, run.cct, target=run.target).violations == 0


def test_bad_arguments_are_named():
    workload = unit_workload([(0, 0, 1)], [(0, 0, 1)])
    with pytest.raises(InfeasibleTargetError, match="smallest feasible target is 2 "):
        simulate(workload, slowdown="1.5")
    for arguments, message in [
        ({"scheduler": "nope"}, "choose from cofair, "),
        ({"allocation": "best"}, "'greedy' or 'fair'"),
        ({"phi": "bytes"}, "'plain' or 'volume'"),
        ({"classes": 0, "allocation": "fair"}, "at least 1"),
        ({"classes": 7}, "need the allocation 'fair'"),
        ({"scheduler": "coflex", "options": {"p0": 1.5}}, "p0 must be a number from 0 to 1"),
        ({"scheduler": "cofair-refined", "options": {"budget": "lots"}}, "budget must be a number"),
    ]:
        with pytest.raises(InputError, match=message):
            simulate(workload, **arguments)
