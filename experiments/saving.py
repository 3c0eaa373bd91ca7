"""Writing files that are never left half done, and CSV that never holds a formula or a control character."""

from __future__ import annotations

import csv
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

from ..scheduler.support.errors import InputError, RunError
from .wording import plain

PLOT_FORMATS = ("pdf", "svg", "png")

# Inside `together`: the finished drafts, each with the file that it is to replace.
_waiting = ContextVar[list[tuple[Path, Path]] | None]("waiting", default=None)


@contextmanager
def _replacing(path: Path, mode: str, **how: Any) -> Iterator[IO[Any]]:
    """Replace `path` in one step, so that an interruption or a full disk leaves the old file whole."""
    try:
        destination = Path(os.path.realpath(path))
        if path.exists() and not (path.is_file() and os.access(destination.parent, os.W_OK)):
            # A pipe or a device must not be replaced, and a file in a read-only directory cannot be.
            with path.open(f"w{mode}", **how) as file:
                yield file
            return
        draft = destination.with_name(f".cofair-{os.urandom(6).hex()}.tmp")
        try:
            with draft.open(f"x{mode}", **how) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if destination.exists():
                shutil.copymode(destination, draft)
            if (waiting := _waiting.get()) is None:
                draft.replace(destination)
            else:
                waiting.append((draft, destination))
        except BaseException:
            draft.unlink(missing_ok=True)
            raise
    except OSError as error:
        raise RunError(f"cannot write {str(path)!r}: {error.strerror}") from None


@contextmanager
def together(stale: Iterable[Path] = ()) -> Iterator[None]:
    """The files that the block writes appear only once all are whole, and the `stale` ones go then.

    Every old file goes before the first new one comes, so not even SIGKILL leaves the two side by side.
    """
    drafts: list[tuple[Path, Path]] = []
    outer = _waiting.set(drafts)
    try:
        yield
        new = {destination for _, destination in drafts}
        old = [*(path for path in stale if Path(os.path.realpath(path)) not in new), *new]
        try:
            _swap(old, drafts)
        except KeyboardInterrupt:
            _swap(old, drafts)
            raise
    finally:
        _waiting.reset(outer)
        for draft, _ in drafts:
            draft.unlink(missing_ok=True)


def _swap(old: list[Path], drafts: list[tuple[Path, Path]]) -> None:
    """If it is interrupted, calling it again does the rest."""
    try:
        while old:
            if old[-1].is_file():
                old[-1].unlink()
            old.pop()
        for draft, destination in drafts:
            if draft.exists():
                draft.replace(destination)
    except OSError as error:
        raise RunError(f"cannot replace {error.filename2 or error.filename!r}: {error.strerror}") from None


def write_bytes(path: str | Path, content: bytes) -> None:
    with _replacing(Path(path), "b") as file:
        file.write(content)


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
    with _replacing(Path(path), "t", encoding="utf-8", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_defused, header))
        writer.writerows([_defused(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)


@lru_cache(maxsize=4096)
def _defused(cell: str) -> str:
    """Control characters are shown as escapes. A leading apostrophe tells a spreadsheet that this is text."""
    return "'" * cell.lstrip().startswith(("=", "+", "-", "@", "'")) + plain(cell)


def check_formats(names: Iterable[str]) -> list[str]:
    formats = names.split(",") if isinstance(names, str) else names
    formats = list(dict.fromkeys(name.strip().lower() for name in formats))
    for name in formats:
        if name not in PLOT_FORMATS:
            raise InputError(f"{name!r} is not one of {', '.join(PLOT_FORMATS)}")
    return formats


def plot_format(path: Path) -> str:
    format = path.suffix.lower().lstrip(".")
    if format not in PLOT_FORMATS:
        raise InputError(f"a plot's name must end in .pdf, .svg or .png, unlike {str(path)!r}")
    return format
