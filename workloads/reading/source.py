"""Gets a workload's bytes, unpacked: from a file, standard input, a member of a zip file, or a folder."""

from __future__ import annotations

import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

from ...scheduler.support.errors import InputError
from ...scheduler.support.units import quoted
from .compression import CHUNK, unpacked
from .limits import MAX_FILE_BYTES
from .text import Warn, decode, listed

# zipfile raises RuntimeError for a password or an unknown compression method, and ValueError for bad offsets.
_DAMAGED = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError, ValueError)
_SPREADSHEET = "this is a spreadsheet; save it as CSV first"
ROLLED_PART = re.compile(r"events_([0-9]{1,18})_([^.]+).*")  # of a Spark log: its number and its application


class Content(NamedTuple):
    data: bytes
    is_cut: bool = False  # the compressed stream broke off after `data`

    def text(self, warn: Warn) -> str:
        if self.is_cut:
            raise InputError("the archive cannot be read: it is cut short")
        return decode(self.data, warn)


Opener = Callable[[], Content]


def open_source(path: str) -> Content | dict[str, Opener]:
    """One file's content, or the files of a folder by name. A zip file of rolled logs is a folder.

    `path` may be `-` for standard input, or `FILE.zip:MEMBER`.
    """
    member = None
    if not os.path.exists(path) and (match := re.fullmatch(r"(.+?\.zip):(.+)", path, re.IGNORECASE)):
        path, member = match.groups()
    if path != "-" and member is None and os.path.isdir(path):
        return _folder(Path(path))
    data = _read_file(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(_SPREADSHEET)
    if member is None and not data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _unpack(data)
    with _refusing_damage():
        archive = zipfile.ZipFile(io.BytesIO(data))
        if member is None and has_rolled_log(names := _names(archive)):
            return {name: partial(_read_member, archive, archive.getinfo(name)) for name in names}
        return _read_member(archive, _choose(archive, member, Path(path).name))


def read_text(path: str, warn: Warn) -> str:
    source = open_source(path)
    if not isinstance(source, Content):
        raise InputError("this is a directory: name a file")
    return source.text(warn)


@contextmanager
def naming(name: str, warn: Warn) -> Iterator[Warn]:
    """Puts the name of one of a folder's files before errors and warnings. A file by itself has none."""
    prefix = f"{quoted(name)}: " if name else ""
    try:
        yield lambda message: warn(prefix + message)
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None


def _folder(folder: Path) -> dict[str, Opener]:
    """Its files, those of the rolled logs in it, and the histories that Hadoop files under their dates.

    Any other folder or device in it counts as empty.
    """
    files: dict[str, Opener] = {}
    try:
        for entry in folder.iterdir():
            inner = list(entry.iterdir()) if entry.is_dir() and not entry.name.startswith(".") else []
            if not has_rolled_log([one.name for one in inner]):
                inner = list(entry.rglob("*.jhist*")) if inner and entry.name.isdigit() else []
            for path in inner or [entry]:
                if not path.name.startswith("."):
                    files[path.relative_to(folder).as_posix()] = partial(_read_entry, path)
    except OSError as error:
        raise InputError(f"{quoted(Path(error.filename).name)}: {error.strerror}") from None
    return files


def has_rolled_log(names: list[str]) -> bool:
    """A researcher's own `events_1_small.csv` is not part of one."""
    parts = [name for name in map(_base, names) if ROLLED_PART.fullmatch(name)]
    return any(not re.search(r"\.(csv|tsv|txt|json)", name, re.IGNORECASE) for name in parts)


def _read_entry(path: Path) -> Content:
    return _unpack(_read_file(str(path)) if path.is_file() else b"")


def _read_file(path: str) -> bytes:
    try:
        if path == "-":
            return _read_capped(sys.stdin.buffer)
        with open(path, "rb") as file:
            _check_size(os.fstat(file.fileno()).st_size)
            return _read_capped(file)
    except OSError as error:
        raise InputError(error.strerror or str(error)) from None


def _read_member(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> Content:
    _check_size(info.file_size)
    with _refusing_damage(), archive.open(info) as inner:
        return _unpack(_read_capped(inner))


def _unpack(data: bytes) -> Content:
    if (pieces := unpacked(data)) is None:
        return Content(data)
    plain = io.BytesIO()
    with _refusing_damage():
        try:
            for piece in pieces:
                plain.write(piece)
                _check_size(plain.tell())
        except EOFError:
            return Content(plain.getvalue(), is_cut=True)
    return Content(plain.getvalue())


@contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGED as error:
        raise InputError(f"the archive cannot be read: {quoted(str(error))}") from None


def _check_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(f"the file is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")


def _read_capped(file: IO[bytes] | io.BufferedIOBase) -> bytes:
    """Pipes, devices and archives cannot be trusted to know their size."""
    data = io.BytesIO()
    while chunk := file.read(CHUNK):
        data.write(chunk)
        _check_size(data.tell())
    return data.getvalue()


def members(path: str) -> list[str]:
    """A path for each file of `FILE.zip`. Any other path stands for itself, as do Spark's and bad ones."""
    if path.lower().endswith(".zip"):
        with suppress(*_DAMAGED), zipfile.ZipFile(path) as archive:
            if not has_rolled_log(names := _names(archive)):
                return [f"{path}:{name}" for name in names]
    return [path]


def _names(archive: zipfile.ZipFile) -> list[str]:
    if {"[Content_Types].xml", "META-INF/manifest.xml"} & set(archive.namelist()):
        raise InputError(_SPREADSHEET)
    names = sorted(
        name
        for name in archive.namelist()
        if not name.endswith("/") and not name.startswith("__MACOSX/") and not _base(name).startswith(".")
    )
    if not names:
        raise InputError("the archive is empty")
    return names


def _choose(archive: zipfile.ZipFile, member: str | None, archive_name: str) -> zipfile.ZipInfo:
    names = _names(archive)
    if member is None:
        matches = names
    elif member in names:
        matches = [member]
    elif re.fullmatch("[0-9]{1,9}", member):
        matches = names[int(member) - 1 : int(member)]
    else:
        matches = [name for name in names if _base(name) == member]
    if len(matches) == 1:
        return archive.getinfo(matches[0])
    problem = "the archive holds several files" if matches else f"the archive has no file {quoted(member)}"
    raise InputError(
        f"{problem}; choose one by its name or by a number from 1 to {len(names)}, "
        f"as in {archive_name}:1. It holds {listed(map(_base, names), most=2)}"
    )


def _base(name: str) -> str:
    return PurePosixPath(name).name
