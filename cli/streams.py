"""Standard output and error that outlast a closed pipe or a full disk, so that files are still saved."""

from __future__ import annotations

import io
import select
import sys
from typing import Any


class _Outlet(io.FileIO):
    """After its first error it drops all that it is given."""

    error: OSError | None = None

    def write(self, content: Any) -> int:
        while self.error is None:
            try:
                if (written := super().write(content)) is not None:
                    return written
                select.select([], [self], [])  # It was inherited as one that does not block.
            except OSError as error:
                self.error = error
        return memoryview(content).nbytes


def guard_streams() -> None:
    for name in ("stdout", "stderr"):
        old = getattr(sys, name)
        if old is not None and old is getattr(sys, f"__{name}__"):
            old.flush()
            outlet = io.BufferedWriter(_Outlet(old.fileno(), "w", closefd=False))
            by_line = old.line_buffering or old.write_through
            setattr(sys, name, io.TextIOWrapper(outlet, old.encoding, old.errors, line_buffering=by_line))


def lost_output() -> OSError | None:
    """Why standard output takes no more, if it does not."""
    outlet = getattr(getattr(sys.stdout, "buffer", None), "raw", None)
    if not isinstance(outlet, _Outlet):
        return None
    sys.stdout.flush()
    return outlet.error
