"""Writing files that are never left half done, and CSV that never holds a formula or a control character."""

from __future__ import annotations

import csv
import io
import os
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path

from ..scheduler.support.errors import InputError, RunError
from .wording import plain

PLOT_FORMATS = ("pdf", "svg", "png")


def write_bytes(path: str | Path, content: bytes) -> None:
    """Replace `path` in one step, so that an interruption or a full disk leaves the old file whole."""
    path = Path(path)
    try:
        destination = Path(os.path.realpath(path))
        if path.exists() and not (path.is_file() and os.access(destination.parent, os.W_OK)):
            # A pipe or a device must not be replaced, and a file in a read-only directory cannot be.
            path.write_bytes(content)
            return
        draft = destination.with_name(f".cofair-{os.urandom(6).hex()}.tmp")
        try:
            with draft.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if destination.exists():
                shutil.copymode(destination, draft)
            draft.replace(destination)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise RunError(f"cannot write {str(path)!r}: {error.strerror}") from None


def write_text(path: str | Path, text: str) -> None:
    write_bytes(path, text.encode(errors="backslashreplace"))


def make_directory(path: str | Path) -> Path:
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the directory {str(path)!r}: {error.strerror}") from None
    if not os.access(path, os.W_OK):
        raise InputError(f"no permission to write in {str(path)!r}")
    return Path(path)


def write_csv(path: str | Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_defused, header))
    writer.writerows(map(_defused, row) for row in rows)
    write_text(path, text.getvalue())


def _defused(cell: object) -> object:
    """Control characters are shown as escapes. A leading apostrophe tells a spreadsheet that this is text."""
    if not isinstance(cell, str):
        return cell
    return "'" * cell.lstrip().startswith(("=", "+", "-", "@", "'")) + plain(cell)


def plot_format(path: Path) -> str:
    format = path.suffix.lower().lstrip(".")
    if format not in PLOT_FORMATS:
        raise InputError(f"a plot's name must end in .pdf, .svg or .png, unlike {str(path)!r}")
    return format
