"""Between a job's hooks and the controller. It registers each coflow once, reports its ends, and times it.

The hooks send JSON lines over a Unix socket, and number the hosts as the job lists them:

- `begin`, with `id`, `flows` and `parts`, is answered with one byte once the rules are in place. With one
  part every caller knows all the flows. With more, each brings its own, and the last completes the coflow.
  It may list the coflows that this one comes `after`.
- `revise` gives a coflow that is under way better `flows`.
- `end` says that `host` had all its bytes at `time`, and may give the `flows` that it really got, and the
  `share` of the coflow's time that was not computing.
- `give up` says `why` the job goes on unscheduled.

Each names its `caller`. A caller that begins an id again, as a job's second program does, means a new coflow.
"""

from __future__ import annotations

import json
import socket
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from ...controller.client import ApiError, ApiUnavailable, Client
from ...controller.schema.replies import CoflowStatus
from ...topologies.spec import duplex_ip
from ..measured.iperf_jobs import patiently
from .job import Job

# A job waits no longer than this for its rules, or for the other ranks' parts.
PATIENCE_SECONDS = 1.0
_WORTH_REVISING = 0.1  # of the bytes

Sizes = Counter[tuple[int, int]]  # bytes by source and destination port


@dataclass
class SeenCoflow:
    """A coflow as its job told of it. Times are Unix times, and `sizes` are the best known at its end."""

    id: str
    began: float
    sizes: Sizes = field(default_factory=Counter)
    registered_bytes: int = 0  # what the controller was last told, if it took the coflow
    ended: dict[int, float] = field(default_factory=dict)  # by the port that received
    joined: float = 0.0  # when its last caller began it
    after: list[str] | None = None  # None if the hook does not know, and only the times tell
    network_share: float = 1.0

    @property
    def is_whole(self) -> bool:
        return all(dst in self.ended for _, dst in self.sizes)

    @property
    def cct(self) -> float:
        return max(self.ended[dst] for _, dst in self.sizes) - self.began


@dataclass
class _Live:
    seen: SeenCoflow
    parts: int = 0
    is_ready: threading.Event = field(default_factory=threading.Event)
    registration: Future[CoflowStatus | None] | None = None
    revisions: int = 0


