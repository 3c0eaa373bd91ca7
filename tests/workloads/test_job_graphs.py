import numpy as np
import pytest

from cofair.experiments.simulation import fingerprint
from cofair.scheduler import InputError
from cofair.workloads import jobs, offered_load


def test_a_seed_gives_the_same_jobs_in_every_release():
    assert fingerprint(jobs(seed=1, load=0.8))[:16] == "e47711dd239ed9f2"
    assert fingerprint(jobs(seed=2, load=0.8)) != fingerprint(jobs(seed=1, load=0.8))


@pytest.mark.parametrize(
    ("shape", "most_parents", "most_children", "has_one_start", "has_one_end"),
    [("chain", 1, 1, True, True), ("tree", 3, 1, False, True), ("graph", 2, 3, True, False)],
)
def test_each_shape_has_its_form(shape, most_parents, most_children, has_one_start, has_one_end):
    graph = jobs(jobs=100, stages=4, min_stages=4, shape=shape).jobs
    parents, children = (list(map(len, edges)) for edges in (graph.after, graph.children))
    assert graph.stages.tolist() == [4] * 100
    assert (max(parents), max(children)) == (most_parents, most_children)
    assert (parents.count(0) == 100, children.count(0) == 100) == (has_one_start, has_one_end)


def test_sizes_delays_and_load_have_the_means_that_were_asked_for():
    workload = jobs(jobs=2000, load=0.8, compute=0.5, mean_size=1e6)
    assert workload.size.mean() == pytest.approx(1e6, rel=0.05)
    assert np.mean(workload.jobs.compute / workload.isolation) == pytest.approx(0.5, rel=0.05)
    assert offered_load(workload) == pytest.approx(0.8, rel=0.05)
    assert set(workload.jobs.stages.tolist()) == {1, 2, 3, 4, 5, 6}
    assert jobs(jobs=2000, compute=0.5, mean_size=1e6).size.tolist() == workload.size.tolist()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"shape": "star"}, "the shape must be"),
        ({"stages": 2, "min_stages": 3}, "min_stages must be a whole number from 1 to 2"),
        ({"jobs": 10**6}, "jobs must be"),
        ({"compute": -1}, "ratio of computing to sending"),
        ({"spread": 0.5}, "spread"),
    ],
)
def test_wrong_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        jobs(**arguments)
