"""The strict-priority queues of all 2M links: the `tc` commands that build them, and the check of them.

Each link is an HTB tree in which class N is `1:N+1`, as Open vSwitch numbers it. HTB has only eight
priorities, but it serves a leaf that borrows from a deeper parent before one that borrows from a shallower
one. So the leaves hang, eight at a time, on a chain of parents that all run at the link's rate:

    1:fffe (classes 48-55) -> 1:fffd (40-47) -> ... -> 1:fff8 (0-7)

The userspace datapath ignores `set_queue`, so filters read the class from the mark that the rule wrote.
They run on the switch's one thread, so they are hash tables and not lists.

On the kernel's datapath, `set_queue:N` gives a packet the priority `1:N+1`, and HTB takes a priority that
names one of its classes without asking any filter. So there the egress trees have no filters, and the
ingress trees are numbered `3:`, or they would put each packet in its egress class.

A duplex link also carries the other direction's acknowledgements, and real jobs' traffic that no rule names.
Acknowledgements pass the queues, so that rates stay goodput. Small packets take class 0, which has a part of
the link and borrows no more. The rest is bulk: it waits behind every class, but for a trickle of its own.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ..scheduler.support.errors import RunError
from ..scheduler.support.marks import MARKS
from .linux import tc
from .linux.programs import batch
from .spec import SwitchSpec, egress_device, entry_device, ingress_device

ROOT_CLASS = 0xFFFE
# Class 0 takes traffic that no window bounds, so its queue is short. It must hold 2,000 flows' handshakes.
UNNAMED_QUEUE_SECONDS = 0.2
UNNAMED_QUEUE_LEAST_BYTES = 512 << 10
SMALL_PACKET_BYTES = 256  # a power of two, for the filter's mask
SMALL_SHARE = 0.1
# HTB does not take this from the best classes while it is used, but from the link's next spare time.
BULK_SHARE = 0.02
_SET_QUEUE_ROOT, _OTHER_ROOT = "1:", "3:"
_BLOCK = 1
_FIRST_BUFFER_HANDLE = 0xFE00
_FILTER_PREFERENCE = 60000  # lower numbers are left to the controller's rate-limited queues
PACED_NUMBERS = range(0x100, _FILTER_PREFERENCE)


@dataclass(frozen=True)
class Link:
    device: str
    goodput: float
    is_ingress: bool
    root: str = _SET_QUEUE_ROOT  # the handle of its tree
    reads_marks: bool = True  # or else it obeys `set_queue`


def links(spec: SwitchSpec) -> list[Link]:
    """The ingress links and then the egress links, in the scheduler's numbering."""
    in_kernel = spec.datapath == "kernel"
    root = _OTHER_ROOT if in_kernel else _SET_QUEUE_ROOT
    return [Link(ingress_device(port), rate, True, root) for port, rate in enumerate(spec.ingress)] + [
        Link(egress_device(spec, port), rate, False, reads_marks=not in_kernel)
        for port, rate in enumerate(spec.egress)
    ]


def port_devices(spec: SwitchSpec) -> list[str]:
    """The links, and then any ports that only acknowledgements leave by, which must have no queues."""
    entries = [] if spec.duplex else [entry_device(spec, port) for port in range(spec.ports)]
    return [link.device for link in links(spec)] + entries


def _unnamed_queues(spec: SwitchSpec) -> list[int]:
    """Those of the traffic that no rule names. The last takes what no filter claims."""
    return [0, spec.classes + 1] if spec.duplex else [0]


