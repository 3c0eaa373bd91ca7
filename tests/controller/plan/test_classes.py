import itertools

from hypothesis import given, settings
from hypothesis import strategies as st

from cofair.controller.plan.classes import fit_classes, leave_gaps


def fit(queue, old, classes=7):
    fitted = fit_classes(queue, old, classes)
    return [fitted.get(coflow, classes) for coflow in queue]


def test_a_fresh_batch_counts_from_one_and_shares_only_the_last_class():
    assert fit("abc", {}) == [1, 2, 3]
    assert fit("abcde", {}, 3) == [1, 2, 3, 3, 3]


def test_a_departure_moves_nobody_while_there_is_room():
    assert fit("bc", {"a": 1, "b": 2, "c": 3}) == [2, 3]


def test_a_departure_promotes_just_enough_to_get_one_out_of_the_last_class():
    assert fit("acde", {"a": 1, "b": 2, "c": 3, "d": 4}, 4) == [1, 2, 3, 4]
    assert fit("abde", {"a": 1, "b": 2, "c": 3, "d": 4}, 4) == [1, 2, 3, 4]


def test_a_newcomer_takes_a_gap_or_demotes():
    assert fit("axc", {"a": 1, "c": 3}) == [1, 2, 3]
    assert fit("xab", {"a": 1, "b": 5}) == [1, 2, 5]


def test_a_swap_demotes_and_does_not_promote():
    assert fit("ba", {"a": 1, "b": 2}) == [2, 3]


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.integers(1, 6), st.lists(st.none() | st.integers(1, 6), max_size=8))
def test_no_valid_assignment_promotes_less(classes, before):
    old = {n: min(rank, classes) for n, rank in enumerate(before) if rank}
    queue = range(len(before))
    ours = fit(queue, old, classes)
    if len(queue) > classes:
        assert ours == [min(n + 1, classes) for n in queue]
        return
    valid = list(itertools.combinations(range(1, classes + 1), len(queue)))
    assert tuple(ours) in valid
    for other in valid:
        assert all(min(ours[n], rank) >= min(other[n], rank) for n, rank in old.items())


def test_with_gaps_arrivals_ahead_behind_and_between_move_nobody():
    old = {}
    for queue in ["m", "am", "amz", "abmz", "abmnz"]:
        new = leave_gaps(fit_classes(queue, old, 55), old, 55)
        assert old.items() <= new.items()
        old = new
    assert list(old.values()) == [11, 13, 15, 16, 17]


def test_twenty_five_arrivals_that_each_go_last_promote_nobody():
    old = {}
    for count in range(1, 26):
        new = leave_gaps(fit_classes(range(count), old, 55), old, 55)
        assert old.items() <= new.items()
        old = new


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.lists(st.none() | st.integers(1, 20), max_size=20))
def test_gaps_keep_the_order_and_move_only_those_that_had_to(before):
    old = {n: rank for n, rank in enumerate(before) if rank}
    dense = fit_classes(range(len(before)), old, 20)
    spread = leave_gaps(dense, old, 20)
    assert all(low < high for low, high in itertools.pairwise([0, *spread.values(), 21]))
    for coflow, rank in dense.items():
        assert spread[coflow] == rank if rank <= old.get(coflow, 0) else spread[coflow] >= rank
