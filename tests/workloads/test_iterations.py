"""Training jobs with real dependencies."""

import pytest

from cofair.scheduler import simulate
from cofair.scheduler.support.errors import InputError
from cofair.workloads import all_reduce, all_to_all, parameter_server


@pytest.mark.parametrize("generator", [all_reduce, all_to_all])
def test_a_job_repeats_its_coflow_with_computing_in_between(generator):
    once, jobs = generator(coflows=4, load=0.5), generator(coflows=4, load=0.5, iterations=3, compute=2)
    assert jobs.jobs.stages.tolist() == [3] * 4
    assert [one.flows for one in jobs.coflows()] == [one.flows for one in once.coflows() for _ in range(3)]
    assert jobs.job_isolation == pytest.approx((3 + 2 * 2) * once.isolation)
    assert jobs.release[::3] == pytest.approx(3 * once.release, rel=1e-5)  # for three times the bytes


def test_no_pull_starts_before_its_push_has_ended():
    jobs = parameter_server(coflows=9, iterations=2)
    assert jobs.ids[-4:] == ("j4/push0", "j4/pull0", "j4/push1", "j4/pull1")
    run = simulate(jobs, "fair")
    assert run.release[1::2] == pytest.approx((run.release + run.cct)[::2])
    pause = 0.3 * (jobs.isolation[::4] + jobs.isolation[1::4])
    assert run.release[2::4] == pytest.approx((run.release + run.cct)[1::4] + pause)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"compute": 1}, "needs iterations"),
        ({"iterations": 0}, "iterations must be a whole number"),
        ({"iterations": 100_000}, "too many coflows"),
        ({"iterations": 2, "compute": -1}, "ratio of computing to sending"),
    ],
)
def test_refuses(options, message):
    with pytest.raises(InputError, match=message):
        all_reduce(**options)
