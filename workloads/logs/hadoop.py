"""Hadoop's job histories. A MapReduce job's shuffle is one coflow, and a workflow is a job of such stages.

A history says how many bytes each mapper wrote and each reducer fetched, but not who fetched from whom. So a
reducer fetches from the mappers in proportion to what they wrote.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from ...scheduler.model.workload import Workload
from ...scheduler.support.errors import InputError
from ...scheduler.support.units import format_size, quoted
from ..reading.draft import check_name, number_ports
from ..reading.limits import SIZE
from ..reading.source import Content, naming
from ..reading.text import Warn, listed
from ..reading.timeline import Step, workload_of
from .hadoop_events import counter, events, field, optional
from .shuffles import shares

_COUNTERS = {"MAP": "MAP_OUTPUT_MATERIALIZED_BYTES", "REDUCE": "REDUCE_SHUFFLE_BYTES"}
_ADJACENCY = re.compile(r'"((?:\\.|[^"\\])*)"="((?:\\.|[^"\\])*)"')  # "parent"="child,child"


class _Attempt(NamedTuple):
    task: str
    host: str
    size: int
    started_ms: int
    done_ms: int  # with writing, or with fetching


class _History:
    """One MapReduce job."""

    def __init__(self) -> None:
        self.id = self.workflow = self.node = self.adjacencies = ""
        self.submitted_ms = 0
        self.has_succeeded = False
        self._started_ms: dict[str, int] = {}
        self._finished: dict[str, dict[str, _Attempt]] = {side: {} for side in _COUNTERS}
        self._failed: set[str] = set()  # An attempt may finish and then fail, as when its host is lost.
        self._fetched: dict[str, int] = {}  # by any attempt

    def add(self, kind: str, event: dict[str, Any]) -> None:
        side, _, outcome = kind.partition("_ATTEMPT_")
        if side in _COUNTERS:
            self._add_attempt(side, outcome, event)
        elif kind == "JOB_SUBMITTED":
            if self.id not in ("", id := check_name(field(event, "jobid", str), "job id")):
                raise InputError(f"a second job, {quoted(id)}, is submitted in one history")
            self.id, self.submitted_ms = id, field(event, "submitTime", int)
            self.workflow, self.node, self.adjacencies = (
                field.checked(optional(event, name) or "", name, str)
                for name in ("workflowId", "workflowNodeName", "workflowAdjacencies")
            )
        elif kind == "JOB_FINISHED":
            self.has_succeeded = True

    def _add_attempt(self, side: str, outcome: str, event: dict[str, Any]) -> None:
        id, size = field(event, "attemptId", str), counter(event, _COUNTERS[side])
        SIZE.check(size)
        if side == "REDUCE":
            self._fetched[id] = max(size, self._fetched.get(id, 0))
        if outcome == "STARTED":
            self._started_ms[id] = field(event, "startTime", int)
        elif outcome == "FINISHED":
            done_ms = field(event, "shuffleFinishTime", int, 0) or field(event, "finishTime", int)
            task, host = field(event, "taskid", str), check_name(field(event, "hostname", str), "host")
            self._finished[side][id] = _Attempt(task, host, size, self._started_ms.get(id, done_ms), done_ms)
        else:
            self._failed.add(id)

    def attempts(self, side: str) -> list[_Attempt]:
        """One that finished for each task: the last, and if possible one that did not fail afterwards."""
        ranked = sorted(self._finished[side].items(), key=lambda pair: pair[0] not in self._failed)
        return list({attempt.task: attempt for _, attempt in ranked}.values())

    def shuffle(self, left_out: Counter[str]) -> Step:
        """Adds to `left_out` the bytes that are in no flow, by their reason."""
        maps, reduces = self.attempts("MAP"), self.attempts("REDUCE")
        written, fetched = _by_host(maps), _by_host(reduces)
        flows = [(src, dst, part) for dst, size in fetched.items() for src, part in shares(size, written)]
        left_out["that reducers fetched from their own hosts"] += sum(n for a, b, n in flows if a == b)
        left_out["whose mappers are not in the history"] += 0 if written else fetched.total()
        left_out["fetched by reducers that failed or ran twice"] += (
            sum(self._fetched.values()) - fetched.total()
        )
        first_fetch = min((one.started_ms for one in reduces), default=self.submitted_ms)
        began = max([first_fetch, *(one.done_ms for one in maps)])
        ended = max([began, *(one.done_ms for one in reduces)])
        remote = sorted(flow for flow in flows if flow[0] != flow[1])
        return Step(self.id, self.workflow or self.id, began, ended, remote)

    def parents(self, nodes: dict[str, list[str]]) -> Iterator[str]:
        """`nodes` has the ids of the workflow's earlier jobs. A node with none may be no MapReduce job."""
        before = defaultdict(list)
        for pair in _ADJACENCY.findall(self.adjacencies):
            parent, children = (re.sub(r"\\(.)", r"\1", text) for text in pair)
            for child in children.split(","):
                before[child.strip()].append(parent)
        found = list(before[self.node])
        for node in found:
            if node in nodes:
                yield from nodes[node]
            else:
                found += [parent for parent in before[node] if parent not in found]


