"""What the queues have counted and which rules are not the controller's, read before and after a run."""

from __future__ import annotations

import re

import numpy as np

from ...controller.schema.flow_table import COOKIE_MASK, COOKIE_TAG
from ...scheduler.support.arrays import Ints
from ...scheduler.support.errors import RunError
from ...topologies.linux.programs import batch, run
from ...topologies.queues import links
from ...topologies.spec import BRIDGE, SwitchSpec

_LEAF = re.compile(r"^class htb \w+:(\w+) parent .* prio .*\n Sent (\d+) bytes", re.MULTILINE)
_RULE = re.compile(r"cookie=(0x\w+), .*?n_bytes=\d+, (?:\w+_age=\d+, )*(.*)")


def queue_bytes(spec: SwitchSpec) -> Ints:
    """By link, the bytes that the queue of each class has sent, and last those of all rate-limited queues."""
    sent = np.zeros((2 * spec.ports, spec.classes + 2), np.int64)
    between = "qdisc show dev lo"
    commands = [line for link in links(spec) for line in (f"class show dev {link.device}", between)]
    shown = re.split(r"^qdisc .*", batch("tc", commands, "-statistics"), flags=re.MULTILINE)
    for row, classes in zip(sent, shown, strict=False):
        for number, count in _LEAF.findall(classes):
            row[min(int(number, 16) - 1, spec.classes + 1)] += int(count)
    return sent


def foreign_rules() -> list[str]:
    """The rules that somebody else has added. They only help to name a cause, so a failure gives none."""
    try:
        shown = run(["ovs-ofctl", "--timeout=5", "-O", "OpenFlow10,OpenFlow13", "dump-flows", BRIDGE])
    except RunError:
        return []
    return [rule for cookie, rule in _RULE.findall(shown) if int(cookie, 16) & COOKIE_MASK != COOKIE_TAG]
