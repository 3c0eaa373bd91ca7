"""Whether a stored state is whole. SQLite keeps no checksums, so a damaged file can open and read."""

from __future__ import annotations

import sqlite3
from pathlib import Path
from typing import get_args

from ..plan.classes import FRONT, follows_order
from ..plan.entries import digest_of
from ..plan.planner import Planner
from ..schema.replies import State


class Damage(ValueError):
    """What is wrong with a stored state."""


def check_file(db: sqlite3.Connection, where: Path | str) -> None:
    """SQLite reads zeros past the end of a file that has been cut short."""
    if isinstance(where, Path) and where.stat().st_size % db.execute("PRAGMA page_size").fetchone()[0]:
        raise Damage("it has been cut short")
    if (verdict := db.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
        raise Damage(verdict.splitlines()[-1])


def check_plan(planner: Planner) -> None:
    """Each coflow must be the one that was registered, and the classes must follow the order."""
    ledger, last = planner.ledger, planner.layout.classes
    for entry in (*ledger.live.values(), *ledger.ended.values()):
        flows = [(flow.src, flow.dst, flow.size) for flow in entry.flows]
        digests = (
            digest_of(entry.weight, start, flows, entry.matches, entry.deadline, entry.job)
            for start in (entry.start, None, "later")
        )
        if entry.digest not in digests:
            raise Damage("a coflow is not as it was registered")
        if not isinstance(entry.id, str) or entry.outcome not in (None, *get_args(State)):
            raise Damage("a coflow has no id or no state")
        if not isinstance(entry.start, float) or entry.serial >= ledger.next_serial:
            raise Damage("a coflow has no start or no serial")
    flow_count = sum(len(entry.flows) for entry in ledger.live.values())
    if len(ledger.flows) != flow_count or not all(0 < id < 2**16 for id in ledger.flows):
        raise Damage("its TCP ports are wrong")
    for queue, classes in zip(planner.links.queues, planner.links.classes, strict=True):
        if not classes.keys() <= set(queue) or not follows_order(queue, classes, last, FRONT):
            raise Damage("its classes do not follow its order")
