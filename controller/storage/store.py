"""The controller's state in SQLite. A change is written before it is acknowledged or sent to the switch."""

from __future__ import annotations

import contextlib
import json
import os
import secrets
import sqlite3
from collections.abc import Mapping
from dataclasses import asdict, astuple, replace
from pathlib import Path
from typing import Any

from pydantic_core import to_json

from ...scheduler.support.errors import InputError
from ..plan.changes import Changes
from ..plan.entries import CoflowEntry
from ..plan.ledger import Ledger
from ..plan.planner import Planner
from ..schema.fabric_file import Layout
from ..schema.flow_table import SERIALS
from ..schema.policy import DEFAULT_POLICY, flagged_policy
from ..schema.replies import Job, Match, Policy
from . import state_check
from .creation import create_if_missing

SCHEMA_VERSION = 5
_SCHEMA = f"""
BEGIN;
CREATE TABLE setting (name TEXT PRIMARY KEY, json TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE coflow (
    serial INTEGER PRIMARY KEY, id TEXT NOT NULL, digest TEXT NOT NULL, weight REAL NOT NULL,
    start REAL NOT NULL, flows TEXT NOT NULL, outcome TEXT, ended REAL,
    listed INTEGER NOT NULL DEFAULT 1, matches TEXT NOT NULL DEFAULT '[]', deadline REAL, job TEXT
);
CREATE TABLE done (serial INTEGER, flow INTEGER, sent REAL, PRIMARY KEY (serial, flow)) WITHOUT ROWID;
CREATE TABLE link (link INTEGER PRIMARY KEY, classes TEXT NOT NULL);
PRAGMA user_version = {SCHEMA_VERSION};
COMMIT;
"""
# What leads from each earlier version to the next. A policy of version 1 is one with no options.
_MIGRATIONS = {
    1: "ALTER TABLE coflow ADD COLUMN listed INTEGER NOT NULL DEFAULT 1",
    2: "ALTER TABLE coflow ADD COLUMN matches TEXT NOT NULL DEFAULT '[]'",
    3: "ALTER TABLE coflow ADD COLUMN deadline REAL",
    4: "ALTER TABLE coflow ADD COLUMN job TEXT; ALTER TABLE done ADD COLUMN sent REAL",
}
_LOG_PAGES = 4000  # 16 MB. The change that fills the log waits some 5 ms for the disk
_ROOM_BYTES = 2**17  # the least that a disk must take to count as writable again
_DAMAGE = ("no such", "Could not decode", "unsupported file format", "malformed", "syntax error", "columns")


