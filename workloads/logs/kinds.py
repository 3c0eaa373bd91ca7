"""The logs of programs that ran, one file or a folder: Spark's, Hadoop's, or those of PyTorch's profiler."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress

from ...scheduler.model.workload import Workload
from ...scheduler.support.errors import InputError
from ..reading.source import Content, Opener, has_rolled_log, naming
from ..reading.text import Warn, listed
from .hadoop import read_hadoop
from .hadoop_events import is_history
from .profiler import read_profiler
from .profiler_events import is_trace
from .spark import read_spark
from .spark_files import is_spark_log, parts_of_folder

IsOfKind = Callable[[Content], bool]

_READERS = {is_history: read_hadoop, is_trace: read_profiler}


def read_log(content: Content, warn: Warn, *, stages: bool) -> Workload | None:
    """None if this is neither a history nor a trace."""
    kind = next((is_one for is_one in _READERS if is_one(content)), None)
    return _READERS[kind]([("", content)], warn, stages=stages) if kind else None


def read_folder(files: Mapping[str, Opener], warn: Warn, *, stages: bool) -> Workload:
    kind = is_spark_log if has_rolled_log(list(files)) else _first_kind(files)
    if kind in _READERS:
        return _READERS[kind](_of_kind(kind, files, warn), warn, stages=stages)
    return read_spark(parts_of_folder(files, warn), warn, stages=stages)


def _first_kind(files: Mapping[str, Opener]) -> IsOfKind:
    for name in sorted(files):
        with suppress(InputError):  # The reader reports it.
            content = files[name]()
            for is_one in (is_spark_log, *_READERS):
                if is_one(content):
                    return is_one
    return is_spark_log


def _of_kind(is_one: IsOfKind, files: Mapping[str, Opener], warn: Warn) -> Iterator[tuple[str, Content]]:
    """One at a time, so that they need not all fit in memory."""
    others = []
    for name in sorted(files):
        if not name.endswith(("_conf.xml", ".summary")):  # Hadoop keeps these beside each history.
            with naming(name, warn):
                content = files[name]()
            if is_one(content):
                yield name, content
            else:
                others.append(name)
    if others:
        warn(f"left out what is not a log of the same kind as the rest: {listed(others)}")
