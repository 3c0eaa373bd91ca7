"""Rules as one atomic OpenFlow 1.3 bundle (ONF extension 230).

The framework's message classes take over ten times as long to encode a rule, and one arrival can change
hundreds. The tests check these bytes against the framework's own.
"""

from __future__ import annotations

from collections.abc import Iterable
from ipaddress import IPv4Network
from socket import inet_aton
from struct import Struct

from ..schema.flow_table import Rule

_VERSION, _EXPERIMENTER, _FLOW_MOD = 4, 4, 14
_ONF, _BUNDLE_CONTROL, _BUNDLE_ADD = 0x4F4E4600, 2300, 2301
_OPEN, _COMMIT, _ATOMIC_AND_ORDERED = 0, 4, 3
_ADD, _DELETE, _APPLY_ACTIONS = 0, 3, 4
_ANY, _WHOLE_COOKIE = 2**32 - 1, 2**64 - 1
_IPV4, _TCP = 0x0800, 6


def _oxm(field: int, length: int) -> int:
    return 0x8000 << 16 | field << 9 | length


_IN_PORT, _ETH_SRC, _ETH_TYPE, _IP_DSCP = _oxm(0, 4), _oxm(4, 6), _oxm(5, 2), _oxm(8, 1)
_IP_PROTO, _IPV4_SRC, _IPV4_DST, _TCP_DST = _oxm(10, 1), _oxm(11, 4), _oxm(12, 4), _oxm(14, 2)
_TCP_SRC, _IPV4_DST_MASKED = _oxm(13, 2), _oxm(12, 8) | 1 << 8

_BUNDLE = Struct("!BBHI II IHH")
_FLOW_MOD_HEAD = Struct("!BBHI QQ BB HHH III H2x")
_MATCH_ALL = Struct("!HH4x").pack(1, 4)
_MATCH_HOST = Struct("!HH IH I4s 6x")
_MATCH_SUBNET = Struct("!HH IH I4s4s 2x")
_MATCH_PAIR = Struct("!HH II IH IB I4s I4s")
_MATCH_PORT = Struct("!IH")
_INSTRUCTION = Struct("!HH4x")
_SET_DSCP = Struct("!HH IB 7x")
_SET_ETH_SRC = Struct("!HH I6s 2x")
_QUEUE_AND_OUTPUT = Struct("!HHI HHIH6x")


def bundle(xid: int, deleted: Iterable[int], added: Iterable[Rule]) -> list[bytes]:
    """Delete by cookie, then add. An add replaces the rule with the same match, and keeps its counters.

    Every message has the same `xid`, so that an error in any of them finds its way back.
    """

    def message(kind: int, control: int, inner: bytes = b"") -> bytes:
        length = _BUNDLE.size + len(inner)
        head = _BUNDLE.pack(
            _VERSION, _EXPERIMENTER, length, xid, _ONF, kind, xid, control, _ATOMIC_AND_ORDERED
        )
        return head + inner

    mods = [_flow_mod(xid, _DELETE, cookie, _WHOLE_COOKIE, 0, _MATCH_ALL) for cookie in deleted]
    mods += [_flow_mod(xid, _ADD, r.cookie, 0, r.priority, match(r) + instruction(r)) for r in added]
    adds = [message(_BUNDLE_ADD, 0, mod) for mod in mods]
    return [message(_BUNDLE_CONTROL, _OPEN), *adds, message(_BUNDLE_CONTROL, _COMMIT)]


def _flow_mod(xid: int, command: int, cookie: int, cookie_mask: int, priority: int, tail: bytes) -> bytes:
    header = _VERSION, _FLOW_MOD, _FLOW_MOD_HEAD.size + len(tail), xid
    table = timeout = flags = 0
    body = cookie, cookie_mask, table, command, timeout, timeout, priority, _ANY, _ANY, _ANY, flags
    return _FLOW_MOD_HEAD.pack(*header, *body) + tail


def match(rule: Rule) -> bytes:
    """Each match starts with its type, OXM, and its length before padding."""
    if "/" in rule.dst_ip:
        subnet = IPv4Network(rule.dst_ip)
        masked = _IPV4_DST_MASKED, subnet.network_address.packed, subnet.netmask.packed
        return _MATCH_SUBNET.pack(1, 22, _ETH_TYPE, _IPV4, *masked)
    destination = _IPV4_DST, inet_aton(rule.dst_ip)
    if not rule.src_ip:
        return _MATCH_HOST.pack(1, 18, _ETH_TYPE, _IPV4, *destination)
    protocol = _ETH_TYPE, _IPV4, _IP_PROTO, _TCP
    source = _IPV4_SRC, inet_aton(rule.src_ip)
    ports = _MATCH_PORT.pack(_TCP_SRC, rule.src_port) if rule.src_port else b""
    ports += _MATCH_PORT.pack(_TCP_DST, rule.tcp_port) if rule.tcp_port else b""
    length = _MATCH_PAIR.size + len(ports)
    pair = _MATCH_PAIR.pack(1, length, _IN_PORT, rule.in_port, *protocol, *source, *destination)
    return pair + ports + bytes(-length % 8)


def instruction(rule: Rule) -> bytes:
    set_field, set_queue, output = (25, 16), (21, 8), (0, 16)  # each action's type and length
    actions = b""
    if rule.dscp is not None:
        actions += _SET_DSCP.pack(*set_field, _IP_DSCP, rule.dscp)
    if rule.eth_src is not None:
        actions += _SET_ETH_SRC.pack(*set_field, _ETH_SRC, rule.eth_src)
    actions += _QUEUE_AND_OUTPUT.pack(*set_queue, rule.queue, *output, rule.out_port, 0)
    return _INSTRUCTION.pack(_APPLY_ACTIONS, _INSTRUCTION.size + len(actions)) + actions
