"""Rules as one atomic OpenFlow 1.3 bundle (ONF extension 230).

The framework's message classes take over ten times as long to encode a rule, and one arrival can change
hundreds. The tests check these bytes against the framework's own.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache, lru_cache
from ipaddress import IPv4Network
from socket import inet_aton
from struct import Struct

from ..schema.flow_table import Rule

_VERSION, _EXPERIMENTER, _FLOW_MOD = 4, 4, 14
_ONF, _BUNDLE_CONTROL, _BUNDLE_ADD = 0x4F4E4600, 2300, 2301
_OPEN, _COMMIT, _ATOMIC_AND_ORDERED = 0, 4, 3
_ADD, _DELETE, _APPLY_ACTIONS = 0, 3, 4
_ANY, _WHOLE_COOKIE = 2**32 - 1, 2**64 - 1
_OUTPUT, _SET_QUEUE, _SET_FIELD = 0, 21, 25  # each is packed with its length
_IPV4, _TCP = 0x0800, 6
_REMEMBERED = 4096  # pairs of hosts


def _oxm(field: int, length: int) -> int:
    return 0x8000 << 16 | field << 9 | length


_IN_PORT, _ETH_SRC, _ETH_TYPE, _IP_DSCP = _oxm(0, 4), _oxm(4, 6), _oxm(5, 2), _oxm(8, 1)
_IP_PROTO, _IPV4_SRC, _IPV4_DST, _TCP_DST = _oxm(10, 1), _oxm(11, 4), _oxm(12, 4), _oxm(14, 2)
_TCP_SRC, _IPV4_DST_MASKED = _oxm(13, 2), _oxm(12, 8) | 1 << 8

_BUNDLE = Struct("!BBHI II IHH")
_HEADER = Struct("!BBHI")
_FLOW_MOD_BODY = Struct("!QQ xB 4xH")  # the table and both timeouts are 0
_NO_FILTER = Struct("!III").pack(_ANY, _ANY, _ANY)  # no buffer, any port and any group
_FLAGS, _RESET_COUNTS = Struct("!H2x"), 4
_MATCH_ALL = Struct("!HH4x").pack(1, 4)
_MATCH_HOST = Struct("!HH IH I4s 6x")
_MATCH_SUBNET = Struct("!HH IH I4s4s 2x")
_MATCH_PAIR = Struct("!HH II IH IB I4s I4s")
_MATCH_PORT = Struct("!IH")
_INSTRUCTION = Struct("!HH4x")
_SET_DSCP = Struct("!HH IB 7x")
_SET_ETH_SRC = Struct("!HH I6s 2x")
_QUEUE_AND_OUTPUT = Struct("!HHI HHIH6x")


def bundle(xid: int, deleted: Iterable[int], added: Iterable[Rule], *, reset: bool = False) -> list[bytes]:
    """Delete by cookie, then add. An add replaces the rule with the same match, and keeps its counters
    unless they are `reset`.

    Every message has the same `xid`, so that an error in any of them finds its way back.
    """
    filter_and_flags = _NO_FILTER + _FLAGS.pack(_RESET_COUNTS * reset)

    def head(kind: int, control: int, inner: int) -> bytes:
        length = _BUNDLE.size + inner
        return _BUNDLE.pack(
            _VERSION, _EXPERIMENTER, length, xid, _ONF, kind, xid, control, _ATOMIC_AND_ORDERED
        )

    @cache
    def mod_head(tail: int) -> bytes:
        length = _HEADER.size + _FLOW_MOD_BODY.size + len(filter_and_flags) + tail
        return head(_BUNDLE_ADD, 0, length) + _HEADER.pack(_VERSION, _FLOW_MOD, length, xid)

    def mod(command: int, cookie: int, cookie_mask: int, priority: int, tail: bytes) -> bytes:
        body = _FLOW_MOD_BODY.pack(cookie, cookie_mask, command, priority)
        return b"".join((mod_head(len(tail)), body, filter_and_flags, tail))

    return [
        head(_BUNDLE_CONTROL, _OPEN, 0),
        *[mod(_DELETE, cookie, _WHOLE_COOKIE, 0, _MATCH_ALL) for cookie in deleted],
        *[mod(_ADD, r.cookie, 0, r.priority, match(r) + instruction(r)) for r in added],
        head(_BUNDLE_CONTROL, _COMMIT, 0),
    ]


def match(rule: Rule) -> bytes:
    """Each match starts with its type, OXM, and its length before padding."""
    if not rule.src_ip:
        return _match_route(rule.dst_ip)
    ports = _MATCH_PORT.pack(_TCP_SRC, rule.src_port) if rule.src_port else b""
    ports += _MATCH_PORT.pack(_TCP_DST, rule.tcp_port) if rule.tcp_port else b""
    length = _MATCH_PAIR.size + len(ports)
    return _match_pair(length, rule.in_port, rule.src_ip, rule.dst_ip) + ports + bytes(-length % 8)


def _match_route(route: str) -> bytes:
    if "/" not in route:
        return _MATCH_HOST.pack(1, 18, _ETH_TYPE, _IPV4, _IPV4_DST, inet_aton(route))
    subnet = IPv4Network(route)
    masked = _IPV4_DST_MASKED, subnet.network_address.packed, subnet.netmask.packed
    return _MATCH_SUBNET.pack(1, 22, _ETH_TYPE, _IPV4, *masked)


@lru_cache(_REMEMBERED)
def _match_pair(length: int, in_port: int, src_ip: str, dst_ip: str) -> bytes:
    protocol = _ETH_TYPE, _IPV4, _IP_PROTO, _TCP
    addresses = _IPV4_SRC, inet_aton(src_ip), _IPV4_DST, inet_aton(dst_ip)
    return _MATCH_PAIR.pack(1, length, _IN_PORT, in_port, *protocol, *addresses)


def instruction(rule: Rule) -> bytes:
    marks = b"" if rule.dscp is None else _SET_DSCP.pack(_SET_FIELD, 16, _IP_DSCP, rule.dscp)
    if rule.eth_src is not None:
        marks += _SET_ETH_SRC.pack(_SET_FIELD, 16, _ETH_SRC, rule.eth_src)
    actions = marks + _QUEUE_AND_OUTPUT.pack(_SET_QUEUE, 8, rule.queue, _OUTPUT, 16, rule.out_port, 0)
    return _INSTRUCTION.pack(_APPLY_ACTIONS, _INSTRUCTION.size + len(actions)) + actions
