"""Reads a workload in whatever format its content shows, and writes one in any."""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

from ..scheduler.model.workload import Workload
from ..scheduler.support.errors import InputError
from ..scheduler.support.units import quoted
from .formats.coflowlib import read_coflowlib, write_coflowlib
from .formats.csv_header import find_header
from .formats.csv_workload import read_csv, write_csv
from .formats.flow_lists import is_htsim, read_hpcc, read_htsim
from .formats.json_workload import read_json, write_json
from .formats.spark import is_spark_log, read_spark
from .formats.traces import read_facebook, read_sincronia, read_sunflow, write_facebook, write_sincronia
from .reading.records import Records, is_whole
from .reading.source import read_bytes
from .reading.text import Warn, decode, lines

_WRITERS: dict[str, Callable[[Workload, Warn], Iterator[str]]] = {
    "csv": write_csv,
    "json": write_json,
    "facebook": write_facebook,
    "sincronia": write_sincronia,
    "coflowlib": write_coflowlib,
}
FORMATS = tuple(_WRITERS)
"""The names of the formats that `write_workload` writes. `read_workload` recognises these and more."""

_JSON_START = re.compile(r"\s*(\{|\[\s*([\[\]{]|$))")  # and not a title such as `[draft]`


def read_workload(path: str | os.PathLike[str], *, warn: Warn | None = None) -> Workload:
    """Read CSV, JSON, a Spark event log or another tool's trace, whatever the file is called.

    The file may be compressed by gzip or zstd; `FILE.zip:MEMBER` picks from a zip file by name or number, and
    `-` is standard input. `warn` gets a message for whatever was left out or assumed. Bad input raises
    `InputError`.
    """
    path = os.fspath(path)
    name = "standard input" if path == "-" else path if path.isprintable() and path else repr(path)

    def warn_with_name(message: str) -> None:
        if warn:
            warn(f"{name}: {message}")

    try:
        return parse(decode(read_bytes(path), warn_with_name), warn_with_name)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def parse(text: str, warn: Warn) -> Workload:
    if not text or text.isspace():
        raise InputError("the file is empty")
    if is_spark_log(text):
        return read_spark(text, warn)
    if _JSON_START.match(text):
        return read_json(text, warn)
    if is_htsim(text):
        return read_htsim(text, warn)
    if header := find_header(text):
        return read_csv(text, header, warn)
    records = Records(text)
    if read := _trace_reader(list(islice(records.preview(), 3))):
        return read(records, warn)
    number, line = next((number, line) for number, line in enumerate(lines(text), start=1) if line.strip())
    raise InputError(
        f"line {number}: {quoted(line.strip())} does not start a workload. Expected the CSV header "
        "`coflow,src,dst,size`, JSON, a Spark event log, or a Facebook, Sunflow, Sincronia, CoflowLib, "
        "HPCC or htsim trace"
    )


def _trace_reader(opening: list[list[str]]) -> Callable[[Records, Warn], Workload] | None:
    if not opening or not is_whole(opening[0][0]):
        return None
    first = opening[0]
    if len(first) == 1:
        return {1: read_coflowlib, 6: read_hpcc}.get(len(opening[:2][-1]))
    if any("#" in field for fields in opening for field in fields):
        return read_sunflow
    if any(":" in field for fields in opening for field in fields):
        return read_facebook
    # Without its header, only a line that adds up tells Sincronia's format from any table of numbers.
    if len(first) == 2 or (len(first) >= 8 and first[2] == f"{(len(first) - 5) / 3:.10g}"):
        return read_sincronia
    return None


def format_workload(workload: Workload, format: str, warn: Warn) -> Iterator[str]:
    """The text of a workload file, in pieces. A workload that does not fit is refused before the first."""
    if format not in _WRITERS:
        raise InputError(f"the format must be one of {', '.join(FORMATS)}, not {quoted(format)}")
    pieces = _WRITERS[format](workload, warn)
    return chain([next(pieces)], pieces)


def write_workload(
    workload: Workload, path: str | os.PathLike[str], *, format: str | None = None, warn: Warn | None = None
) -> None:
    """Write one of `FORMATS`: by default JSON if `path` ends in `.json`, and otherwise CSV.

    `warn` gets a message for whatever the format cannot hold. The file is replaced whole or not at all.
    """
    path = Path(path)
    require_plain_name(path)
    format = format or ("json" if path.suffix.lower() == ".json" else "csv")
    pieces = format_workload(workload, format, warn or (lambda message: None))
    try:
        if path.exists() and not path.is_file():  # a pipe or a device
            _write(path, pieces, "w")
        else:
            _replace(Path(os.path.realpath(path)), pieces)
    except OSError as error:
        raise InputError(f"cannot write {str(path)!r}: {error.strerror}") from None


def require_plain_name(path: Path) -> None:
    """Refuse to write under a name that promises an archive or a spreadsheet."""
    if path.suffix.lower() in (".gz", ".zip", ".xlsx", ".xls", ".ods"):
        raise InputError(f"cannot write {quoted(path.name)}: workloads are written as plain text")


def _replace(path: Path, pieces: Iterable[str]) -> None:
    partial = path.with_name(f".cofair-{os.urandom(6).hex()}.partial")
    try:
        _write(partial, pieces, "x")
        if path.exists():
            shutil.copymode(path, partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _write(path: Path, pieces: Iterable[str], mode: str) -> None:
    with open(path, mode, encoding="utf-8", newline="") as file:
        file.writelines(pieces)
