"""Spark's event logs: JSON objects in a row, from one application or from several, one after another.

A log says how many shuffle bytes each task wrote and fetched, but not who fetched from whom, or when. So a
stage is one coflow, released at its submission, and a host fetches from the others in proportion to what
they wrote. The events of an application may come in any order, as they do from `cat events_*`.

As stages, an application is one job, and a stage comes after those that wrote the shuffles that it reads.
"""

from __future__ import annotations

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ...scheduler.model.workload import Workload
from ...scheduler.support.errors import InputError
from ...scheduler.support.units import format_size, quoted
from ..reading.draft import check_name, number_ports
from ..reading.limits import SIZE
from ..reading.text import Warn, listed
from ..reading.timeline import Step, workload_of
from .fields import Fields
from .shuffles import shares
from .spark_files import Part
from .spark_lineage import Lineage, Shape

_field = Fields("Spark")
_next_value = re.compile(r"\S").search
_GIVE_THE_FOLDER = (
    "If files were joined, give their folder instead: only their names say whose events they hold"
)


class _Task(NamedTuple):
    id: int
    host: str
    fetched: int  # from other executors
    written: int
    launched_ms: int
    finished_ms: int
    waited_ms: int  # for its fetches


@dataclass
class _Stage:
    """One attempt at a stage, with the last task that succeeded for each partition."""

    submitted_ms: int | None = None
    expected_tasks: int = 0
    is_open: bool = False  # submitted, and not yet completed
    tasks: dict[int, _Task] = field(default_factory=dict)

    def fetching_ms(self, submitted_ms: int) -> float:
        """The same share of its duration as its tasks spent waiting for their fetches."""
        tasks = self.tasks.values()
        duration = max([0, *(task.finished_ms - submitted_ms for task in tasks)])
        busy = sum(task.finished_ms - task.launched_ms for task in tasks)
        return round(duration * min(sum(task.waited_ms for task in tasks) / max(busy, 1), 1))


def _shape(info: object) -> Shape:
    rdds = {_field(rdd, "RDD ID", int): _parents(rdd) for rdd in _field(info, "RDD Info", list)}
    reads = frozenset(
        (parent, rdd) for rdd, parents in rdds.items() for parent in parents if parent not in rdds
    )
    return Shape(max(rdds, default=-1), reads, _parents(info))


def _parents(info: object) -> tuple[int, ...]:
    return tuple(_field.checked(one, "Parent IDs", int) for one in _field(info, "Parent IDs", list, []))


