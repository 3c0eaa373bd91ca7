"""Spark's event logs: JSON objects in a row, from one application or from several, one after another.

A log says how many shuffle bytes each task wrote and fetched, but not who fetched from whom, or when. So a
stage is one coflow, released at its submission, and a host fetches from the others in proportion to what
they wrote. The events of an application may come in any order, as they do from `cat events_*`.
"""

from __future__ import annotations

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, TypeVar

from ...scheduler.model.workload import Workload
from ...scheduler.support.errors import InputError
from ...scheduler.support.units import format_size, quoted
from ..reading.draft import Draft, check_name, number_ports
from ..reading.limits import RELEASE, SIZE
from ..reading.text import Warn, listed

_T = TypeVar("_T")

is_spark_log = re.compile(r'\s*\{[^{}]{0,1000}"Event"\s*:').match
_next_value = re.compile(r"\S").search


class _Task(NamedTuple):
    id: int
    host: str
    fetched: int  # from other executors
    written: int


@dataclass
class _Stage:
    """One attempt at a stage, with the last task that succeeded for each partition."""

    submitted_ms: int | None = None
    expected_tasks: int = 0
    # RDDs, and not parent stages: Spark skips a parent if an earlier stage has already written its RDD.
    reads: set[int] = field(default_factory=set)
    writes: int = -1
    tasks: dict[int, _Task] = field(default_factory=dict)

    def describe(self, info: dict[str, Any]) -> None:
        if "Submission Time" in info:
            self.submitted_ms = _field(info, "Submission Time", int)
        self.expected_tasks = _field(info, "Number of Tasks", int, 0)
        rdds = _field(info, "RDD Info", list)
        own = {_field(rdd, "RDD ID", int) for rdd in rdds}
        parents = {
            _checked(one, "Parent IDs", int) for rdd in rdds for one in _field(rdd, "Parent IDs", list, [])
        }
        self.reads, self.writes = parents - own, max(own, default=-1)


class _Shuffle(NamedTuple):
    name: str
    submitted_ms: int
    flows: list[tuple[str, str, int]]


class _Application:
    def __init__(self, name: str) -> None:
        self.name = name
        self.stages: dict[tuple[int, int], _Stage] = defaultdict(_Stage)
        self.fetched_by_any_attempt = 0

    def add(self, kind: str, event: object) -> None:
        if kind in ("SparkListenerStageSubmitted", "SparkListenerStageCompleted"):
            info = _field(event, "Stage Info", dict)
            self._stage(info).describe(info)
        elif kind == "SparkListenerTaskEnd":
            self._add_task(event)

    def _stage(self, info: object) -> _Stage:
        return self.stages[_field(info, "Stage ID", int), _field(info, "Stage Attempt ID", int, 0)]

    def _add_task(self, event: object) -> None:
        info, metrics = _field(event, "Task Info", dict), _field(event, "Task Metrics", dict, {})
        task = _Task(
            _field(info, "Task ID", int),
            check_name(_field(info, "Host", str), "host"),
            _bytes(metrics, "Shuffle Read Metrics", "Remote Bytes Read"),
            _bytes(metrics, "Shuffle Write Metrics", "Shuffle Bytes Written"),
        )
        reason = _field(_field(event, "Task End Reason", dict), "Reason", str)
        if reason != "Resubmitted":  # a second notice of a task that had succeeded
            self.fetched_by_any_attempt += task.fetched
        if reason == "Success":
            # Before Spark 3.3 there is only the index, which is the partition unless the stage is a retry.
            partition = _field(info, "Partition ID", int, -1)
            partition = partition if partition >= 0 else _field(info, "Index", int)
            tasks = self._stage(event).tasks
            tasks[partition] = max(task, tasks.get(partition, task))

    def shuffles(self, prefix: str) -> Iterator[_Shuffle]:
        outputs: dict[int, dict[int, _Task]] = defaultdict(dict)  # by RDD and partition, as they stand now
        for submitted_ms, (number, attempt) in sorted(
            (stage.submitted_ms, key) for key, stage in self.stages.items() if stage.submitted_ms is not None
        ):
            stage = self.stages[number, attempt]
            written: Counter[str] = Counter()
            for rdd in stage.reads:
                for task in outputs[rdd].values():
                    written[task.host] += task.written
            fetched: Counter[str] = Counter()
            for partition, task in stage.tasks.items():
                fetched[task.host] += task.fetched
                if task.written:
                    outputs[stage.writes][partition] = task
            if flows := list(_flows(written, fetched)):
                yield _Shuffle(prefix + _stage_name(number, attempt), submitted_ms, flows)

    def incomplete_stages(self, prefix: str) -> Iterator[str]:
        """Those with a part in a shuffle, and fewer successful tasks than Spark planned."""
        for key, stage in sorted(self.stages.items()):
            shuffles = any(task.fetched or task.written for task in stage.tasks.values())
            if shuffles and len(stage.tasks) < stage.expected_tasks:
                yield prefix + _stage_name(*key)


