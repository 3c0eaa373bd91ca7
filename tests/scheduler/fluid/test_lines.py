"""Coflows that wait behind others between the same ports are left out of events, with the same results."""

from dataclasses import replace

import numpy as np
import pytest
import reference
from small_workloads import random_workload

from cofair.scheduler import Coflow, Fabric, Workload, simulate
from cofair.scheduler.fluid import engine, lines

pytestmark = pytest.mark.parametrize("allocation", ["greedy", "fair"])


@pytest.fixture
def awake(monkeypatch):
    """Lines are used however small the plan. Gives the number of coflows that were awake in each round."""
    monkeypatch.setattr(engine, "CROWD", 0)
    monkeypatch.setattr(engine, "MANY_ENDS", 0)
    monkeypatch.setattr(lines, "FEWEST_AWAKE", 1)
    counts, wake = [], lines.Lines.awake

    def counted(self):
        ranks, guards = wake(self)
        counts.append(len(ranks))
        return ranks, guards

    monkeypatch.setattr(lines.Lines, "awake", counted)
    return counts


@pytest.mark.parametrize("arrivals", [False, True])
def test_ends_and_progress_are_those_of_the_plain_reference(awake, allocation, arrivals):
    for seed in range(8):
        workload = random_workload(seed, coflows=40, ports=3, flows=4, arrivals=arrivals)
        workload = replace(workload, release=workload.release // 20 * 7)  # bursts that outrun the links
        fast = simulate(workload, "sebf", allocation=allocation)
        jobs = reference.simulate(workload, "sebf", allocation=allocation)
        finish = [stream.finish for job in jobs for stream in job.streams]
        assert fast.flow_finish == pytest.approx(finish, rel=1e-7), seed
        assert fast.static_progress == pytest.approx([job.progress for job in jobs], abs=1e-7), seed
    assert awake.count(0) >= 4  # plans that were followed in rounds to their end


def test_a_coflow_that_has_sent_all_it_can_is_left_out_again(awake, allocation):
    # Each sends its small flow early, and then waits for the large flows ahead of it.
    coflows = [Coflow(str(j), [(0, 0, 1.0), (1, 1, 1e-3)]) for j in range(100)]
    workload = Workload.from_coflows(coflows, Fabric.uniform(2, 1.0))
    assert simulate(workload, "fifo", allocation=allocation).cct == pytest.approx(np.arange(1, 101))
    assert len(awake) > 50 and max(awake) <= 4