class _Application:
    def __init__(self, name: str) -> None:
        self.name = name
        self.stages: dict[tuple[int, int], _Stage] = defaultdict(_Stage)
        self.shapes: dict[int, Shape] = {}  # of skipped stages too, which only their job lists
        self.fetched_by_any_attempt = 0
        self.has_started = self.has_ended = False
        self.is_disordered = False  # as when it has been given the events of another
        self.guessed: list[str] = []

    def add(self, kind: str, event: object) -> None:
        if kind in ("SparkListenerStageSubmitted", "SparkListenerStageCompleted"):
            self._describe(_field(event, "Stage Info", dict), is_submitted=kind.endswith("Submitted"))
        elif kind == "SparkListenerTaskEnd":
            self._add_task(event)
        elif kind == "SparkListenerJobStart":
            for info in _field(event, "Stage Infos", list, []):
                self.shapes.setdefault(_field(info, "Stage ID", int), _shape(info))
        elif kind == "SparkListenerApplicationEnd":
            self.has_ended = True

    def _describe(self, info: dict[str, Any], *, is_submitted: bool) -> None:
        stage = self._stage(info)
        if "Submission Time" in info:
            submitted_ms = _field(info, "Submission Time", int)
            if is_submitted and stage.submitted_ms not in (None, submitted_ms):
                raise InputError(f"stage {info['Stage ID']} is submitted a second time. {_GIVE_THE_FOLDER}")
            stage.submitted_ms = submitted_ms
        self.is_disordered |= self.has_ended and not stage.is_open
        stage.is_open = is_submitted
        stage.expected_tasks = _field(info, "Number of Tasks", int, 0)
        self.shapes[info["Stage ID"]] = _shape(info)

    def _stage(self, info: object) -> _Stage:
        return self.stages[_field(info, "Stage ID", int), _field(info, "Stage Attempt ID", int, 0)]

    def _add_task(self, event: object) -> None:
        info, metrics = _field(event, "Task Info", dict), _field(event, "Task Metrics", dict, {})
        task = _Task(
            _field(info, "Task ID", int),
            check_name(_field(info, "Host", str), "host"),
            _bytes(metrics, "Shuffle Read Metrics", "Remote Bytes Read"),
            _bytes(metrics, "Shuffle Write Metrics", "Shuffle Bytes Written"),
            _field(info, "Launch Time", int, 0),
            _field(info, "Finish Time", int, 0),
            _field(_field(metrics, "Shuffle Read Metrics", dict, {}), "Fetch Wait Time", int, 0),
        )
        reason = _field(_field(event, "Task End Reason", dict), "Reason", str)
        if reason != "Resubmitted":  # a second notice of a task that had succeeded
            self.fetched_by_any_attempt += task.fetched
        if reason == "Success":
            # Before Spark 3.3 there is only the index, which is the partition unless the stage is a retry.
            partition = _field(info, "Partition ID", int, -1)
            partition = partition if partition >= 0 else _field(info, "Index", int)
            stage = self._stage(event)
            stage.tasks[partition] = max(task, stage.tasks.get(partition, task))
            self.is_disordered |= not stage.is_open

    def steps(self, prefix: str) -> Iterator[Step]:
        """Every attempt at a stage that ran, whether or not it fetched anything."""
        planned_tasks: dict[int, int] = {}
        for (number, _), stage in self.stages.items():
            if any(task.written for task in stage.tasks.values()):
                planned_tasks[number] = max(planned_tasks.get(number, 1), stage.expected_tasks)
        lineage = Lineage(self.shapes, planned_tasks)
        outputs: dict[object, dict[int, _Task]] = defaultdict(dict)  # by shuffle and partition, as of now
        writers: dict[object, list[str]] = defaultdict(list)  # by shuffle
        for submitted_ms, (number, attempt) in sorted(
            (stage.submitted_ms, key) for key, stage in self.stages.items() if stage.submitted_ms is not None
        ):
            stage = self.stages[number, attempt]
            written: Counter[str] = Counter()
            for shuffle in lineage.inputs[number]:
                for task in outputs[shuffle].values():
                    written[task.host] += task.written
            fetched: Counter[str] = Counter()
            for partition, task in stage.tasks.items():
                fetched[task.host] += task.fetched
                if task.written:
                    outputs[lineage.output[number]][partition] = task
            name, flows = prefix + _stage_name(number, attempt), list(_flows(written, fetched))
            if flows and number in lineage.guessed:
                self.guessed.append(name)
            after = [writer for shuffle in lineage.inputs[number] for writer in writers[shuffle]]
            writers[lineage.output.get(number)].append(name)
            yield Step(
                name, self.name, submitted_ms, submitted_ms + stage.fetching_ms(submitted_ms), flows, after
            )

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
        others = {src: written[src] for src in written.keys() - {dst}}
        yield from ((src, dst, part) for src, part in shares(size, others or written))


def read_spark(parts: Iterable[Part], warn: Warn, *, stages: bool = False) -> Workload:
    applications = _applications(parts, warn)
    steps: list[Step] = []
    incomplete: list[str] = []
    for application in applications:
        prefix = f"{application.name}/" if len(applications) > 1 else ""
        steps += application.steps(prefix)
        incomplete += application.incomplete_stages(prefix)

    tasks = [task for one in applications for stage in one.stages.values() for task in stage.tasks.values()]
    _account_for_bytes(
        attempted=sum(application.fetched_by_any_attempt for application in applications),
        fetched=sum(task.fetched for task in tasks),
        placed=sum(int(size) for step in steps for _, _, size in step.flows),
        warn=warn,
    )
    if incomplete:
        warn(f"these stages lack tasks, because they failed or the log is not whole: {listed(incomplete)}")
    if guessed := [name for application in applications for name in application.guessed]:
        warn(f"the log does not say which shuffle of an RDD these read, so it is the last: {listed(guessed)}")
    warn(
        "Spark logs no flows, so each stage is taken to fetch at its submission, and from the other hosts "
        "in proportion to what they wrote"
    )
    if stages:
        warn("a stage's time is taken as computing, but for the share in which its tasks waited for fetches")

    hosts = sorted({task.host for task in tasks})
    ports, fabric = number_ports(hosts, warn)
    port_of = dict(zip(hosts, ports, strict=True))
    return workload_of(steps, fabric, warn, stages=stages, per_second=1000, port=port_of.__getitem__)


