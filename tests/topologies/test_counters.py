"""A count is the growth of the kernel's running totals, and is unknown if one of them was reset."""

import pytest

from cofair.topologies.counters import Tally

BEFORE = Tally({"in0": 171, "in1": 5}, {"pod": 40})


@pytest.mark.parametrize(
    ("lasting", "passing", "count"),
    [
        ({"in0": 171, "in1": 5}, {"pod": 40}, 0),
        ({"in0": 172, "in1": 15}, {"pod": 140}, 111),
        ({"in0": 171, "in1": 7}, {"another pod": 1}, 3),
        ({"in0": 0, "in1": 5}, {"pod": 40}, None),
        ({"in0": 0, "in1": 500}, {"pod": 40}, None),
        ({"in1": 500}, {"pod": 40}, None),
    ],
    ids=["still", "grown", "pods come and go", "reset", "reset behind another's growth", "taken away"],
)
def test_a_count(lasting, passing, count):
    assert Tally(lasting, passing).since(BEFORE) == count
