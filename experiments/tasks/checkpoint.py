"""The checkpoint: every finished task, in SQLite, so that even SIGKILL loses none."""

from __future__ import annotations

import hashlib
import json
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import cache
from pathlib import Path

from ...scheduler.support.errors import InputError, RunError
from .interface import Records

FORMAT = 1
_REMEDY = "add --restart to discard it, or choose another --out"
# Not the code that only sums up or draws, so that a change to a plot costs no measurements.
_DECISIVE = (
    "scheduler/**/*.py",
    "workloads/**/*.py",
    "controller/**/*.py",
    "topologies/**/*.py",
    "experiments/testbed/**/*.py",
    "experiments/measured/**/*.py",
    "experiments/scoring.py",
    "experiments/simulation.py",
    "experiments/paper/cases.py",
    "experiments/study/trials.py",
    "experiments/study/coflow_records.py",
)


@cache
def code_fingerprint() -> str:
    """A hash of the code that decides the numbers, so that two versions never meet in one figure."""
    root = Path(__file__).resolve().parents[2]
    sources = [source for pattern in _DECISIVE for source in sorted(root.glob(pattern))]
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()


class Checkpoint:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    @property
    def made_by(self) -> str | None:
        """The fingerprint of the code that made its records, if that is not this code."""
        (fingerprint,) = self._database.execute("SELECT fingerprint FROM code").fetchone() or ("unknown",)
        return None if fingerprint == code_fingerprint() else str(fingerprint)

    def finished(self) -> set[str]:
        return {key for (key,) in self._database.execute("SELECT key FROM task")}

    def add(self, key: str, records: Records) -> None:
        self._database.execute("INSERT OR REPLACE INTO task VALUES (?, ?)", (key, json.dumps(records)))

    def records(self, key: str) -> Records:
        (text,) = self._database.execute("SELECT records FROM task WHERE key = ?", (key,)).fetchone()
        return json.loads(text)


@contextmanager
def open_checkpoint(
    path: Path, *, restart: bool = False, is_enough: Callable[[set[str]], bool] | None = None
) -> Iterator[Checkpoint]:
    """One of another version opens only if the set of its tasks `is_enough`, so that none is added."""
    try:
        if restart:
            for stale in (path, path.with_name(f"{path.name}-journal")):
                stale.unlink(missing_ok=True)
        with closing(sqlite3.connect(path, isolation_level=None, timeout=30)) as database:
            _prepare(database, path)
            checkpoint = Checkpoint(database)
            if checkpoint.made_by and not (is_enough and is_enough(checkpoint.finished())):
                raise InputError(
                    f"the checkpoint {path} was made by another version of cofair, and the runs of two "
                    f"versions are never mixed. Finish it with that version, or {_REMEDY}"
                )
            yield checkpoint
    except sqlite3.OperationalError as error:
        raise RunError(f"cannot use the checkpoint {path}: {error}") from None
    except sqlite3.DatabaseError as error:
        raise InputError(f"the checkpoint {path} is damaged ({error}): {_REMEDY}") from None


def _prepare(database: sqlite3.Connection, path: Path) -> None:
    # Waiting for the disk after each task would take longer than the task. The journal still covers a kill.
    database.execute("PRAGMA synchronous = OFF")
    database.execute("BEGIN IMMEDIATE")
    if not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
        database.execute("CREATE TABLE code (fingerprint TEXT NOT NULL)")
        database.execute("CREATE TABLE task (key TEXT PRIMARY KEY, records TEXT NOT NULL)")
        database.execute("INSERT INTO code VALUES (?)", (code_fingerprint(),))
        database.execute(f"PRAGMA user_version = {FORMAT}")
    database.execute("COMMIT")
    (version,) = database.execute("PRAGMA user_version").fetchone()
    if version != FORMAT:
        raise InputError(
            f"the checkpoint {path} has format {version}, and this cofair reads {FORMAT}: {_REMEDY}"
        )
