"""Other people's rules that take the packets of flows, so that ours for them do nothing."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from socket import inet_aton
from typing import NamedTuple

import numpy as np

from ...scheduler.support.arrays import Ints, Mask
from ..schema.fabric_file import Layout
from ..schema.flow_table import FLOW_PRIORITY, LEAST_FLOW_PRIORITY, Rule
from .readings import Reading

MOST_NAMED = 10

# OpenFlow's numbers for the fields that a flow's rule matches, and the row of each in `_columns`.
_BASIC = 0x8000
_IN_PORT, _ETH_TYPE, _IP_PROTO, _IPV4_SRC, _IPV4_DST, _TCP_SRC, _TCP_DST = _FIELDS = 0, 5, 10, 11, 12, 13, 14
_ROW = {field: row for row, field in enumerate(_FIELDS, 1)}
_TCP_OVER_IPV4 = {_ETH_TYPE: 0x0800, _IP_PROTO: 6}


class Foreign(NamedTuple):
    """A rule that could take TCP packets from one of ours. At equal priority, OpenFlow leaves that open."""

    cookie: int
    priority: int
    match: frozenset[bytes]
    tests: tuple[tuple[int, int, int], ...]  # field, value and mask; `match` may hold other fields too

    @classmethod
    def of(cls, reading: Reading) -> Foreign | None:
        if reading.priority < LEAST_FLOW_PRIORITY:
            return None
        match, tests = frozenset(reading.fields()), []
        for oxm in match:
            field, is_masked = divmod(oxm[2], 2)
            if int.from_bytes(oxm[:2], "big") == _BASIC and field in _FIELDS:
                end = 4 + (oxm[3] >> is_masked)
                value = int.from_bytes(oxm[4:end], "big")
                if _TCP_OVER_IPV4.get(field, value) != value:
                    return None
                tests.append((field, value, int.from_bytes(oxm[end:], "big") if is_masked else -1))
        return cls(reading.cookie, reading.priority, match, tuple(sorted(tests)))

    def reach(self, columns: Ints, ignoring: Collection[int] = ()) -> tuple[Mask, Mask]:
        """Of which rules it may take some packets, and of which it takes all."""
        some = columns[0] <= self.priority
        whole = np.full(len(some), len(self.tests) == len(self.match))
        for field, value, mask in self.tests:
            if field not in ignoring:
                ours = columns[_ROW[field]]
                is_open = (ours == 0) & (field in (_TCP_SRC, _TCP_DST))
                some &= is_open | (ours & mask == value & mask)
                whole &= ~is_open
        return some, some & whole

    def hides(self, rule: Rule) -> bool:
        return bool(self.reach(_columns([rule]))[1][0])

    def __str__(self) -> str:
        return f"a rule in table 0 with priority {self.priority} and cookie {self.cookie:#x}"


def _columns(rules: Sequence[Rule]) -> Ints:
    def number(address: str) -> int:
        return int.from_bytes(inet_aton(address), "big")

    protocol = _TCP_OVER_IPV4.values()
    rows = [
        (r.priority, r.in_port, *protocol, number(r.src_ip), number(r.dst_ip), r.src_port, r.tcp_port)
        for r in rules
    ]
    return np.array(rows, np.int64).reshape(-1, 1 + len(_FIELDS)).T


class ForeignRules:
    """Those on one switch. Rules below ours for flows are the user's own business."""

    def __init__(self, layout: Layout) -> None:
        self.above: dict[Foreign, int] = {}  # with the packets that each has counted
        self.hiding: list[Foreign] = []  # those that take all the packets of some flow
        self.problems: list[str] = []
        self._counted: dict[Foreign, int] = {}  # `above`, at the last review
        self._ends = _columns(
            [
                Rule(0, FLOW_PRIORITY, port.receiver.ip, 0, in_port=port.sender.ofport, src_ip=port.sender.ip)
                for port in layout.ports
            ]
        )

    def see(self, readings: Iterable[Reading], part: int = 0, parts: int = 1) -> None:
        """These are now the foreign rules whose cookie is `part` modulo `parts`."""
        self.above = {rule: count for rule, count in self.above.items() if rule.cookie % parts != part}
        self.above.update((rule, one.packet_count) for one in readings if (rule := Foreign.of(one)))

    def review(self, rules: Sequence[Rule], silent: Collection[int]) -> None:
        """`rules` are those of the flows, and `silent` the cookies of running flows that have sent nothing.

        A rule that also matches what ours leave open, such as a source port, is named only on evidence.
        """
        columns, is_silent = _columns(rules), np.array([rule.cookie in silent for rule in rules], bool)
        hiding, problems = [], []
        for rule, count in self.above.items():
            some, whole = rule.reach(columns)
            if whole.any() or self._takes_a_pair(rule):
                hiding.append(rule)
                problems.append(f"{rule} takes the packets of flows, so they are not scheduled")
            elif count > self._counted.get(rule, count) and (some & is_silent).any():
                problems.append(f"{rule} may be taking the packets of a flow that has counted none")
        remedy = f"give it a priority below {LEAST_FLOW_PRIORITY}, or a narrower match"
        self.problems = [f"{problem}: {remedy}" for problem in dict.fromkeys(problems)][:MOST_NAMED]
        self.hiding, self._counted = hiding[:MOST_NAMED], dict(self.above)

    def _takes_a_pair(self, rule: Foreign) -> bool:
        """Whether it would take every flow from some sender to some receiver, should one be registered."""
        sides = (_IPV4_DST,), (_IN_PORT, _IPV4_SRC)
        return all(rule.reach(self._ends, other)[1].any() for other in sides)
