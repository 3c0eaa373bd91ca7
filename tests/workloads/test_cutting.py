import numpy as np
import pytest
from workload_samples import content, read

from cofair.scheduler import Coflow, Fabric
from cofair.scheduler.support.errors import InputError
from cofair.workloads import cut, mapreduce, offered_load

TRACE = read(
    "coflow,src,dst,size,release\n"
    "late,0,1,50,30\n"
    "wide,3,0,1,10\nwide,0,1,2,10\nwide,1,2,4,10\nwide,2,3,8,10\n"
    "big,1,1,900,20\n"
    "tiny,2,0,1,12\n"
)


@pytest.mark.parametrize(
    ("options", "releases", "said"),
    [
        ({"window": (12, 30)}, {"big": 8, "tiny": 0}, "left out 2 of 4 coflows, with 65B of 966B"),
        ({"first": 2}, {"wide": 0, "tiny": 2}, "after the first 2"),
        ({"min_size": 50}, {"late": 10, "big": 0}, "smaller than 50B"),
        ({"max_size": 50, "max_width": 1}, {"late": 18, "tiny": 0}, "wider than 1 flow"),
        ({"max_flows": 6}, {"wide": 0, "big": 10, "tiny": 2}, "past a total of 6 flows"),
        ({"min_size": 2, "first": 2, "batch": True}, {"wide": 0, "big": 0}, "at time 0"),
    ],
)
def test_keeps_the_right_coflows_and_says_what_went(options, releases, said):
    changes = []
    part = cut(TRACE, **options, warn=changes.append)
    assert list(zip(part.ids, part.release, strict=True)) == list(releases.items())
    assert all(coflow.flows == TRACE.coflow(TRACE.ids.index(coflow.id)).flows for coflow in part.coflows())
    assert said in "\n".join(changes)


def test_cuts_that_cut_nothing_change_nothing():
    changes = []
    assert content(cut(TRACE, first=9, ports=9, merge=True, warn=changes.append)) == content(TRACE)
    assert not changes


def test_fold_and_merge():
    part = cut(TRACE, ports=2, merge=True)
    assert part.fabric == Fabric.uniform(2)
    assert part.coflow(1) == Coflow("wide", ((1, 0, 5), (0, 1, 10)), 10)


def test_merging_keeps_every_volume_and_isolation_time():
    folded = cut(mapreduce(ports=30), ports=4)
    merged = cut(folded, merge=True)
    assert len(merged.size) < len(folded.size)
    np.testing.assert_allclose(merged.volume, folded.volume)
    np.testing.assert_allclose(merged.isolation, folded.isolation)


def test_load_scales_the_gaps():
    part = cut(TRACE.with_rate(1), load=0.5)
    assert offered_load(part) == pytest.approx(0.5)
    assert part.release[0] == pytest.approx(3 * (966 / 4) / (0.5 * 4))
    np.testing.assert_allclose(part.release / part.release[0], [1, 0, 0.5, 0.1])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"window": (40, 50)}, "nothing is left.*releases run from 10 s to 30 s"),
        ({"window": (5, 5)}, "must end after it starts"),
        ({"ports": 0}, "at least 1"),
        ({"first": 1, "load": 0.5}, "released together"),
        ({"batch": True, "load": 0.5}, "a batch has no load"),
    ],
)
def test_refuses(options, cause):
    with pytest.raises(InputError, match=cause):
        cut(TRACE, **options)