class Broker:
    """A context manager that serves one job's hooks at `path`. `number` is the one that its pods have."""

    def __init__(self, api: str, job: Job, number: int, path: Path, warn: Callable[[str], None]) -> None:
        self.warning: str | None = None  # why some of the job's traffic was not scheduled
        self._job, self._number, self._path, self._warn = job, number, path, warn
        self._client = Client(api)
        self._coflows: dict[str, _Live] = {}
        self._uses: Counter[tuple[str, str]] = Counter()  # by caller and id
        self._lock, self._stop = threading.RLock(), threading.Event()
        self._registrar, self._reporter = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
        self._is_late = False  # the controller is keeping a registration waiting
        self._readers: list[threading.Thread] = []

    def __enter__(self) -> Broker:
        self._listener = socket.socket(socket.AF_UNIX)
        self._listener.bind(str(self._path))
        self._listener.listen(1024)
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stop.set()
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        for pool in (self._registrar, self._reporter):
            pool.shutdown(cancel_futures=True)
        self._client.close()

    def coflows(self) -> list[SeenCoflow]:
        """All that were registered or sent, whole or not, in the order in which they began.

        Call it once the job's processes have ended.
        """
        deadline = time.monotonic() + PATIENCE_SECONDS
        for reader in self._readers.copy():
            reader.join(max(deadline - time.monotonic(), 0))
        with self._lock:
            kept: list[SeenCoflow] = []
            stand_ins: dict[str, list[str]] = {}  # for each that is not kept, its parents
            for id, live in self._coflows.items():
                seen = live.seen
                seen.after = seen.after and [one for up in seen.after for one in stand_ins.get(up, [up])]
                if seen.sizes or seen.registered_bytes:
                    kept.append(seen)
                else:
                    stand_ins[id] = seen.after or []
            return kept

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                reader = threading.Thread(target=self._read, args=self._listener.accept()[:1], daemon=True)
                reader.start()
                self._readers.append(reader)

    def _read(self, hook: socket.socket) -> None:
        with hook, hook.makefile("rb") as lines, suppress(OSError):
            for line in lines:
                try:
                    self._take(hook, json.loads(line))
                except (ValueError, LookupError, TypeError) as error:
                    self._give_warning(f"its hook sent a message that cannot be read ({error!r})")
                    return
                except RuntimeError:  # the job is over, and the pools take no more
                    return

    def _take(self, hook: socket.socket, message: dict[str, Any]) -> None:
        if message["op"] == "give up":
            self._give_warning(str(message["why"]))
            return
        caller, after = message["caller"], message.get("after")
        with self._lock:
            self._uses[caller, message["id"]] += message["op"] == "begin"
            id = self._latest(caller, message["id"])
            after = after and [self._latest(caller, parent) for parent in after]
        if message["op"] == "begin":
            self._begin(id, self._sizes(message["flows"]), message["parts"], after)
            hook.sendall(b"\n")
        elif message["op"] == "revise":
            self._revise(self._coflows[id], self._sizes(message["flows"]))
        else:
            got = None if message["flows"] is None else self._sizes(message["flows"])
            self._coflows[id].seen.network_share = float(message.get("share", 1))
            self._end(self._coflows[id], self._job.hosts[message["host"]], message["time"], got)

    def _latest(self, caller: str, id: str) -> str:
        return id + (f"~{self._uses[caller, id]}" if self._uses[caller, id] > 1 else "")

    def _sizes(self, flows: Iterable[Sequence[Any]]) -> Sizes:
        sizes: Sizes = Counter()
        for src, dst, size in flows:
            if src != dst:  # or it never leaves the host
                sizes[self._job.hosts[src], self._job.hosts[dst]] += round(size)
        return +sizes

    def _give_warning(self, why: str) -> None:
        with self._lock:
            is_first, self.warning = not self.warning, self.warning or why
        if is_first:
            self._warn(f"job {self._job.name!r} goes on unscheduled: {why}")

    def _begin(self, id: str, sizes: Sizes, parts: int, after: list[str] | None) -> None:
        with self._lock:
            after = after and [parent for parent in after if parent in self._coflows and parent != id]
            live = self._coflows.setdefault(id, _Live(SeenCoflow(id, time.time(), after=after)))
            live.seen.joined = time.time()
            live.parts += 1
            if live.parts <= parts:
                live.seen.sizes += sizes
            if live.parts == parts:
                self._submit(live)
        if not (self._is_late or live.is_ready.wait(PATIENCE_SECONDS)) and live.registration:
            self._is_late = not live.is_ready.is_set()
            self._give_warning("the controller does not answer; scheduling resumes when it does")

    def _revise(self, live: _Live, sizes: Sizes) -> None:
        with self._lock:
            old, live.seen.sizes = live.seen.sizes, sizes
            if ((sizes - old) + (old - sizes)).total() > _WORTH_REVISING * old.total() or sizes.keys() - old:
                live.revisions += 1
                before, after = live.registration, self._submit(live)
                if before:
                    self._reporter.submit(self._replace, before, after)

    def _submit(self, live: _Live) -> Future[CoflowStatus | None]:
        flows = [
            {"src": src, "dst": dst, "size": size, "match": self._match(src, dst)}
            for (src, dst), size in live.seen.sizes.items()
        ]
        id = f"{self._job.name}@{self._number}/{live.seen.id}" + "'" * live.revisions
        body = {"id": id, "start": live.seen.began, "flows": flows}
        live.registration = self._registrar.submit(self._register, live, body)
        return live.registration

    def _match(self, src: int, dst: int) -> dict[str, str]:
        return {"src_ip": duplex_ip(src, self._number), "dst_ip": duplex_ip(dst, self._number)}

    def _register(self, live: _Live, body: dict[str, Any]) -> CoflowStatus | None:
        try:
            if live.seen.is_whole:  # it has nothing to send, or ended while the controller was away
                return None
            status = patiently(lambda: self._client.register(body), self._stop)
            live.seen.registered_bytes = round(status.size or 0)
            if not (status.installed or self._client.health().switch_connected):
                self._give_warning("the switch is not connected to the controller")
            return status
        except (ApiError, ApiUnavailable) as error:
            if not self._stop.is_set():
                self._give_warning(f"the controller did not take a coflow ({error})")
            return None
        finally:
            live.is_ready.set()
            self._is_late = False

    def _end(self, live: _Live, port: int, when: float, got: Sizes | None) -> None:
        with self._lock:
            seen, is_first = live.seen, port not in live.seen.ended
            seen.ended[port] = float(when)
            if got is not None:
                seen.sizes = (
                    Counter({pair: size for pair, size in seen.sizes.items() if pair[1] != port}) + got
                )
            if is_first:
                self._reporter.submit(self._report, live, port)

    def _report(self, live: _Live, port: int) -> None:
        if status := live.registration and live.registration.result():
            for n, flow in enumerate(status.flows):
                if flow.dst == port:
                    self._tell(partial(self._client.flow_done, status.id, n, serial=status.serial))

    def _replace(self, old: Future[CoflowStatus | None], new: Future[CoflowStatus | None]) -> None:
        """In this order the new flows take over the rules, and no packet is left without one."""
        wait([new])
        if status := old.result():
            self._tell(partial(self._client.withdraw, status.id, serial=status.serial))

    def _tell(self, call: Callable[[], object]) -> None:
        with suppress(ApiError, ApiUnavailable):  # the counters end the flow instead, or the job's end does
            patiently(call, self._stop)
