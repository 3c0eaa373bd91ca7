"""Which coflows exist: their ids, those of their flows, and limits. A refusal changes nothing."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Container, Iterable, Iterator, Sequence

from ..schema import limits
from ..schema.bodies import NewCoflow
from ..schema.errors import ApiError, invalid
from ..schema.fabric_file import Layout
from ..schema.margin import most_counted
from ..schema.replies import Job, Match
from ..schema.stages import JobCheck, check_start
from ..schema.text import quoted
from .changes import Changes
from .entries import CoflowEntry, Declared, FlowEntry, FlowId, digest_of
from .roster import Roster

# Linux takes source ports from 32768 up, where a receiver might find its port in use.
_LOW_PORTS, _HIGH_PORTS = range(10_000, 32_768), range(32_768, 65_536)


def _check_near(start: float, now: float, prefix: str = "") -> None:
    if abs(start - now) > limits.MAX_START_OFFSET_S:
        raise invalid(prefix + "start", f"must be a Unix time within a day of now ({now:.0f})")


class Ledger:
    def __init__(self, layout: Layout, next_serial: int, next_port: int = _LOW_PORTS.start) -> None:
        self.layout, self.fabric = layout, layout.fabric()
        self._numbers: dict[int | str, int] = {n: n for n in range(self.fabric.ports)}
        self._numbers |= {port.name: n for n, port in enumerate(layout.ports)}
        self.next_serial, self.next_port = next_serial, next_port
        self.live: dict[int, CoflowEntry] = {}  # by serial, in order of registration
        self.roster = Roster(layout)  # those of them that have a start
        self.ended: dict[int, CoflowEntry] = {}  # oldest first
        self.by_id: dict[str, CoflowEntry] = {}
        self.flows: dict[FlowId, FlowEntry] = {}  # every flow of every live coflow
        self.by_match: dict[Match, list[FlowEntry]] = {}  # those that brought a match, oldest first
        self._ended_flows = 0

    def find(self, id: str, serial: int | None = None) -> CoflowEntry:
        """The coflow that has this id now, or else the one that had it with this serial."""
        entry = self.by_id.get(id) if serial is None else self.live.get(serial) or self.ended.get(serial)
        if not entry or entry.id != id:
            if serial is not None:
                raise ApiError(404, f"there is no coflow {quoted(id)} with serial {serial}", "serial")
            raise ApiError(404, f"there is no coflow {quoted(id)}", "id")
        return entry

    def with_cookie(self, cookie: int) -> FlowEntry | None:
        flow = self.flows.get(cookie & 0xFFFF)
        return flow if flow and flow.cookie == cookie else None

    def outruns(self, entry: CoflowEntry, flow: FlowEntry, sent: float) -> bool:
        """Mark the coflow if this count of its flow is the first to show it outrunning a size, and say so."""
        if flow.size is None or sent <= flow.size or entry.has_outrun:
            return False
        layout = self.layout
        entry.has_outrun = sent > most_counted(
            flow.size, layout.mss, layout.window_bytes, layout.buffer_packets
        )
        if entry.has_outrun and entry.has_start and not entry.outcome:
            self.roster.inexact.add(entry)
        return entry.has_outrun

    def match_starts(self, cookies: Iterable[int]) -> dict[int, float]:
        """By cookie, when those of these flows start that have brought a match."""
        flows = map(self.with_cookie, cookies) if self.by_match else ()
        return {flow.cookie: self.live[flow.serial].start for flow in flows if flow and flow.match}

    def register(self, bodies: Sequence[NewCoflow], now: float, *, batch: bool) -> Changes:
        """Each body then has its entry in `by_id`, whether it is new or repeated."""
        changes = Changes(added=self.drafts(bodies, now, batch=batch))
        # Each receiver gets a run of consecutive ports, so that one server can take all its flows.
        flows = sorted((flow for entry in changes.added for flow in entry.flows), key=lambda flow: flow.dst)
        brought = itertools.chain(self.by_match, *(entry.matches.values() for entry in changes.added))
        for flow, port in zip(
            flows, self._free_ports(len(flows), {m.dst_port for m in brought}), strict=False
        ):
            flow.name(port)
        if flows and not flows[-1].id:
            raise ApiError(429, "no TCP port is free: live flows and their matches have them all")
        for entry in changes.added:
            if entry.id in self.by_id:
                changes += self.unlist(self.by_id[entry.id])
            self.insert(entry)
        self.next_serial += len(changes.added)
        return changes

    def drafts(self, bodies: Sequence[NewCoflow], now: float, *, batch: bool) -> list[CoflowEntry]:
        """The entries of the bodies that are new, without flow ids. This changes nothing."""
        fresh = []
        ids: set[str] = set()
        jobs = JobCheck((e.job for e in self.live.values()) if any(b.job for b in bodies) else (), now)
        for index, body in enumerate(bodies):
            prefix = f"[{index}]." if batch else ""
            if body.id in ids:
                raise invalid(prefix + "id", f"{quoted(body.id)} is in the list twice")
            ids.add(body.id)
            flows = self._resolve(body, prefix)
            matches = self._matches(body, flows, prefix)
            job = Job(**body.job.model_dump()) if body.job else None
            digest = digest_of(body.weight, body.start, flows, matches, body.deadline, job)
            known = self.by_id.get(body.id)
            if known and not known.outcome:
                if known.digest != digest:
                    raise invalid(prefix + "id", f"{quoted(body.id)} is live, with another body", 409)
                continue
            if isinstance(body.start, float):
                _check_near(body.start, now, prefix)
            if job:
                jobs.check(job, body, prefix)
            fresh.append((body, digest, flows, matches, job))
        self._check_room(len(fresh), sum(len(body.flows) for body, *_ in fresh))
        entries = []
        for serial, (body, digest, flows, matches, job) in enumerate(fresh, self.next_serial):
            start = now if body.start is None else math.inf if body.start == "later" else body.start
            terms = body.weight, start, flows, matches, body.deadline, job
            entries.append(CoflowEntry(self.fabric, serial, body.id, digest, *terms))
            entries[-1].arrive(now)
        return entries

    def to_start(self, serials: Sequence[int], start: float | None, now: float) -> list[CoflowEntry]:
        """These coflows, if each can be given this start or has been already. This changes nothing."""
        entries = []
        for index, serial in enumerate(serials):
            field, entry = f"serials[{index}]", self.live.get(serial) or self.ended.get(serial)
            if not entry:
                raise invalid(field, f"there is no coflow with serial {quoted(serial)}", 404)
            if entry.outcome and not entry.has_start:
                raise invalid(field, f"{quoted(entry.id)} is {entry.outcome}: register it again", 409)
            if entry.has_start and start not in (None, entry.start):
                raise invalid(field, f"{quoted(entry.id)} has another start, which cannot be changed", 409)
            if not entry.has_start and start is not None:
                _check_near(start, now)
                check_start(entry.job, start)
            entries.append(entry)
        return entries

    def start(self, entries: Iterable[CoflowEntry], start: float, now: float) -> Changes:
        """Give those that wait their start. They then join the order as if they were registered now."""
        changes = Changes()
        for entry in entries:
            if not entry.has_start:
                entry.start = start
                entry.arrive(now)
                self.roster.add(entry)
                for match in entry.matches.values():
                    self.by_match[match].sort(key=lambda flow: self.live[flow.serial].start)
                changes.started.append(entry)
        return changes

    def _resolve(self, body: NewCoflow, prefix: str) -> list[Declared]:
        for n, flow in enumerate(body.flows):
            for side, port in (("src", flow.src), ("dst", flow.dst)):
                if port not in self._numbers:
                    known = f"the fabric has ports 0 to {self.fabric.ports - 1}, named in /v1/fabric"
                    raise invalid(f"{prefix}flows[{n}].{side}", f"there is no port {quoted(port)}: {known}")
        if all(flow.size == 0 for flow in body.flows):
            raise invalid(prefix + "flows", "the coflow has nothing to send")
        return [(self._numbers[flow.src], self._numbers[flow.dst], flow.size) for flow in body.flows]

    def _matches(self, body: NewCoflow, flows: list[Declared], prefix: str) -> dict[int, Match]:
        found: dict[Match, int] = {}
        ports = self.layout.ports
        for n, (flow, (src, dst, _)) in enumerate(zip(body.flows, flows, strict=True)):
            if not flow.match:
                continue
            match, field = Match(**flow.match.model_dump()), f"{prefix}flows[{n}].match"
            sides = ("src_ip", src, ports[src].sender), ("dst_ip", dst, ports[dst].receiver)
            for side, port, host in sides:
                if not host.has(ip := getattr(match, side)):
                    there = " and ".join(filter(None, (host.ip, host.subnet)))
                    raise invalid(f"{field}.{side}", f"{ip} is not on port {port}, which has {there}")
            if (first := found.setdefault(match, n)) != n:
                raise invalid(field, f"flows[{first}] has the same match: make them one flow")
            holder = self.flows.get(match.dst_port or 0)
            if holder and not holder.match and (holder.src, holder.dst) == (src, dst):
                raise invalid(f"{field}.dst_port", f"{match.dst_port} was given to a live flow", 409)
        return {n: match for match, n in found.items()}

    def _check_room(self, coflows: int, flows: int) -> None:
        if flows > limits.MAX_FLOWS:
            raise invalid("flows", f"a request holds at most {limits.MAX_FLOWS:,} flows, not {flows:,}")
        for what, live, more, most in (
            ("coflows", len(self.live), coflows, limits.MAX_LIVE_COFLOWS),
            ("flows", len(self.flows), flows, limits.MAX_FLOWS),
        ):
            if live + more > most:
                raise ApiError(429, f"{live:,} {what} are live, and {more:,} more would pass {most:,}")

    def _free_ports(self, wanted: int, claimed: Container[int | None]) -> Iterator[int]:
        """In rotation, so that a new flow meets neither an old socket nor an old flow's last packets."""
        if self.next_port + wanted > _LOW_PORTS.stop:
            self.next_port = _LOW_PORTS.start
        low = range(self.next_port, _LOW_PORTS.stop), range(_LOW_PORTS.start, self.next_port)
        for port in itertools.chain(*low, _HIGH_PORTS):
            if port not in self.flows and port not in claimed:
                if port in _LOW_PORTS:
                    self.next_port = port + 1
                yield port

    def insert(self, entry: CoflowEntry) -> None:
        if entry.listed:
            self.by_id[entry.id] = entry
        if entry.outcome:
            self.ended[entry.serial] = entry
            self._ended_flows += len(entry.flows)
        else:
            self.live[entry.serial] = entry
            if entry.has_start:
                self.roster.add(entry)
            self.flows.update((flow.id, flow) for flow in entry.flows)
            for n, match in entry.matches.items():
                sharers = self.by_match.setdefault(match, [])
                bisect.insort(sharers, entry.flows[n], key=lambda flow: self.live[flow.serial].start)

    def retire(self, entry: CoflowEntry) -> Changes:
        """Move a coflow that has its outcome from the live ones to those kept for reading."""
        del self.live[entry.serial]
        if entry.has_start:
            self.roster.remove(entry)
        for flow in entry.flows:
            del self.flows[flow.id]
        for n, match in entry.matches.items():
            self.by_match[match].remove(entry.flows[n])
            if not self.by_match[match]:
                del self.by_match[match]
        self.insert(entry)
        changes = Changes(retired=[entry])
        while len(self.ended) > limits.KEPT_COFLOWS or self._ended_flows > limits.KEPT_FLOWS:
            changes += self.forget(next(iter(self.ended.values())))
        return changes

    def unlist(self, entry: CoflowEntry) -> Changes:
        """Free an ended coflow's id. It is kept, so that a repeated request with its serial finds it."""
        if not entry.listed:
            return Changes()
        entry.listed = False
        del self.by_id[entry.id]
        return Changes(unlisted=[entry])

    def forget(self, entry: CoflowEntry) -> Changes:
        self.unlist(entry)
        del self.ended[entry.serial]
        self._ended_flows -= len(entry.flows)
        return Changes(forgotten=[entry])