def _by_host(attempts: list[_Attempt]) -> Counter[str]:
    sizes: Counter[str] = Counter()
    for attempt in attempts:
        sizes[attempt.host] += attempt.size
    return +sizes


def read_hadoop(files: Iterable[tuple[str, Content]], warn: Warn, *, stages: bool) -> Workload:
    histories = sorted(_histories(files, warn), key=lambda history: history.submitted_ms)
    left_out: Counter[str] = Counter()
    workflows: dict[str, dict[str, list[str]]] = defaultdict(dict)
    steps = []
    for history in histories:
        shuffle = history.shuffle(left_out)
        nodes, submitted_ms = workflows[shuffle.job], history.submitted_ms
        maps = Step(
            f"{history.id}\0maps", shuffle.job, submitted_ms, submitted_ms, (), [*history.parents(nodes)]
        )
        steps += [maps, shuffle._replace(after=[maps.id])]
        nodes.setdefault(history.node, []).append(history.id)

    losses = [f"{format_size(size)} {reason}" for reason, size in left_out.items() if size]
    if not any(step.flows for step in steps):
        causes = "".join(f"; there are {loss}" for loss in losses)
        raise InputError(
            f"in this Hadoop history, no reducer that finished fetched from another host{causes}"
        )
    for loss in losses:
        warn(f"left out {loss}")
    if idle := [step.id for step in steps[1::2] if not step.flows]:
        warn(f"these jobs shuffled nothing between hosts, so they are no coflows: {listed(idle)}")
    if failed := [history.id for history in histories if not history.has_succeeded]:
        warn(
            f"these jobs may lack tasks, because they failed or their history is not whole: {listed(failed)}"
        )
    warn(
        "Hadoop logs no flows, so a shuffle is taken to start once its mappers have ended and a reducer has "
        "started, and to fetch from the mappers in proportion to what they wrote"
    )
    hosts = sorted(
        {one.host for history in histories for side in _COUNTERS for one in history.attempts(side)}
    )
    ports, fabric = number_ports(hosts, warn)
    port_of = dict(zip(hosts, ports, strict=True))
    return workload_of(steps, fabric, warn, stages=stages, per_second=1000, port=port_of.__getitem__)


def _histories(files: Iterable[tuple[str, Content]], warn: Warn) -> Iterator[_History]:
    seen: set[str] = set()
    for name, content in files:
        found: list[_History] = []
        with naming(name, warn) as warn_with_name:
            for event in events(content, warn_with_name):
                if event is None:
                    found.append(_History())
                    continue
                try:
                    found[-1].add(*event[1:])
                except InputError as error:
                    raise InputError(f"{event[0]}: {error}") from None
            for history in found:
                if not history.id:
                    warn_with_name("left out a history that has no JOB_SUBMITTED event")
                elif history.id in seen:
                    raise InputError(f"this is a second history of {quoted(history.id)}: remove one")
                else:
                    seen.add(history.id)
                    yield history
