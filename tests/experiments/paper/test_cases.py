import numpy as np
from scipy import stats

from cofair.experiments.paper.cases import Case


def test_the_authors_wide_coflows_repeat_ports_but_no_pair():
    batch = Case(12, 2000, q=0.2).workload("authors", 0)
    widths = np.diff(batch.offsets)
    assert set(widths) == {1, *range(8, 13)}
    assert stats.binomtest(int((widths > 1).sum()), 2000, 0.2).pvalue > 0.001
    assert all(len({flow[:2] for flow in coflow.flows}) == len(coflow.flows) for coflow in batch.coflows())
    assert batch.isolation.max() > batch.size.max() and (batch.src == batch.dst).any()
    wide = (widths > 1)[batch.owner]
    for sizes, mean in ((batch.size[wide], 8), (batch.size[~wide], 10)):
        assert stats.kstest(sizes, stats.foldnorm(mean / 3, scale=3).cdf).pvalue > 0.001


def test_the_authors_batches_have_a_coflow_of_each_kind():
    for q, wide in ((0, [False, True, False]), (1, [False, True, True])):
        assert list(np.diff(Case(12, 3, q=q).workload("authors", 0).offsets) > 1) == wide


def test_no_host_sends_to_itself_in_the_authors_shuffles():
    batch = Case(10, 2000, reducers=1).workload("authors", 0)
    assert len(batch) == 2000 and (batch.src != batch.dst).all()
    assert set(np.diff(batch.offsets)) == set(range(1, 10))
    assert stats.kstest(batch.size, stats.expon(0, 10).cdf).pvalue > 0.001
