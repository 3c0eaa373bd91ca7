"""Reads a workload in whatever format its content shows, and writes one in any."""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from ..scheduler.model.workload import Workload
from ..scheduler.support.errors import InputError
from ..scheduler.support.units import format_size, quoted
from .formats.coflowlib import read_coflowlib, write_coflowlib
from .formats.csv_header import find_header
from .formats.csv_workload import has_sizes_with_units, read_csv, write_csv
from .formats.flow_lists import FLOW_LISTS, is_htsim, read_flow_list, read_htsim
from .formats.json_workload import read_json, write_json
from .formats.size_cdf import read_size_cdf
from .formats.swim import is_swim, read_swim, swim_records
from .formats.traces import read_facebook, read_sincronia, read_sunflow, write_facebook, write_sincronia
from .logs.kinds import read_folder, read_log
from .logs.spark import read_spark
from .logs.spark_files import is_spark_log, part_of
from .reading.records import Records, is_whole
from .reading.source import Content, open_source
from .reading.text import Warn, lines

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
_PACKET_BYTES = 1500
_NORMALISED_RATES = 1000  # bytes per second: no real link is slower
READ_AS = (*FLOW_LISTS, "swim")


def read_workload(
    path: str | os.PathLike[str],
    *,
    warn: Warn | None = None,
    read_as: str | None = None,
    seed: int = 0,
    stages: bool = False,
) -> Workload:
    """Read CSV, JSON, the logs of Spark, Hadoop or PyTorch's profiler, or another tool's trace, by content.

    The file may be compressed by gzip, zstd or Spark; `FILE.zip:MEMBER` picks from a zip file by name or
    number, `-` is standard input, and a folder holds logs. With `stages`, logs give jobs, with their
    dependencies and computing times, and not coflows at their recorded times. `read_as` names a format that
    the content leaves in doubt: `hpcc`, `ns3-rdma`, `conweave` or `swim`. `seed` places SWIM's jobs. `warn`
    gets a message for whatever was left out or assumed. Bad input raises `InputError`.
    """
    with _naming(path, warn) as warn_with_name:
        return _read(os.fspath(path), warn_with_name, read_as, seed, stages).workload


def read_at_rate(
    path: str | os.PathLike[str],
    rate: float | None,
    *,
    warn: Warn,
    read_as: str | None = None,
    seed: int = 0,
    stages: bool = False,
) -> Reading:
    """`read_workload` for a caller that knows the links' rate, at which the sizes can be judged."""
    with _naming(path, warn) as warn_with_name:
        reading = _read(os.fspath(path), warn_with_name, read_as, seed, stages)
        workload = reading.workload if rate is None else reading.workload.with_rate(rate)
        if _are_tiny(workload) and reading.lacks_unit():
            warn_with_name(
                f"sizes are bytes, so the largest flow is only {format_size(workload.size.max())}. For MB, "
                "name the column `size (MB)` or write `4MB`; for normalised units, give --rate 1B/s"
            )
        return reading._replace(workload=workload)


def _are_tiny(workload: Workload) -> bool:
    """Whether, on real links, every flow fits in a packet, or most do and have fractions of a byte."""
    if workload.fabric.capacity.max() < _NORMALISED_RATES:
        return False
    small = workload.size[workload.size < _PACKET_BYTES]
    return len(small) == len(workload.size) or bool((small % 1 > 0).sum() > len(workload.size) / 2)


class Reading(NamedTuple):
    workload: Workload
    lacks_unit: Callable[[], bool] = lambda: False  # whether neither the format nor the file says "bytes"
    is_seeded: bool = False


@contextmanager
def _naming(path: str | os.PathLike[str], warn: Warn | None) -> Iterator[Warn]:
    path = os.fspath(path)
    name = "standard input" if path == "-" else path if path.isprintable() and path else repr(path)
    try:
        yield lambda message: warn(f"{name}: {message}") if warn else None
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _read(path: str, warn: Warn, read_as: str | None, seed: int, stages: bool) -> Reading:
    if read_as not in (None, *READ_AS):
        raise InputError(f"the format to read must be one of {', '.join(READ_AS)}, not {quoted(read_as)}")
    source = open_source(path)
    if not isinstance(source, Content):
        if read_as:
            raise InputError(f"a folder holds logs, and cannot be read as {read_as}")
        return Reading(read_folder(source, warn, stages=stages))
    if is_spark_log(source) and not read_as:
        part = part_of(source, warn)
        del source  # It is as large as its text.
        return Reading(read_spark([part], warn, stages=stages))
    if not read_as and (logged := read_log(source, warn, stages=stages)):
        return Reading(logged)
    text = source.text(warn)
    del source
    reading = _read_text(text, warn, read_as, seed)
    if stages and not reading.workload.jobs:
        raise InputError(
            "there are no stages to keep: those come from the logs of Spark, Hadoop and PyTorch's profiler, "
            "or from `job` and `after` in CSV or JSON"
        )
    return reading


def _read_text(text: str, warn: Warn, read_as: str | None, seed: int) -> Reading:
    if not text or text.isspace():
        raise InputError("the file is empty")
    if read_as in FLOW_LISTS:
        return Reading(read_flow_list(Records(text), warn, format=read_as))
    if not read_as and (reading := _recognised(text, warn)):
        return reading
    jobs = swim_records(text)
    if read_as or is_swim(jobs):
        return Reading(read_swim(jobs, warn, seed=seed), is_seeded=True)
    _refuse_distribution(text)
    number, line = next((number, line) for number, line in enumerate(lines(text), start=1) if line.strip())
    raise InputError(
        f"line {number}: {quoted(line.strip())} does not start a workload. Expected the CSV header "
        "`coflow,src,dst,size`, JSON, a log of Spark, Hadoop or PyTorch's profiler, or a Facebook, "
        "Sunflow, Sincronia, CoflowLib, SWIM, HPCC, ns3-rdma, ConWeave or htsim trace"
    )


def _recognised(text: str, warn: Warn) -> Reading | None:
    if _JSON_START.match(text):
        return Reading(
            read_json(text, warn), lambda: not re.search(r'"size"\s*:\s*"[^"]*[A-DF-Za-df-z]', text)
        )
    if is_htsim(text):
        return Reading(read_htsim(text, warn))
    if header := find_header(text):
        unit = header.unit["size"]
        return Reading(
            read_csv(text, header, warn), lambda: not unit and not has_sizes_with_units(text, header)
        )
    records = Records(text)
    if read := _trace_reader(list(islice(records.preview(), 3))):
        try:
            return Reading(read(records, warn))
        except InputError:
            _refuse_distribution(text)
            raise
    return None


def _refuse_distribution(text: str) -> None:
    try:
        if len(set(read_size_cdf(text).sizes)) < 2:  # as in a trace's header alone
            return
    except InputError:
        return
    raise InputError(
        "this is a distribution of sizes, and not a workload: draw one from it with "
        "`cofair generate mapreduce --volumes FILE`"
    )


def _trace_reader(opening: list[list[str]]) -> Callable[[Records, Warn], Workload] | None:
    if not opening or not is_whole(opening[0][0]):
        return None
    first = opening[0]
    if len(first) == 1:
        width = len(opening[:2][-1])
        return read_coflowlib if width == 1 else read_flow_list if width in (5, 6) else None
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
    if workload.jobs and format not in ("csv", "json"):
        raise InputError(
            f"the format {format} holds no jobs, so every stage would start at its job's arrival: "
            "write CSV or JSON"
        )
    if workload.declared is not None and format not in ("csv", "json"):
        warn(f"the format {format} holds no declared sizes, so they are lost and every size is exact")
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
