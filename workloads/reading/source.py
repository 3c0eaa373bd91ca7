"""Gets a workload's bytes: from a file, standard input, a gzip or zstd file, or a member of a zip file."""

from __future__ import annotations

import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import IO

from ...scheduler.support.errors import InputError
from ...scheduler.support.units import quoted
from .limits import MAX_FILE_BYTES
from .text import listed

# zipfile raises RuntimeError for a password or an unknown compression method, and ValueError for bad offsets.
_DAMAGED = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError, ValueError)
_SPREADSHEET = "this is a spreadsheet; save it as CSV first"
_SPARK_CODECS = (b"LZ4Block", b"ZV\0", b"ZV\1", b"\x82SNAPPY")
_CHUNK = 2**20


def read_bytes(path: str) -> bytes:
    """`path` may be `-` for standard input, or `FILE.zip:MEMBER`."""
    member = None
    if not os.path.exists(path) and (match := re.fullmatch(r"(.+?\.zip):(.+)", path, re.IGNORECASE)):
        path, member = match.groups()
    try:
        if path == "-":
            data = _read_capped(sys.stdin.buffer)
        else:
            with open(path, "rb") as file:
                _check_size(os.fstat(file.fileno()).st_size)
                data = _read_capped(file)
    except OSError as error:
        raise InputError(error.strerror or str(error)) from None

    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(_SPREADSHEET)
    try:
        if member is not None or data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                info = _choose(archive, member, Path(path).name)
                _check_size(info.file_size)
                with archive.open(info) as inner:
                    data = _read_capped(inner)
        if data.startswith(b"\x1f\x8b"):
            with gzip.open(io.BytesIO(data)) as unzipped:
                return _read_capped(unzipped)
        if data.startswith(b"\x28\xb5\x2f\xfd"):
            return _read_zstd(data)
    except InputError:
        raise
    except _DAMAGED as error:
        raise InputError(f"the archive cannot be read: {quoted(str(error))}") from None
    if data.startswith(_SPARK_CODECS):
        raise InputError(
            "Spark's lz4, lzf and snappy are not read; set spark.eventLog.compression.codec=zstd"
        )
    return data


def _read_zstd(data: bytes) -> bytes:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    try:
        with zstd.ZstdFile(io.BytesIO(data)) as unpacked:
            return _read_capped(unpacked)
    except zstd.ZstdError as error:
        raise OSError(error) from None


def _check_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(f"the file is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")


def _read_capped(file: IO[bytes] | io.BufferedIOBase) -> bytes:
    """Pipes, devices and archives cannot be trusted to know their size."""
    data = io.BytesIO()
    while chunk := file.read(_CHUNK):
        data.write(chunk)
        _check_size(data.tell())
    return data.getvalue()


def members(path: str) -> list[str]:
    """A path for each file of `FILE.zip`. Any other path stands for itself, as does a bad archive."""
    if path.lower().endswith(".zip"):
        with suppress(*_DAMAGED), zipfile.ZipFile(path) as archive:
            return [f"{path}:{name}" for name in _names(archive)]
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
