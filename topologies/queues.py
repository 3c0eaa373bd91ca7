"""The strict-priority queues of all 2M links: the `tc` commands that build them, and the check of them.

Each link is an HTB tree in which class N is `1:N+1`, as Open vSwitch numbers it. HTB has only eight
priorities, but it serves a leaf that borrows from a deeper parent before one that borrows from a shallower
one. So the leaves hang, eight at a time, on a chain of parents that all run at the link's rate:

    1:fffe (classes 48-55) -> 1:fffd (40-47) -> ... -> 1:fff8 (0-7)

The userspace datapath ignores `set_queue`, so filters read the class from the mark that the rule wrote.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass

from ..scheduler.errors import RunError
from .programs import batch, run
from .spec import SwitchSpec, egress_device, ingress_device, sender_ip

QUEUE_PACKETS = 100_000  # never reached: the flows' windows bound what waits
ROOT_CLASS = 0xFFFE
_BLOCK = 1
_FILTER_PREFERENCE = 60000  # lower numbers are left to the controller's rate-limited queues
_CLASS = re.compile(
    r"class htb 1:(\w+) (?:root|parent 1:(\w+)) (?:leaf \w+: )?(?:prio (\d) )?rate (\w+) ceil (\w+)"
)
_UNITS = {"bit": 1, "Kbit": 1e3, "Mbit": 1e6, "Gbit": 1e9}


@dataclass(frozen=True)
class Link:
    device: str
    goodput: float
    is_ingress: bool


def links(spec: SwitchSpec) -> list[Link]:
    """The ingress links and then the egress links, in the scheduler's numbering."""
    return [Link(ingress_device(port), rate, True) for port, rate in enumerate(spec.ingress)] + [
        Link(egress_device(port), rate, False) for port, rate in enumerate(spec.egress)
    ]


def _parent(spec: SwitchSpec, queue: int) -> int:
    return ROOT_CLASS - spec.classes // 8 + queue // 8


def _mark(spec: SwitchSpec, link: Link, queue: int) -> str:
    if spec.marking == "dscp":
        shift = 5 if link.is_ingress else 2
        return f"match ip dsfield {queue << shift:#x} {7 << shift:#x}"
    # The source MAC, 02:cf:ingress:egress:..., starts 8 bytes before the IP header.
    shift = 8 if link.is_ingress else 0
    return f"match u32 {0x02CF0000 | queue << shift:#x} {0xFFFF0000 | 0xFF << shift:#x} at -8"


def tree_commands(spec: SwitchSpec, link: Link) -> Iterator[str]:
    dev = f"dev {link.device}"
    bits, burst = round(8 * spec.wire_rate(link.goodput)), spec.burst_bytes(link.goodput)
    ceiling = f"ceil {bits}bit cburst {burst} quantum {spec.frame_bytes}"
    yield f"qdisc add {dev} root handle 1: htb default 1"
    for inner in range(ROOT_CLASS, _parent(spec, 0) - 1, -1):
        above = "1:" if inner == ROOT_CLASS else f"1:{inner + 1:x}"
        yield f"class add {dev} parent {above} classid 1:{inner:x} htb rate {bits}bit burst {burst} {ceiling}"
    for queue in range(spec.classes + 1):
        # A leaf's own rate is served out of turn, so it is the least that HTB takes.
        place = f"parent 1:{_parent(spec, queue):x} classid 1:{queue + 1:x}"
        yield f"class add {dev} {place} htb rate 8bit burst 1 {ceiling} prio {queue % 8}"
        if queue:
            match = f"protocol ip pref {_FILTER_PREFERENCE} u32 {_mark(spec, link, queue)}"
            yield f"filter add {dev} parent 1: {match} flowid 1:{queue + 1:x}"


def add_ingress_devices(spec: SwitchSpec) -> None:
    """Call this before the bridge exists: a new interface makes Open vSwitch rewrite its queues."""
    devices = [ingress_device(port) for port in range(spec.ports)]
    batch("ip", [f"link add {name} mtu {spec.mtu} up type ifb" for name in devices])
    batch("ip", [f"link set {link.device} txqueuelen {QUEUE_PACKETS}" for link in links(spec)])


def install(spec: SwitchSpec) -> None:
    """Build every tree afresh, in place of the flat one that Open vSwitch made, and check the result."""
    qdiscs = json.loads(run(["tc", "-json", "qdisc", "show"]))
    ours = {link.device for link in links(spec)}
    commands = [
        f"qdisc del dev {qdisc['dev']} {'root' if qdisc['kind'] == 'htb' else 'clsact'}"
        for qdisc in qdiscs
        if qdisc["dev"] in ours and qdisc["kind"] in ("htb", "clsact")
    ]
    for link in links(spec):
        commands += tree_commands(spec, link)
    # A packet on its way out first visits its sender's IFB, which hands it back to the egress queues.
    commands += [
        f"qdisc add dev {egress_device(port)} egress_block {_BLOCK} clsact" for port in range(spec.ports)
    ]
    commands += [
        f"filter add block {_BLOCK} protocol ip pref 1 u32 match ip src {sender_ip(port)}/32 "
        f"action mirred egress redirect dev {ingress_device(port)}"
        for port in range(spec.ports)
    ]
    batch("tc", commands)
    if fault := find_fault(spec):
        raise RunError(f"the switch's queues are not as they were set: {fault}")


def _bits(text: str) -> float:
    digits = text.rstrip("KMGbit")
    return float(digits) * _UNITS[text[len(digits) :]]


def find_fault(spec: SwitchSpec) -> str | None:
    """Read the queues back from the kernel, and name the first difference from `spec`."""
    qdiscs = json.loads(run(["tc", "-json", "qdisc", "show"]))
    redirected = {qdisc["dev"] for qdisc in qdiscs if qdisc.get("egress_block") == _BLOCK}
    if run(["tc", "filter", "show", "block", str(_BLOCK)]).count("Egress Redirect") != spec.ports:
        return "a redirect to the ingress queues is missing"
    for link in links(spec):
        if not link.is_ingress and link.device not in redirected:
            return f"{link.device} bypasses the ingress queues"
        shown = batch("tc", [f"class show dev {link.device}", f"filter show dev {link.device}"])
        found = {int(row[0], 16): row[1:] for row in _CLASS.findall(shown)}
        bits = 8 * spec.wire_rate(link.goodput)
        for inner in range(_parent(spec, 0), ROOT_CLASS + 1):
            # tc prints a rate with as few as four digits.
            if inner not in found or abs(_bits(found[inner][2]) / bits - 1) > 2e-3:
                return f"{link.device} is not shaped to {bits:.0f} bit/s"
        for queue in range(spec.classes + 1):
            expected = (f"{_parent(spec, queue):x}", str(queue % 8), "8bit")
            if found.get(queue + 1, ())[:3] != expected:
                return f"{link.device} has no strict-priority queue {queue}"
            if queue and f"flowid 1:{queue + 1:x} " not in shown:
                return f"{link.device} has no filter for queue {queue}"
    return None