def _account_for_bytes(*, attempted: int, fetched: int, placed: int, warn: Warn) -> None:
    """Every remote byte in the log is in a flow or in a warning."""
    if not fetched:
        raise InputError("in this Spark event log, no task that succeeded fetched from another executor")
    if placed < fetched:
        problem = (
            f"the log lacks the stages or the mappers of {format_size(fetched - placed)} of its "
            f"{format_size(fetched)} of remote shuffle reads. "
            "If it was rolled into several files, give their folder"
        )
        if not placed:
            raise InputError(problem)
        warn(f"{problem}. Those bytes are left out")
    if fetched < attempted:
        warn(f"left out {format_size(attempted - fetched)} fetched by tasks that failed or ran twice")


def _applications(parts: Iterable[Part], warn: Warn) -> list[_Application]:
    applications: list[_Application] = []
    rolled: dict[str, _Application] = {}
    for part in parts:
        # Events that come before any start are those of the first application to start.
        found = [_Application(part.rolled_from or part.name or "unnamed")]
        if part.rolled_from:
            found = [rolled.setdefault(part.rolled_from, found[0])]
        _read_part(part, found, len(applications), warn)
        if len(found) > 1 and any(application.is_disordered for application in found):
            raise InputError(f"the events of several applications are out of order. {_GIVE_THE_FOLDER}")
        applications += [one for one in found if one not in applications[-1:]]
    if unfinished := [one.name for one in applications if not one.has_ended]:
        warn(
            f"the log of {listed(unfinished)} has no end, so later shuffles may be missing: it is cut short, "
            "the application still runs or was killed, or the rest is in other files of its folder"
        )
    return [application for application in applications if application.stages]


def _read_part(part: Part, found: list[_Application], earlier: int, warn: Warn) -> None:
    """Give each event to the last application in `found`, and append any further one that starts."""
    text, file = part.text, f"{quoted(part.name)}, " if part.name else ""
    decoder, end = json.JSONDecoder(), 0
    while value := _next_value(text, end):
        start = value.start()
        try:
            event, end = decoder.raw_decode(text, start)
            kind = _field(event, "Event", str)
            if kind == "SparkListenerApplicationStart":
                _start(event, found, earlier)
            found[-1].add(kind, event)
        except InputError as error:
            raise InputError(f"{file}line {_line(text, start)}: {error}") from None
        except (ValueError, RecursionError):
            place = f"{file}line {_line(text, start)}"
            if _line(text, start) < _line(text, len(text.rstrip())):
                raise InputError(f"{place}: this Spark event is not valid JSON") from None
            warn(f"{place} is cut short, as in the log of an application that still runs")
            return
    if part.is_cut:
        warn(
            f"{file}line {_line(text, len(text))}: the compressed stream is cut short, and is read up to here"
        )


def _start(event: object, found: list[_Application], earlier: int) -> None:
    if found[-1].has_started:
        found.append(_Application(""))
    application = found[-1]
    name = _field(event, "App ID", str, f"application-{earlier + len(found)}")
    attempt = _field(event, "App Attempt ID", str, "")
    application.name, application.has_started = f"{name}_{attempt}" if attempt else name, True
    application.is_disordered |= bool(application.stages) or application.has_ended


def _line(text: str, position: int) -> int:
    return 1 + (text.count("\n", 0, position) or text.count("\r", 0, position))


def _bytes(metrics: object, group: str, name: str) -> int:
    """Old versions leave out a group that has nothing to count."""
    size = _field(_field(metrics, group, dict, {name: 0}), name, int)
    SIZE.check(size)
    return size