def _stage_name(number: int, attempt: int) -> str:
    return f"stage-{number}" + f".{attempt}" * bool(attempt)


def _flows(written: Counter[str], fetched: Counter[str]) -> Iterator[tuple[str, str, int]]:
    """Whole bytes that add up to what each host fetched. It fetches from itself only if no other wrote."""
    for dst, size in sorted(fetched.items()):
        sources = sorted(written.keys() - {dst} or written)
        shares = list(accumulate((written[src] for src in sources), initial=0))
        for src, (low, high) in zip(sources, pairwise(shares), strict=True):
            if part := size * high // shares[-1] - size * low // shares[-1]:
                yield src, dst, part


def read_spark(text: str, warn: Warn) -> Workload:
    applications = _applications(text, warn)
    shuffles: list[_Shuffle] = []
    incomplete: list[str] = []
    for application in applications:
        prefix = f"{application.name}/" if len(applications) > 1 else ""
        shuffles += application.shuffles(prefix)
        incomplete += application.incomplete_stages(prefix)
    shuffles.sort(key=lambda shuffle: shuffle.submitted_ms)

    tasks = [task for one in applications for stage in one.stages.values() for task in stage.tasks.values()]
    _account_for_bytes(
        attempted=sum(application.fetched_by_any_attempt for application in applications),
        fetched=sum(task.fetched for task in tasks),
        placed=sum(size for shuffle in shuffles for _, _, size in shuffle.flows),
        warn=warn,
    )
    if incomplete:
        warn(f"these stages lack tasks, because they failed or the log is not whole: {listed(incomplete)}")
    warn(
        "Spark logs no flows, so each stage is taken to fetch at its submission, and from the other hosts "
        "in proportion to what they wrote"
    )

    hosts = sorted({task.host for task in tasks})
    ports, fabric = number_ports(hosts, warn)
    port_of = dict(zip(hosts, ports, strict=True))
    draft = Draft()
    for name, submitted_ms, flows in shuffles:
        coflow = draft.add_coflow(name, RELEASE.check((submitted_ms - shuffles[0].submitted_ms) / 1000))
        for src, dst, size in flows:
            draft.add_flow(coflow, port_of[src], port_of[dst], SIZE.check(size))
    return draft.finish(fabric, warn)


def _account_for_bytes(*, attempted: int, fetched: int, placed: int, warn: Warn) -> None:
    """Every remote byte in the log is in a flow or in a warning."""
    if not fetched:
        raise InputError("in this Spark event log, no task that succeeded fetched from another executor")
    if placed < fetched:
        problem = (
            f"the log lacks the stages or the mappers of {format_size(fetched - placed)} of its "
            f"{format_size(fetched)} of remote shuffle reads. If it was rolled into several files, join them"
        )
        if not placed:
            raise InputError(problem)
        warn(f"{problem}, or those bytes are left out")
    if fetched < attempted:
        warn(f"left out {format_size(attempted - fetched)} fetched by tasks that failed or ran twice")


def _applications(text: str, warn: Warn) -> list[_Application]:
    applications = [_Application("unnamed")]  # for what comes before any start
    decoder, end = json.JSONDecoder(), 0
    while value := _next_value(text, end):
        start = value.start()
        try:
            event, end = decoder.raw_decode(text, start)
            kind = _field(event, "Event", str)
            if kind == "SparkListenerApplicationStart":
                name = _field(event, "App ID", str, f"application-{len(applications)}")
                attempt = _field(event, "App Attempt ID", str, "")
                applications.append(_Application(f"{name}_{attempt}" if attempt else name))
            applications[-1].add(kind, event)
        except InputError as error:
            raise InputError(f"line {_line(text, start)}: {error}") from None
        except (ValueError, RecursionError):
            if _line(text, start) < _line(text, len(text.rstrip())):
                raise InputError(f"line {_line(text, start)}: this Spark event is not valid JSON") from None
            warn(f"line {_line(text, start)} is cut short, as in the log of an application that still runs")
            break
    return [application for application in applications if application.stages]


def _line(text: str, position: int) -> int:
    return 1 + (text.count("\n", 0, position) or text.count("\r", 0, position))


def _field(parent: object, name: str, kind: type[_T], default: _T | None = None) -> _T:
    value = parent.get(name) if isinstance(parent, dict) else None
    if value is None and default is None:
        raise InputError(f"this Spark event has no {name!r}")
    return _checked(default if value is None else value, name, kind)


def _checked(value: Any, name: str, kind: type[_T]) -> _T:
    if type(value) is not kind or (isinstance(value, int) and abs(value) >= 2**63):
        raise InputError(f"{quoted(str(value))} is not what Spark writes for {name!r}")
    return value


def _bytes(metrics: object, group: str, name: str) -> int:
    """Old versions leave out a group that has nothing to count."""
    size = _field(_field(metrics, group, dict, {name: 0}), name, int)
    SIZE.check(size)
    return size
