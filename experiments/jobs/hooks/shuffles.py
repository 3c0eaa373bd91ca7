"""Spark: what a stage fetches of earlier stages' shuffle output is a coflow.

A listener in the driver hears of stages and tasks. Spark does not wait for it, and places a reducer only as
it starts it. So the coflow is registered as the stage is submitted, for reducers spread evenly over the
workers, and revised if they then all start at once. A task's end says what its host really fetched.
"""

from __future__ import annotations

import functools
import json
import os
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from .link import Flows, link

VERSIONS = ("4.3",)
_MOST_BLOCKS = 200  # asking the JVM for a block's size takes a call each


@dataclass
class _Fetch:
    """One attempt of a stage that reads shuffles. Hosts are numbered as the job's are."""

    id: str
    shuffles: list[int]
    tasks: int
    output: Counter[int]  # the bytes that the map side wrote on each host
    placed: dict[int, int] = field(default_factory=dict)  # each partition's host
    running: Counter[int] = field(default_factory=Counter)
    fetched: Counter[int] = field(default_factory=Counter)  # from other hosts
    finished: dict[int, float] = field(default_factory=dict)  # when each host's last task did
    flows: Flows = ()
    busy_ms: int = 0  # of all its tasks
    waited_ms: int = 0  # of those, for their fetches

    def spread(self, hosts: list[int]) -> Flows:
        """The flows if every entry of `hosts` takes an equal part of all the output."""
        return [(src, dst, size / len(hosts)) for src, size in self.output.items() for dst in hosts]


