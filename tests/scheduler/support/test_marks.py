import numpy as np
import pytest

from cofair.scheduler.support.marks import DSCP, MAC, MARKS


def test_the_marks_are_those_that_the_manual_gives():
    assert DSCP.word(3, 5).to_bytes(4, "big")[1] >> 2 == 8 * 3 + 5
    assert MAC.word(17, 55).to_bytes(4, "big").hex(":") == "02:cf:11:37"


@pytest.mark.parametrize("mark", MARKS.values(), ids=MARKS)
def test_a_queue_reads_the_classes_that_a_rule_wrote(mark):
    pairs = [(1, mark.most_classes), (mark.most_classes, 2), (0, 0)]
    others = 0xFFFFFFFF & ~(mark.tag_mask | mark.field(True) | mark.field(False))
    words = np.array([mark.word(*pair) | others for pair in pairs])
    assert list(zip(*mark.classes(words), strict=True)) == pairs


def test_a_hosts_own_address_is_no_mark():
    assert MAC.classes(0x00000105) == (0, 0)
