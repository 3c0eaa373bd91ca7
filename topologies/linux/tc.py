"""The language of `tc`: HTB classes and u32 filters as commands, and as read back from the kernel.

Older versions of `tc` have no JSON for classes and filters, so their text is read.
"""

from __future__ import annotations

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from .programs import batch, run

CLSACT_PARENT = "ffff:fff1"
_UNITS = {"bit": 1, "Kbit": 1e3, "Mbit": 1e6, "Gbit": 1e9, "b": 1, "Kb": 2**10, "Mb": 2**20, "Gb": 2**30}
_AMOUNT = re.compile(r"([\d.]+)([A-Za-z]+)")
_FILTER = re.compile(r"^filter .*?protocol (\S+) pref (\d+) (\S+) (.*(?:\n[ \t].*)*)", re.MULTILINE)
_CONDITION = re.compile(r"(?:match|hash mask) \S+ at \S+")
_TARGET = re.compile(r"(?:(?:flowid|link) (\w+:\w*)|Egress Redirect to device ([^)]+))")


class HtbClass(NamedTuple):
    """Rates are in bits per second and bursts in bytes. Only a leaf has `prio` and `quantum`."""

    parent: int  # 0 for the root
    rate: float
    burst: float
    ceil: float
    cburst: float
    prio: int | None = None
    quantum: int | None = None
    overhead: int = 0

    def command(self, dev: str, root: str, number: int, quantum: int) -> str:
        """`root` is the handle of the tree, such as `1:`."""
        return (
            f"class add {dev} parent {root}{self.parent:x} classid {root}{number:x} htb "
            f"rate {self.rate}bit burst {self.burst} ceil {self.ceil}bit cburst {self.cburst} "
            f"quantum {quantum} prio {self.prio or 0}"
        )


class Filter(NamedTuple):
    preference: int
    kind: str
    bucket: int
    conditions: tuple[str, ...]
    target: str  # a class, a hash table, or a device to redirect to
    actions: int = 0


@dataclass(frozen=True)
class HashTable:
    """u32 filters that choose one of `targets` by the bits `field` of the word `at` bytes into the IP header.

    The word must also hold `tag` in the bits `tag_mask`. A target is a class, or a device to redirect to.
    """

    preference: int
    at: int
    tag: int
    tag_mask: int
    field: int
    targets: Mapping[int, str]

    def _word(self, key: int) -> tuple[int, int]:
        lowest_bit = self.field & -self.field
        return self.tag | key * lowest_bit, self.tag_mask | self.field

    def commands(self, place: str) -> Iterator[str]:
        add = f"filter add {place} protocol ip pref {self.preference}"
        yield f"{add} handle 1: u32 divisor {1 << max(self.targets).bit_length()}"
        for key, target in self.targets.items():
            value, mask = self._word(key)
            then = f"flowid {target}" if ":" in target else f"action mirred egress redirect dev {target}"
            yield f"{add} u32 ht 1:{key:x}: match u32 {value:#x} {mask:#x} at {self.at} {then}"
        yield f"{add} u32 match u32 0 0 at 0 hashkey mask {self.field:#x} at {self.at} link 1:"

    def filters(self) -> set[Filter]:
        """What `commands` makes, as it is read back."""
        hashing = ("match 00000000/00000000 at 0", f"hash mask {self.field:08x} at {self.at}")
        filters = {Filter(self.preference, "ip u32", 0, hashing, "1:")}
        for key, target in self.targets.items():
            value, mask = self._word(key)
            match = (f"match {value:08x}/{mask:08x} at {self.at}",)
            filters.add(Filter(self.preference, "ip u32", key, match, target, int(":" not in target)))
        return filters


@dataclass(frozen=True)
class Words:
    """A u32 filter for packets in which each word, `at` bytes into the IP header, has `value` in `mask`."""

    preference: int
    words: tuple[tuple[int, int, int], ...]  # at, value, mask
    target: str

    def commands(self, place: str) -> Iterator[str]:
        matches = " ".join(f"match u32 {value:#x} {mask:#x} at {at}" for at, value, mask in self.words)
        yield f"filter add {place} protocol ip pref {self.preference} u32 {matches} flowid {self.target}"

    def filters(self) -> set[Filter]:
        matches = tuple(f"match {value:08x}/{mask:08x} at {at}" for at, value, mask in self.words)
        return {Filter(self.preference, "ip u32", 0, matches, self.target.replace(":0", ":"))}


def qdiscs() -> dict[str, list[dict[str, Any]]]:
    """By device, the qdiscs that somebody has added. The kernel's own have no handle."""
    found = defaultdict(list)
    for qdisc in json.loads(run(["tc", "-json", "qdisc", "show"])):
        if qdisc["handle"] != "0:":
            found[qdisc["dev"]].append(qdisc)
    return found


def default_class(htb: dict[str, Any]) -> int:
    return int(str(htb["options"]["default"]), 0)


def removals(of_a_device: Sequence[dict[str, Any]]) -> list[str]:
    """The commands that take these qdiscs away, with all that hangs on them."""
    return [
        f"qdisc del dev {qdisc['dev']} {'root' if qdisc.get('root') else qdisc['kind']}"
        for qdisc in of_a_device
        if qdisc.get("root") or qdisc["parent"] == CLSACT_PARENT
    ]


def trees(devices: Sequence[str]) -> list[tuple[dict[int, HtbClass], list[Filter]]]:
    """The classes and filters of each device. One process reads all, with loopback's qdisc in between."""
    show = ("class show dev {}", "filter show dev {}", "qdisc show dev lo")
    shown = batch("tc", [command.format(device) for device in devices for command in show], "-details")
    parts = re.split(r"^qdisc \S+ \S+ root.*", shown, flags=re.MULTILINE)[:-1]
    return [(dict(_classes(part)), list(_filters(part))) for part in parts]


def block_filters(block: int) -> list[Filter]:
    return list(_filters(run(["tc", "filter", "show", "block", str(block)])))


def _amount(text: str) -> float:
    number, unit = _AMOUNT.findall(text)[0]
    return float(number) * _UNITS[unit]


def _classes(shown: str) -> Iterator[tuple[int, HtbClass]]:
    for line in re.findall(r"^class (htb .*)", shown, re.MULTILINE):
        words = line.split()
        after = dict(zip(words, words[1:], strict=False))  # noqa: RUF007
        rate, burst, ceil, cburst = (_amount(after[name]) for name in ("rate", "burst", "ceil", "cburst"))
        prio, quantum = (int(after[name]) if name in after else None for name in ("prio", "quantum"))
        number, parent = (int(after.get(name, ":0").partition(":")[2], 16) for name in ("htb", "parent"))
        yield (
            number,
            HtbClass(parent, rate, burst, ceil, cburst, prio, quantum, int(after.get("overhead", 0))),
        )


def _filters(shown: str) -> Iterator[Filter]:
    for protocol, preference, kind, rest in _FILTER.findall(shown):
        bucket, target = re.search(r" bkt (\w+)", rest), _TARGET.search(rest)
        if bucket or kind != "u32":  # the other lines of u32 are headings
            yield Filter(
                int(preference),
                f"{protocol} {kind}",
                int(bucket[1], 16) if bucket else 0,
                tuple(_CONDITION.findall(rest)),
                target[1] or target[2] if target else "",
                rest.count("action order"),
            )
