"""Which files of a folder are Spark's event logs, and in which order.

An application's log is one file, or is rolled into parts `eventlog_v2_APP/events_N_APP`. A history folder
holds the logs of many.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import PurePosixPath
from typing import NamedTuple

from ...scheduler.support.errors import InputError
from ...scheduler.support.units import quoted
from ..reading.source import ROLLED_PART, Content, Opener
from ..reading.text import Warn, decode, listed, opening

_starts_with_event = re.compile(r'\s*\{[^{}]{0,1000}"Event"\s*:').match


class Part(NamedTuple):
    """The text of one file. Its `name` is empty if it is the only one."""

    name: str
    text: str
    is_cut: bool
    rolled_from: str | None = None  # the application, if the file's name gives it


def is_spark_log(content: Content) -> bool:
    return bool(_starts_with_event(opening(content.data)))


def part_of(content: Content, warn: Warn, name: str = "", rolled_from: str | None = None) -> Part:
    return Part(name, decode(content.data, warn, may_be_cut=True), content.is_cut, rolled_from)


def parts_of_folder(files: Mapping[str, Opener], warn: Warn) -> Iterator[Part]:
    """One at a time, so that a long history need not fit in memory."""
    others, found = [], False
    for name, application in _in_order(files, warn):
        try:
            content = files[name]()
            if application or is_spark_log(content):
                found = True
                yield part_of(content, warn, name, application)
            else:
                others.append(name)
        except InputError as error:
            raise InputError(f"{quoted(name)}: {error}") from None
    if not found:
        raise InputError(
            "this is a directory with no Spark event log, Hadoop job history or PyTorch profiler trace in "
            "it; for any other format, name a file"
        )
    if others:
        warn(f"left out what holds no Spark events: {listed(others)}")


def _in_order(files: Mapping[str, Opener], warn: Warn) -> Iterator[tuple[str, str | None]]:
    rolled: dict[str, list[tuple[int, bool, str]]] = defaultdict(list)
    for name in sorted(files):
        base = PurePosixPath(name).name
        if part := ROLLED_PART.fullmatch(base):
            rolled[part[2]].append((int(part[1]), base.endswith(".compact"), name))
        elif not base.startswith("appstatus_"):
            yield name, None
    for application, parts in rolled.items():
        parts.sort()
        # A compacted part stands for itself and all before it.
        start = max((at for at, (_, is_compact, _) in enumerate(parts) if is_compact), default=0)
        number, is_compact, _ = parts[start]
        if is_compact:
            warn(f"Spark has compacted the log of {quoted(application)}, which drops its finished jobs")
        expected, before = number if is_compact else 1, ""
        for number, _, name in parts[start:]:
            if number < expected and before:
                raise InputError(f"{quoted(before)} and {quoted(name)} are one part of a log: remove one")
            if number > expected:
                lacking = (
                    f"part {expected}" if number == expected + 1 else f"parts {expected} to {number - 1}"
                )
                warn(
                    f"the log of {quoted(application)} lacks {lacking}, so bytes may be missing or misplaced"
                )
            expected, before = number + 1, name
            yield name, application