class Store:
    def __init__(self, directory: Path | None, layout: Layout, flags: Mapping[str, Any]) -> None:
        """With no directory, the state lasts as long as the process. `flags` are fields of the policy."""
        self._layout = layout
        self.unsaved = Changes()  # kept until it is saved, or the plan is loaded
        self._unflushed = False
        self.switch: tuple[int, str, str] | None = None  # the one that is driven; written by `save`
        self._saved_switch: tuple[int, str, str] | None = None
        self._write_error: str | None = None
        self._disk_error: str | None = None
        self._where = directory / "state.sqlite" if directory else ":memory:"
        try:
            if directory:
                directory.mkdir(parents=True, exist_ok=True, mode=0o700)
                create_if_missing(Path(self._where), _SCHEMA)
                if Path(self._where).is_file() and not Path(self._where).stat().st_size:
                    raise self._damaged("it is empty")
            self._db = sqlite3.connect(self._where, timeout=1.0, check_same_thread=False)
            try:
                self._prepare(dict(flags))
            except BaseException:
                self._db.close()
                raise
        except OSError as error:
            raise InputError(f"cannot keep the state in {directory}: {error.strerror}") from None
        except sqlite3.Error as error:
            if any(words in str(error) for words in _DAMAGE) or not isinstance(
                error, sqlite3.OperationalError
            ):
                raise self._damaged(error) from None
            reason = "another controller is using it" if "locked" in str(error) else error
            raise InputError(f"cannot keep the state in {self._where}: {reason}") from None
        except InputError:
            raise
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise self._damaged(
                error if isinstance(error, state_check.Damage) else "it cannot be read"
            ) from None

    def _damaged(self, reason: object) -> InputError:
        return InputError(
            f"{self._where} is damaged ({str(reason)[:80]!r}): restore it from a copy, or move its folder "
            "aside to start afresh and have the jobs register again"
        )

    def _prepare(self, flags: Mapping[str, Any]) -> None:
        db = self._db
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
        version = db.execute("PRAGMA user_version").fetchone()[0]
        is_known = version == SCHEMA_VERSION or version in _MIGRATIONS
        if not is_known and (version or db.execute("SELECT 1 FROM sqlite_master").fetchone()):
            raise InputError(
                f"{self._where} has schema version {version}, and this cofair reads {SCHEMA_VERSION}: "
                "upgrade cofair, or give another --state"
            )
        state_check.check_file(db, self._where)
        # A commit in the write-ahead log survives the death of the process without waiting for the disk.
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = NORMAL")
        db.execute(f"PRAGMA wal_autocheckpoint = {_LOG_PAGES}")
        if not version:
            db.executescript(_SCHEMA)
        with db:  # one transaction, so that a state that is refused is left as it was
            db.execute("BEGIN")
            for earlier in range(version or SCHEMA_VERSION, SCHEMA_VERSION):
                for statement in _MIGRATIONS[earlier].split(";"):
                    db.execute(statement)
                db.execute(f"PRAGMA user_version = {earlier + 1}")
            hosts = [
                [port.sender.ip, port.receiver.ip, *filter(None, (port.sender.subnet, port.receiver.subnet))]
                for port in self._layout.ports
            ]
            layout = {"classes": self._layout.classes, "hosts": hosts}
            if self._get("layout") != layout:
                if db.execute("SELECT 1 FROM coflow WHERE outcome IS NULL").fetchone():
                    raise InputError(
                        f"{self._where} holds live coflows of a fabric with other hosts or classes: "
                        "start with that fabric, or give another --state"
                    )
                for table in ("setting", "coflow", "done", "link"):
                    db.execute(f"DELETE FROM {table}")
                self._set("layout", layout)
                # A random start, so that no rule left by an earlier state is taken for one of this state.
                self._set("next", {"next_serial": secrets.randbelow(SERIALS // 2)})
            # A restart with the same flags must not undo a policy that was set through the API since.
            policy = replace(DEFAULT_POLICY, **(self._get("policy") or {}))
            are_new = bool(flags) and flags != self._get("flags")
            if are_new:
                self._set("flags", flags)
            self._set("policy", asdict(flagged_policy(policy, flags if are_new else {}, self._layout)))
            if switch := self._get("switch"):
                dpid, address, bridge = switch
                self.switch = self._saved_switch = int(dpid), str(address), str(bridge)
            state_check.check_plan(self.load(0.0)[0])

    def close(self) -> None:
        self._db.close()

    @property
    def is_behind(self) -> bool:
        """Whether the last `save` failed."""
        return bool(self._write_error)

    @property
    def is_switch_unsaved(self) -> bool:
        return self.switch != self._saved_switch

    @property
    def problem(self) -> str | None:
        return self._write_error or self._disk_error

    def flush(self) -> None:
        """Write the log to the disk, from any thread. SQLite would do it all at once, in a later `save`."""
        if not isinstance(self._where, Path):
            return
        try:
            if self._unflushed or self._disk_error:
                self._unflushed = False
                # SQLite's locks are on the main file, so closing this one does not release them.
                with Path(f"{self._where.resolve()}-wal").open("rb") as log:
                    os.fdatasync(log)
            disk = os.statvfs(self._where)
            reason = "the disk is full" if disk.f_blocks and not disk.f_bavail else None
        except OSError as error:
            reason = error.strerror
        self._disk_error = reason and f"cannot store the state in {self._where}: {reason}"

    def _get(self, name: str) -> Any:
        row = self._db.execute("SELECT json FROM setting WHERE name = ?", (name,)).fetchone()
        return json.loads(row[0]) if row else None

    def _set(self, name: str, value: object) -> None:
        self._db.execute("REPLACE INTO setting VALUES (?, ?)", (name, json.dumps(value)))

    def load(self, budget_s: float) -> tuple[Planner, Policy]:
        """The plan as it was last saved, and the policy that is wanted now."""
        self.unsaved = Changes()
        ledger = Ledger(self._layout, **self._get("next"))
        entries = {}
        columns = "serial, id, digest, weight, start, flows, outcome, ended, listed, matches, deadline, job"
        rows = self._db.execute(f"SELECT {columns} FROM coflow ORDER BY ended, serial")
        for serial, id, digest, weight, start, flows, outcome, ended, listed, matches, deadline, job in rows:
            own = {n: Match(*fields) for n, *fields in json.loads(matches)}
            named = json.loads(flows)
            sized = [(src, dst, size) for src, dst, size, _ in named]
            terms = weight, start, sized, own, deadline, None if job is None else Job(*json.loads(job))
            entry = CoflowEntry(ledger.fabric, serial, id, digest, *terms)
            for flow, stored in zip(entry.flows, named, strict=True):
                flow.name(stored[-1])
            entry.outcome, entry.ended, entry.listed = outcome, ended, bool(listed)
            if not outcome:
                entry.clock = float(self._get(f"clock {serial}") or start)
            ledger.insert(entry)
            entries[serial] = entry
        for serial, index, sent in self._db.execute("SELECT serial, flow, sent FROM done"):
            entries[serial].end(flow := entries[serial].flows[index])
            if sent is not None:
                flow.total = float(sent)
                ledger.outruns(entries[serial], flow, flow.total)

        wanted = Policy(**self._get("policy"))
        plan = self._get("plan") or {
            "policy": asdict(wanted),
            "order": [],
            "min_slowdown": None,
            "target": None,
        }
        planner = Planner(ledger, Policy(**plan["policy"]), budget_s)
        planner.min_slowdown, planner.target = plan["min_slowdown"], plan["target"]
        planner.running.peaks = [(float(time), float(peak)) for time, peak in plan.get("peaks", ())]
        if experience := self._get("experience"):
            planner.beliefs.restore(experience)
        planner.beliefs.has_news = planner.beliefs.are_in_use  # the order's quotas are not stored
        classes = {
            link: dict(json.loads(pairs))
            for link, pairs in self._db.execute("SELECT link, classes FROM link")
        }
        planner.restore(plan["order"], classes)
        self._saved_experience = planner.beliefs.experience
        return planner, wanted

    def save(self, planner: Planner) -> str | None:
        """Write what is `unsaved`, in one transaction, or else return why that is not possible.

        After a failure it must also find room for more, or a write of nothing would pass for a recovery.
        """
        switch = self.switch  # which the loop may set meanwhile
        try:
            with self._db:
                self._write(planner, self.unsaved)
                if switch != self._saved_switch:
                    self._set("switch", switch)
                if self._write_error:
                    self._set("room", secrets.token_hex(_ROOM_BYTES // 2))
        except sqlite3.Error as error:
            self._write_error = f"cannot store the state in {self._where}: {error}"
            return str(error)
        self.unsaved, self._saved_switch, self._unflushed = Changes(), switch, True
        self._saved_experience = planner.beliefs.experience
        if self._write_error:
            self._write_error = None
            with contextlib.suppress(sqlite3.Error), self._db:
                self._db.execute("DELETE FROM setting WHERE name = 'room'")
        return None

    def _write(self, planner: Planner, unsaved: Changes) -> None:
        ledger, links, db = planner.ledger, planner.links, self._db
        for entry in unsaved.added:
            flows = json.dumps([(flow.src, flow.dst, flow.size, flow.id) for flow in entry.flows])
            matches = json.dumps([(n, *astuple(match)) for n, match in entry.matches.items()])
            row = entry.serial, entry.id, entry.digest, entry.weight, entry.start, flows, matches
            terms = entry.deadline, entry.job and json.dumps(astuple(entry.job))
            db.execute("INSERT INTO coflow VALUES (?, ?, ?, ?, ?, ?, NULL, NULL, 1, ?, ?, ?)", (*row, *terms))
        for entry in unsaved.started:
            db.execute("UPDATE coflow SET start = ? WHERE serial = ?", (entry.start, entry.serial))
            db.execute("DELETE FROM setting WHERE name = ?", (f"clock {entry.serial}",))
        for entry in (*unsaved.added, *unsaved.started):
            if entry.clock != entry.start:
                self._set(f"clock {entry.serial}", entry.clock)
        if unsaved.added:
            self._set("next", {"next_serial": ledger.next_serial, "next_port": ledger.next_port})
        db.executemany(
            "INSERT INTO done VALUES (?, ?, ?)", [(f.serial, f.index, f.total) for f in unsaved.done]
        )
        for entry in (*unsaved.retired, *unsaved.unlisted):
            end = entry.outcome, entry.ended, entry.listed, entry.serial
            db.execute("UPDATE coflow SET outcome = ?, ended = ?, listed = ? WHERE serial = ?", end)
            if entry.clock != entry.start:
                db.execute("DELETE FROM setting WHERE name = ?", (f"clock {entry.serial}",))
        for entry in unsaved.forgotten:
            db.execute("DELETE FROM coflow WHERE serial = ?", (entry.serial,))
            db.execute("DELETE FROM done WHERE serial = ?", (entry.serial,))
        db.executemany(
            "REPLACE INTO link VALUES (?, ?)",
            [(link, to_json(list(links.classes[link].items())).decode()) for link in unsaved.refitted],
        )
        if (experience := planner.beliefs.experience) != self._saved_experience:
            self._set("experience", experience)
        if unsaved.reordered:
            policy = asdict(planner.policy)
            figures = {
                "min_slowdown": planner.min_slowdown,
                "target": planner.target,
                "peaks": planner.running.peaks,
            }
            self._set("policy", policy)
            self._set("plan", {"policy": policy, "order": list(planner.order), **figures})
