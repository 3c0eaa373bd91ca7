"""A rule that the framework cannot parse does not cost the reply that holds it."""

import pytest
from fake_switch import Entry
from os_ken.ofproto import ofproto_v1_3_parser as parser

from cofair.controller.openflow.lenient import LenientFlowStats


def test_a_rule_with_an_unknown_action_is_skipped():
    known = Entry(7, [parser.OFPActionSetQueue(1)]).statistics(5, frozenset())
    unknown = known[:-8] + b"\x00\x63" + known[-6:]
    with pytest.raises(AssertionError):
        parser.OFPFlowStats.parser(unknown, 0)
    skipped = LenientFlowStats.parser(unknown + known, 0)
    assert LenientFlowStats.parser(unknown + known, skipped.length).cookie == 7
