import pytest
from fake_switch import make_layout
from os_ken.ofproto import ofproto_v1_3 as ofproto
from os_ken.ofproto import ofproto_v1_3_parser as parser
from os_ken.ofproto.ofproto_protocol import ProtocolDesc

from cofair.controller.openflow import wire
from cofair.controller.schema import flow_table as rules

DATAPATH = ProtocolDesc(ofproto.OFP_VERSION)
ANY = {"out_port": ofproto.OFPP_ANY, "out_group": ofproto.OFPG_ANY}
FLAGS = ofproto.ONF_BF_ATOMIC | ofproto.ONF_BF_ORDERED


def add(rule, match, *actions):
    instruction = parser.OFPInstructionActions(ofproto.OFPIT_APPLY_ACTIONS, list(actions))
    return parser.OFPFlowMod(
        DATAPATH,
        rule.cookie,
        priority=rule.priority,
        match=parser.OFPMatch(eth_type=0x0800, **match),
        instructions=[instruction],
        **ANY,
    )


@pytest.mark.parametrize(
    ("marking", "mark", "cleared"),
    [("dscp", {"ip_dscp": 8 * 3 + 5}, [{"ip_dscp": 0}]), ("mac", {"eth_src": "02:cf:03:05:27:11"}, [])],
)
def test_a_bundle_has_the_bytes_that_os_ken_would_write(marking, mark, cleared):
    layout = make_layout(marking=marking)
    flow = rules.flow_rule(layout, rules.flow_cookie(9, 10001), 1, 2, 10001, 3, 5)
    forward = rules.forwarding_rules(layout)[0]
    mods = [
        parser.OFPFlowMod(DATAPATH, 77, 2**64 - 1, command=ofproto.OFPFC_DELETE, priority=0, **ANY),
        add(
            flow,
            {"in_port": 2, "ip_proto": 6, "ipv4_src": "10.0.0.2", "ipv4_dst": "10.1.0.3", "tcp_dst": 10001},
            parser.OFPActionSetField(**mark),
            parser.OFPActionSetQueue(5),
            parser.OFPActionOutput(103, 0),
        ),
        add(
            forward,
            {"ipv4_dst": "10.0.0.1"},
            *(parser.OFPActionSetField(**field) for field in cleared),
            parser.OFPActionSetQueue(0),
            parser.OFPActionOutput(1, 0),
        ),
    ]
    messages = [
        parser.ONFBundleCtrlMsg(DATAPATH, 42, ofproto.ONF_BCT_OPEN_REQUEST, FLAGS, []),
        *(parser.ONFBundleAddMsg(DATAPATH, 42, FLAGS, mod, []) for mod in mods),
        parser.ONFBundleCtrlMsg(DATAPATH, 42, ofproto.ONF_BCT_COMMIT_REQUEST, FLAGS, []),
    ]
    for message in messages:
        message.set_xid(42)
        message.serialize()
    assert wire.bundle(42, [77], [flow, forward]) == [bytes(message.buf) for message in messages]
