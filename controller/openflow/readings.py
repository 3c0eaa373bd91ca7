"""The switch's account of its rules, straight from the bytes of its reply.

The framework's classes take far longer to parse a match and its actions, and every rule is read often.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import chain
from struct import Struct
from typing import NamedTuple

from ..schema.flow_table import COOKIE_MASK, COOKIE_TAG, Rule
from . import wire

_REPLY_HEADER = 16
_FLOW_STATS = Struct("!H10xHHH6xQQQ")
_TYPE_AND_LENGTH = Struct("!HH")
_OUTPUT = 0


class Reading(NamedTuple):
    cookie: int
    packet_count: int
    byte_count: int
    priority: int
    expires: bool
    content: bytes  # the match and the instructions, as the switch encodes them

    @property
    def is_ours(self) -> bool:
        return self.cookie & COOKIE_MASK == COOKIE_TAG

    def fields(self) -> set[bytes]:
        """The match, as OXM fields."""
        return _fields(self.content)

    def has_place_of(self, rule: Rule) -> bool:
        """Whether adding `rule` would replace this one."""
        ours = wire.match(rule)
        is_same = self.content.startswith(ours) or _fields(self.content) == _fields(ours)
        return self.priority == rule.priority and is_same

    def shows(self, rule: Rule) -> bool:
        """Whether this is `rule`, in all that decides what happens to a packet."""
        if self.expires or not self.has_place_of(rule):
            return False
        theirs, ours = self.content[_padded(self.content) :], wire.instruction(rule)
        return theirs == ours or (theirs[:4] == ours[:4] and _actions(theirs) == _actions(ours))


def parse(replies: Iterable[bytes]) -> Iterator[Reading]:
    """The rules in OpenFlow 1.3 replies of flow statistics."""
    return chain.from_iterable(map(_parse, replies))


def _parse(reply: bytes) -> Iterator[Reading]:
    offset = _REPLY_HEADER
    while offset < len(reply):
        length, priority, idle, hard, cookie, packets, size = _FLOW_STATS.unpack_from(reply, offset)
        if length < _FLOW_STATS.size + 8:
            raise ValueError(f"flow statistics of length {length}")
        content = reply[offset + _FLOW_STATS.size : offset + length]
        yield Reading(cookie, packets, size, priority, bool(idle or hard), content)
        offset += length


def _padded(match: bytes) -> int:
    return -(-int.from_bytes(match[2:4], "big") // 8) * 8


def _fields(match: bytes) -> set[bytes]:
    """A switch may list them in any order."""
    fields, offset, end = set(), 4, min(int.from_bytes(match[2:4], "big"), len(match))
    while offset + 4 <= end:
        length = 4 + match[offset + 3]
        fields.add(match[offset : offset + length])
        offset += length
    return fields


def _actions(instructions: bytes) -> list[bytes]:
    """Without an output's `max_len`, which means nothing on a real port and which a switch may change."""
    actions, offset = [], 8
    while offset + 4 <= len(instructions):
        kind, length = _TYPE_AND_LENGTH.unpack_from(instructions, offset)
        actions.append(instructions[offset : offset + (8 if kind == _OUTPUT else length)])
        offset += max(length, 8)
    return actions
