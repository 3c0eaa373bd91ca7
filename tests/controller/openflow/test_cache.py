"""How long an answer waits for the datapath's cache."""

import pytest

from cofair.controller.openflow.cache import CacheLag


@pytest.mark.parametrize(
    ("changes_ms", "left_ms"),
    [([0], 0), ([0, 5], 0), ([0, 2], 4), ([0, 2, 4], 2), ([0, 2, 7], 4), ([0, 2, 11], 0)],
)
def test_a_change_waits_only_for_a_pass_that_an_earlier_one_holds_back(changes_ms, left_ms):
    cache = CacheLag()
    for ms in changes_ms:
        cache.changed(ms / 1000)
    assert cache.left_s(ms / 1000, surely=False) == pytest.approx(left_ms / 1000)
    assert cache.left_s(ms / 1000, surely=True) == pytest.approx(0.006)


@pytest.mark.parametrize(
    ("changes_ms", "left_ms"),
    [([0], 6.5), ([0, 2], 6.5), ([0, 7], 4.5), ([0, 20], 1.5), ([0, 89], 1.5), ([0, 91], 6.5)],
)
def test_counts_wait_for_an_unseen_pass_only_if_there_can_have_been_one(changes_ms, left_ms):
    cache = CacheLag()
    for ms in changes_ms:
        cache.changed(ms / 1000)
    assert cache.until_counted_s(ms / 1000) == pytest.approx(left_ms / 1000)
