"""Makes a new database so that it appears whole or not at all. An empty one then always means damage."""

from __future__ import annotations

import fcntl
import os
import sqlite3
from contextlib import closing, suppress
from pathlib import Path


def create_if_missing(path: Path, schema: str) -> None:
    path = path.resolve()
    if path.exists():
        return
    draft = Path(f"{path}.new")
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        with suppress(OSError):  # some network file systems cannot lock a folder
            fcntl.flock(folder, fcntl.LOCK_EX)
        if path.exists():
            return
        # SQLite would apply the log of a database that has been deleted to the new one.
        for leftover in (draft, Path(f"{path}-wal"), Path(f"{path}-journal")):
            leftover.unlink(missing_ok=True)
        try:
            with closing(sqlite3.connect(draft)) as db:
                db.execute("PRAGMA journal_mode = MEMORY")
                db.executescript(schema)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    finally:
        os.close(folder)
