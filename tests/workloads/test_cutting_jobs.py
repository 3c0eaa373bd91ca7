"""Cuts keep jobs whole."""

import pytest
from workload_samples import read

from cofair.scheduler.support.errors import InputError
from cofair.workloads import cut, offered_load, with_deadlines

JOBS = read("""\
job,stage,src,dst,size,release,after,compute
late,a,0,1,40,8,,0
wide,a,0,1,30,2,,0
wide,a,2,3,30,2,,0
wide,b,1,0,20,2,a,0
long,a,0,1,20,4,,1
long,b,1,2,1,4,a,2
long,c,2,3,90,4,b,4
""").with_rate(10)


@pytest.mark.parametrize(
    ("options", "jobs", "message"),
    [
        ({"first": 2}, ("wide", "long"), "left out 1 of 3 jobs, with 40B of 231B: after the first 2"),
        ({"first": 4}, ("late", "wide", "long"), "kept all 6 coflows, since they are only 3 jobs"),
        ({"max_flows": 5}, ("wide",), "left out 2 of 3 jobs"),
        ({"max_size": 60}, ("late", "wide"), "larger than 60B in one stage"),
        ({"max_width": 1}, ("late", "long"), "wider than 1 flow in one stage"),
        ({"window": (3, 8)}, ("long",), "left out 2 of 3 jobs"),
    ],
)
def test_a_job_stays_or_goes_with_all_its_stages(options, jobs, message):
    said = []
    part = cut(JOBS, warn=said.append, **options)
    assert part.ids == tuple(one.id for one in JOBS.coflows() if one.job in jobs)
    assert message in said[0]


def test_a_small_stage_goes_alone_and_its_computing_stays():
    last = cut(JOBS, min_size=2, ports=2, merge=True).coflow(4)
    assert (last.id, last.after, last.compute) == ("long/c", ("long/a",), 6)


def test_load_and_batch_move_only_the_arrivals():
    assert offered_load(JOBS) == pytest.approx(231 / 3 / 3 / 40)
    half = cut(JOBS, load=offered_load(JOBS) / 2)
    assert half.release.tolist() == [12, 0, 0, 4, 4, 4]
    for part in (half, cut(JOBS, batch=True), with_deadlines(JOBS, 2)):
        assert (part.jobs.after, part.jobs.compute.tolist()) == (JOBS.jobs.after, [0, 0, 0, 1, 2, 4])
    with pytest.raises(InputError, match="no job arrives after another"):
        cut(JOBS, first=1, load=0.5)