def _classes(spec: SwitchSpec, link: Link) -> dict[int, tc.HtbClass]:
    """Parents come before their children."""
    bits, burst = round(8 * spec.wire_rate(link.goodput)), spec.burst_bytes(link.goodput)
    deepest = ROOT_CLASS - spec.classes // 8
    classes = {
        inner: tc.HtbClass(inner + 1 if inner < ROOT_CLASS else 0, bits, burst, bits, burst)
        for inner in range(ROOT_CLASS, deepest - 1, -1)
    }
    # A leaf's own rate is served out of turn, so it is the least that HTB takes.
    for turn in range(spec.classes + 1):
        leaf = tc.HtbClass(deepest + turn // 8, 8, 1, bits, burst, turn % 8, spec.frame_bytes)
        classes[turn + (2 if spec.duplex else 1)] = leaf
    if spec.duplex:
        small, bulk = (8 * round(share * bits / 8) for share in (SMALL_SHARE, BULK_SHARE))
        classes[1] = tc.HtbClass(deepest, small, burst, small, burst, 0, spec.frame_bytes)
        classes[spec.classes + 2] = leaf._replace(rate=bulk, burst=burst)
    return classes


def _filters(spec: SwitchSpec, link: Link) -> list[tc.HashTable | tc.Words]:
    filters: list[tc.HashTable | tc.Words] = [_class_filters(spec, link)] if link.reads_marks else []
    if spec.duplex:
        # The words of a TCP header: bare, or with timestamps and up to three SACK blocks.
        for words in (5,) if spec.is_ideal else (8, 11, 13, 15):
            no_payload, is_tcp = (0, 20 + 4 * words, 0xFFFF), (8, 6 << 16, 0xFF << 16)
            only_acknowledges = 32, words << 28, 0xF0070000  # no SYN, FIN or RST
            filters.append(tc.Words(words, (no_payload, is_tcp, only_acknowledges), f"{link.root}0"))
        is_small = 0, 0, 0x10000 - SMALL_PACKET_BYTES
        filters.append(tc.Words(_FILTER_PREFERENCE + 1, (is_small,), f"{link.root}1"))
    return filters


def _class_filters(spec: SwitchSpec, link: Link) -> tc.HashTable:
    mark = MARKS[spec.marking]
    targets = {queue: f"{link.root}{queue + 1:x}" for queue in range(1, spec.classes + 1)}
    field = mark.field(link.is_ingress)
    return tc.HashTable(_FILTER_PREFERENCE, mark.at, mark.tag, mark.tag_mask, field, targets)


def _redirects(spec: SwitchSpec) -> tc.HashTable:
    """A packet on its way out first visits its sender's IFB, which hands it back to the egress queues."""
    if spec.duplex:  # the port is the third byte of the source address, and else the last
        targets = {port: ingress_device(port) for port in range(spec.ports)}
        return tc.HashTable(1, at=12, tag=0x0A000000, tag_mask=0xFFFF0000, field=0xFF00, targets=targets)
    targets = {port + 1: ingress_device(port) for port in range(spec.ports)}
    return tc.HashTable(1, at=12, tag=0x0A000000, tag_mask=0xFFFFFF00, field=0xFF, targets=targets)


def _unnamed_queue_bytes(spec: SwitchSpec, link: Link) -> int:
    return max(round(link.goodput * UNNAMED_QUEUE_SECONDS), UNNAMED_QUEUE_LEAST_BYTES)


def _buffered_queues(spec: SwitchSpec) -> range:
    """Without a buffer, a class has HTB's own queue, which is as long as its device's."""
    return range(1, spec.classes + 1 if spec.buffer else 1)


def tree_commands(spec: SwitchSpec, link: Link) -> Iterator[str]:
    dev, root = f"dev {link.device}", link.root
    yield f"qdisc add {dev} root handle {root} htb default {_unnamed_queues(spec)[-1] + 1:x}"
    for number, shape in _classes(spec, link).items():
        yield shape.command(dev, root, number, spec.frame_bytes)
    for queue in _unnamed_queues(spec):
        fifo = f"handle {_FIRST_BUFFER_HANDLE + queue:x}: bfifo limit {_unnamed_queue_bytes(spec, link)}"
        yield f"qdisc add {dev} parent {root}{queue + 1:x} {fifo}"
    for queue in _buffered_queues(spec):
        handle = _FIRST_BUFFER_HANDLE + queue
        yield f"qdisc add {dev} parent {root}{queue + 1:x} handle {handle:x}: pfifo limit {spec.buffer}"
    for filters in _filters(spec, link):
        yield from filters.commands(f"{dev} parent {root}")
    if not link.is_ingress:
        yield f"qdisc add {dev} egress_block {_BLOCK} clsact"


def install(spec: SwitchSpec) -> None:
    """Build every tree afresh, in place of whatever is there, and check the result."""
    present = tc.qdiscs()
    commands = [line for device in port_devices(spec) for line in tc.removals(present[device])]
    for link in links(spec):
        commands += tree_commands(spec, link)
    batch("tc", [*commands, *_redirects(spec).commands(f"block {_BLOCK}")])
    if fault := find_fault(spec):
        raise RunError(f"the switch's queues are not as they were set: {fault}")


def find_fault(spec: SwitchSpec) -> str | None:
    """Read the queues back from the kernel, and name the first difference from `spec`."""
    return next(_faults(spec), None)


def _faults(spec: SwitchSpec) -> Iterator[str]:
    """Each check relies on those before it, so only the first fault may be asked for."""
    present, all_links = tc.qdiscs(), links(spec)
    for link in all_links:
        yield from _qdisc_faults(spec, link, present[link.device])
    for device in port_devices(spec)[len(all_links) :]:
        yield from (f"{device} has a {qdisc['kind']} qdisc that is not ours" for qdisc in present[device])
    if set(tc.block_filters(_BLOCK)) != _redirects(spec).filters():
        yield "the redirects to the ingress queues were changed"
    trees = tc.trees([link.device for link in all_links])
    for link, (classes, filters) in zip(all_links, trees, strict=True):
        yield from _class_faults(spec, link, classes)
        yield from _filter_faults(spec, link, filters)


def _is_paced(link: Link, number: int) -> bool:
    """The controller keeps a class, a token bucket and a filter of one number for each flow that it paces."""
    return link.is_ingress and number in PACED_NUMBERS


def _not_shaped(spec: SwitchSpec, link: Link) -> str:
    return f"{link.device} is not shaped to {8 * spec.wire_rate(link.goodput):.0f} bit/s"


def _qdisc_faults(spec: SwitchSpec, link: Link, qdiscs: list[dict[str, Any]]) -> Iterator[str]:
    at = {qdisc.get("parent", "root"): qdisc for qdisc in qdiscs}
    root = at.pop("root", {})
    is_ours = (root.get("kind"), root.get("handle")) == ("htb", link.root)
    if not is_ours or tc.default_class(root) != _unnamed_queues(spec)[-1] + 1:
        yield _not_shaped(spec, link)
    if not link.is_ingress and at.pop(tc.CLSACT_PARENT, {}).get("egress_block") != _BLOCK:
        yield f"{link.device} bypasses the ingress queues"
    for queue in _unnamed_queues(spec):
        fifo = at.pop(f"{link.root}{queue + 1:x}", {})
        if fifo.get("kind") != "bfifo" or fifo["options"]["limit"] != _unnamed_queue_bytes(spec, link):
            yield f"queue {queue} of {link.device} was replaced"
    for queue in _buffered_queues(spec):
        fifo = at.pop(f"{link.root}{queue + 1:x}", {})
        if fifo.get("kind") != "pfifo" or fifo["options"]["limit"] != spec.buffer:
            yield f"queue {queue} of {link.device} does not hold {spec.buffer} packets"
    for parent, qdisc in at.items():
        if not (qdisc["kind"] == "tbf" and _is_paced(link, int(parent.partition(":")[2] or "0", 16))):
            yield f"{link.device} has a {qdisc['kind']} qdisc that is not ours"


def _class_faults(spec: SwitchSpec, link: Link, found: dict[int, tc.HtbClass]) -> Iterator[str]:
    wanted = _classes(spec, link)
    for number, shape in wanted.items():
        if number in found and _is_as_set(found[number], shape):
            continue
        if shape.prio is None:
            yield _not_shaped(spec, link)
        else:
            yield f"{link.device} has no strict-priority queue {number - 1} at the link's rate"
    for number in found.keys() - wanted.keys():
        if not _is_paced(link, number):
            yield f"{link.device} has a class {link.root}{number:x} that is not ours"


def _is_as_set(found: tc.HtbClass, wanted: tc.HtbClass) -> bool:
    """tc prints a rate with as few as four digits, and the kernel keeps a burst as a time."""
    return (
        (found.parent, found.prio, found.quantum) == (wanted.parent, wanted.prio, wanted.quantum)
        and found.overhead == wanted.overhead
        and math.isclose(found.rate, wanted.rate, rel_tol=2e-3)
        and math.isclose(found.ceil, wanted.ceil, rel_tol=2e-3)
        and math.isclose(found.burst, wanted.burst, rel_tol=0.02, abs_tol=1)
        and math.isclose(found.cburst, wanted.cburst, rel_tol=0.02)
    )


def _filter_faults(spec: SwitchSpec, link: Link, found: list[tc.Filter]) -> Iterator[str]:
    wanted = {one for filters in _filters(spec, link) for one in filters.filters()}
    for lost in sorted(wanted.difference(found)):
        yield f"{link.device} has no filter for " + (f"queue {lost.bucket}" if lost.bucket else "its queues")
    for extra in set(found) - wanted:
        if not (_is_paced(link, extra.preference) and extra.target == f"{link.root}{extra.preference:x}"):
            yield f"{link.device} has a filter that is not ours, with preference {extra.preference}"