class _Listener:
    class Java:
        implements = ("org.apache.spark.scheduler.SparkListenerInterface",)

    def __init__(self, context: Any) -> None:
        self._hosts = {address: n for n, address in enumerate(os.environ["COFAIR_HOSTS"].split())}
        self._workers = list(range(1, len(self._hosts)))
        self._to_json = context._jvm.org.apache.spark.util.JsonProtocol.sparkEventToJsonString
        # Through env(), py4j stumbles over a protobuf class that Spark does not ship.
        self._tracker = context._jsc.sc().taskScheduler().mapOutputTracker()
        self._writes: dict[int, int] = {}  # the shuffle that each stage writes
        self._written: dict[int, dict[int, tuple[int, int]]] = {}  # by shuffle and map: its host and bytes
        self._behind: dict[int, set[str]] = {}  # by shuffle, the last coflows on the way to it
        self._fetches: dict[tuple[int, int], _Fetch] = {}  # by stage and attempt

    def __getattr__(self, name: str) -> Any:
        """Spark calls one method for each kind of event."""
        if not name.startswith("on"):
            raise AttributeError(name)
        return functools.partial(self._hear, _HANDLERS.get(name))

    def _hear(self, handler: Any, event: Any) -> None:
        if handler and link.is_on:
            with link.guard():
                handler(self, event)

    def _read(self, event: Any) -> Any:
        return json.loads(self._to_json(event))

    def job_started(self, event: Any) -> None:
        """Its stages include those that are skipped because their output exists, under new numbers."""
        stages = event.stageInfos()
        for stage in map(stages.apply, range(stages.size())):
            if (shuffle := stage.shuffleDepId()).isDefined():
                self._writes[stage.stageId()] = shuffle.get()

    def stage_submitted(self, event: Any) -> None:
        stage = self._read(event)["Stage Info"]
        number, attempt, tasks = stage["Stage ID"], stage["Stage Attempt ID"], stage["Number of Tasks"]
        shuffles = [self._writes[parent] for parent in stage["Parent IDs"]]
        output: Counter[int] = Counter()
        for shuffle in shuffles:
            for host, size in self._written.get(shuffle, {}).values():
                output[host] += size
        behind = {id for shuffle in shuffles for id in self._behind.get(shuffle, ())}
        if tasks and sum(output.values()):
            id = f"stage-{number}" + (f".{attempt}" if attempt else "")
            fetch = self._fetches[number, attempt] = _Fetch(id, shuffles, tasks, output)
            fetch.flows = fetch.spread(self._workers)
            link.begin(id, fetch.flows, after=sorted(behind))
            behind = {id}
        if number in self._writes:
            self._behind.setdefault(self._writes[number], set()).update(behind)

    def task_started(self, event: Any) -> None:
        _, fetch, task, host = self._task(event)
        if fetch:
            is_new, fetch.placed[task["Partition ID"]] = task["Partition ID"] not in fetch.placed, host
            fetch.running[host] += 1
            if is_new and len(fetch.placed) == fetch.tasks and not fetch.finished:
                fetch.flows = self._by_blocks(fetch) or fetch.spread(list(fetch.placed.values()))
                link.revise(fetch.id, fetch.flows)

    def task_ended(self, event: Any) -> None:
        told, fetch, task, host = self._task(event)
        metrics = told.get("Task Metrics")
        if metrics and told["Stage ID"] in self._writes and told["Task End Reason"]["Reason"] == "Success":
            maps = self._written.setdefault(self._writes[told["Stage ID"]], {})
            maps[task["Partition ID"]] = host, metrics["Shuffle Write Metrics"]["Shuffle Bytes Written"]
        if fetch:
            fetch.running[host] -= 1
            fetch.busy_ms += task["Finish Time"] - task["Launch Time"]
            if metrics:
                fetch.fetched[host] += metrics["Shuffle Read Metrics"]["Remote Bytes Read"]
                fetch.waited_ms += metrics["Shuffle Read Metrics"]["Fetch Wait Time"]
            fetch.finished[host] = task["Finish Time"] / 1000
            if len(fetch.placed) == fetch.tasks and not fetch.running[host]:
                self._end(fetch, host)

    def stage_completed(self, event: Any) -> None:
        stage = self._read(event)["Stage Info"]
        if fetch := self._fetches.pop((stage["Stage ID"], stage["Stage Attempt ID"]), None):
            for host in self._workers:
                self._end(fetch, host)

    def _task(self, event: Any) -> tuple[Any, _Fetch | None, Any, int]:
        told = self._read(event)
        fetch, task = self._fetches.get((told["Stage ID"], told["Stage Attempt ID"])), told["Task Info"]
        return told, fetch, task, self._hosts[task["Host"]]

    def _end(self, fetch: _Fetch, host: int) -> None:
        """Spark says how much the host fetched, but not from where: that is taken to be as expected."""
        expected = [flow for flow in fetch.flows if flow[0] != host == flow[1] and flow[2]]
        expected = expected or [flow for flow in fetch.spread([host]) if flow[0] != host and flow[2]]
        total = sum(size for _, _, size in expected)
        flows = [(src, host, size * fetch.fetched[host] / total) for src, _, size in expected]
        share = min(fetch.waited_ms / max(fetch.busy_ms, 1), 1)
        link.end(fetch.id, host, when=fetch.finished.get(host), flows=flows, share=share)

    def _by_blocks(self, fetch: _Fetch) -> Flows | None:
        """The flows block by block. None if there are many, or adaptive execution merged partitions."""
        if fetch.tasks * sum(len(self._written.get(one, ())) for one in fetch.shuffles) > _MOST_BLOCKS:
            return None
        flows = []
        try:
            for shuffle in fetch.shuffles:
                statuses = self._tracker.shuffleStatuses().apply(shuffle).mapStatuses()
                for index, (src, written) in self._written.get(shuffle, {}).items():
                    size_of = statuses[index].getSizeForBlock
                    blocks = [(dst, size_of(partition)) for partition, dst in fetch.placed.items()]
                    total = sum(size for _, size in blocks)  # each is rounded up, by as much as a tenth
                    if total < 0.99 * written:
                        return None
                    flows += [(src, dst, size * written / total) for dst, size in blocks if size]
        except Exception:  # a partition that was split, or output that has been lost, has no block
            return None
        return flows


_HANDLERS = {
    "onJobStart": _Listener.job_started,
    "onStageSubmitted": _Listener.stage_submitted,
    "onTaskStart": _Listener.task_started,
    "onTaskEnd": _Listener.task_ended,
    "onStageCompleted": _Listener.stage_completed,
}


def attach(pyspark: Any) -> None:
    start = pyspark.SparkContext._do_init

    @functools.wraps(start)
    def start_and_listen(context: Any, *args: Any, **kwargs: Any) -> None:
        start(context, *args, **kwargs)
        with link.guard():
            if context.master != os.environ["MASTER"]:
                link.give_up(f"the script chose the master {context.master!r} and not the testbed's")
                return
            pyspark.java_gateway.ensure_callback_server_started(context._gateway)
            context._jsc.sc().addSparkListener(_Listener(context))

    pyspark.SparkContext._do_init = start_and_listen
