"""One shuffle inside the testbed: an iperf sender for each flow, started together and followed to its end."""

from __future__ import annotations

import math
import os
import selectors
import signal
import socket
import subprocess
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ...scheduler.support.errors import RunError
from ...topologies.bigswitch import BigSwitch
from ...topologies.counters import link_bytes
from ...topologies.hosts import call_on
from ...topologies.spec import MAX_RETRANSMIT_SECONDS
from . import iperf
from .gates import Gates
from .messages import REPORT_LAG_SECONDS, Event, Shuffle, Transfer
from .packets.wiretap import Trace, Wiretap

STALL_SECONDS = 5  # beyond the transport's timeout
LISTEN_SECONDS = 15
# The tap reads behind the wire. A last segment that it has not seen this long after the report, it missed.
TAP_PATIENCE_SECONDS = 1.0
_TAP_POLL_SECONDS = 0.01
# About what it costs to wake a sender. Spaced by this, they start in the order listed and not at random.
_WAKE_SECONDS = 100e-6
# Where it costs more they pile up, and their ranks keep the order. This many share one.
_SENDERS_PER_RANK = 50
# A sender that waits gets this long to connect, however late it was started. If it has not been seen to, it
# is held all the same, this long before it would send.
_TIME_TO_CONNECT_SECONDS, _TIME_TO_STOP_SECONDS = 0.45, 0.25
_LISTENING = "0A"
# Stages that launch side by side slow each other down, until none can hold its senders in time.
_LAUNCHING_STAGE = threading.Lock()


@dataclass
class _Iperf:
    process: subprocess.Popen[bytes]
    host: str
    is_sender: bool
    transfers: list[int]
    partial_line: str = ""
    last_words: str = ""


class _HungUp(Exception):
    """The job has closed its connection."""


class RunningShuffle:
    def __init__(
        self, switch: BigSwitch, tap: Wiretap, request: Shuffle, emit: Callable[[Event], None]
    ) -> None:
        self._switch, self._spec, self._tap, self._emit = switch, switch.spec, tap, emit
        self._start, self._transfers, self._waits = request.start, request.transfers, request.waits
        is_exact = request.is_awaited or not switch.spec.is_ideal
        self._traces = [
            Trace(flow.dst, flow.size, partial(self._announce_arrival, index), is_exact)
            for index, flow in enumerate(self._transfers)
        ]
        self._by_port = {flow.tcp_port: index for index, flow in enumerate(self._transfers)}
        self._senders: dict[int, _Iperf] = {}
        self._connecting: dict[int, float] = {}  # with the time at which each is taken to have connected
        self._unfinished = set(range(len(self._transfers)))
        self._untimed: dict[int, tuple[float, int]] = {}  # reported, not yet timed: when, and the bytes
        self._gates = Gates({index for index, flow in enumerate(self._transfers) if flow.held})
        self._selector = selectors.DefaultSelector()
        self._processes: list[subprocess.Popen[bytes]] = []
        self._totals = link_bytes(switch.spec)
        self._last_busy = [max(self._start, time.time())] * len(self._totals)

    def run(self, job: socket.socket) -> None:
        """Return when every flow is reported or `job` has hung up. A flow that fails raises `RunError`."""
        with suppress(_HungUp), ExitStack() as stack:
            stack.callback(self._clean_up)
            for flow, trace in zip(self._transfers, self._traces, strict=True):
                if self._tap.traces.setdefault(flow.tcp_port, trace) is not trace:
                    raise RunError(f"TCP port {flow.tcp_port} is in use by another flow")
            self._tap.adjust()
            self._selector.register(job, selectors.EVENT_READ)
            with _LAUNCHING_STAGE if self._waits else nullcontext():
                self._launch()
            next_check = time.time()
            while self._unfinished or self._untimed:
                self._attend(_TAP_POLL_SECONDS if self._untimed or self._connecting else 1)
                if time.time() >= next_check:
                    self._check_for_stall()
                    next_check = time.time() + 1

    def _launch(self) -> None:
        """All receivers first: each comes up while the next is started, so hardly any is waited for."""
        ports: dict[tuple[int, int], set[int]] = {}
        for flow in self._transfers:
            ports.setdefault((flow.dst, flow.window), set()).add(flow.tcp_port)
        receivers = []
        for (dst, window), numbers in ports.items():
            for span in iperf.port_ranges(numbers):
                indices = [self._by_port[number] for number in span]
                command = iperf.server_command(span, window)
                receivers.append(self._spawn(self._spec.receiver(dst), command, indices, is_sender=False))
        for (dst, _), numbers in ports.items():
            self._await_listeners(dst, numbers)
        # A stock buffer would fill while the senders wake, if its receiver had to wait for them.
        for receiver in () if self._spec.is_ideal else receivers:
            self._switch.make_punctual(receiver.process)
        for index, flow in enumerate(self._transfers):
            start = self._start + index * _WAKE_SECONDS
            if self._waits:
                start = max(start, time.time() + _TIME_TO_CONNECT_SECONDS)
            command = iperf.client_command(self._spec.receiver_ip(flow.dst), flow.tcp_port, flow.size, start)
            self._senders[index] = self._spawn(self._spec.sender(flow.src), command, [index], is_sender=True)
            self._connecting[index] = start - _TIME_TO_STOP_SECONDS if self._waits else math.inf
            self._attend(0)  # if this is late, the first flows are already ending

    def _spawn(self, host: str, command: list[str], transfers: list[int], *, is_sender: bool) -> _Iperf:
        try:
            process = self._switch.popen(
                host, command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
            )
        except (OSError, RuntimeError) as error:  # the second, when the machine allows no more threads
            raise RunError(f"cannot start iperf on {host}: {error}") from None
        assert process.stdout
        self._processes.append(process)
        program = _Iperf(process, host, is_sender, transfers)
        self._selector.register(process.stdout, selectors.EVENT_READ, program)
        return program

    def _attend(self, timeout: float) -> None:
        """Act on what the job and the iperfs have said."""
        for key, _ in self._selector.select(timeout):
            if key.data:
                self._read(key)
            elif not self._gates.hear(key.fd):
                raise _HungUp
        self._settle_senders()
        self._announce_ends()

    def _settle_senders(self) -> None:
        """Those that have connected, and sleep until their start, become punctual and may be held.

        Were they punctual as they load, they would keep the controller from a core when a rule is due.
        """
        for index, latest in list(self._connecting.items()):
            if self._traces[index].first_sequence is None and time.time() < latest:
                continue
            del self._connecting[index]
            self._switch.make_punctual(self._senders[index].process, index // _SENDERS_PER_RANK)
            self._gates.close(index, self._senders[index].process)

    def _await_listeners(self, dst: int, wanted: set[int]) -> None:
        deadline = time.monotonic() + LISTEN_SECONDS
        while True:
            table = call_on(self._spec.receiver(dst), Path("/proc/thread-self/net/tcp").read_text)
            rows = [line.split() for line in table.splitlines()[1:]]
            if wanted <= {int(row[1][-4:], 16) for row in rows if row[3] == _LISTENING}:
                return
            self._attend(0.005)
            if time.monotonic() > deadline:
                raise RunError(f"the iperf receiver on {self._spec.receiver(dst)} did not start")

    def _read(self, key: selectors.SelectorKey) -> None:
        program: _Iperf = key.data
        chunk = os.read(key.fd, 65536)
        dst = self._transfers[program.transfers[0]].dst
        *lines, program.partial_line = (program.partial_line + chunk.decode(errors="replace")).split("\n")
        for line in lines:
            if report := iperf.parse_report(line, self._spec.receiver_ip(dst)):
                self._take_report(report)
            elif failure := iperf.parse_failure(line):
                self._fail(program, partial(self._explain_failure, failure))
            else:
                program.last_words = line or program.last_words
        if chunk:
            if not program.is_sender and self._unfinished.isdisjoint(program.transfers):
                program.process.kill()
            return
        self._selector.unregister(key.fileobj)
        status = program.process.wait()
        # A sender may leave while its last bytes are still queued.
        if status or not program.is_sender or time.time() < self._start:
            self._fail(program, lambda flow: _explain_exit(program, status))

    def _fail(self, program: _Iperf, explain: Callable[[Transfer], str]) -> None:
        """Raise for the first flow that still needed this iperf."""
        for index in program.transfers:
            if index in self._unfinished:
                flow = self._transfers[index]
                raise RunError(f"{_name(flow)} failed: {explain(flow)}")

    def _explain_failure(self, failure: iperf.Failure, flow: Transfer) -> str:
        source, target = self._spec.sender(flow.src), self._spec.receiver(flow.dst)
        if failure.call in ("bind", "listen"):
            return f"{target} could not listen for it ({failure.reason}): is another program on that port?"
        if failure.call == "write":
            return f"{source} lost its connection to {target} ({failure.reason})"
        why = self._switch.why_unreachable(source, target)
        return f"{source} could not reach {target} ({failure.reason}): {why}"

    def _take_report(self, report: iperf.Report) -> None:
        index = self._by_port.get(report.tcp_port)
        if index not in self._unfinished:
            return
        flow = self._transfers[index]
        if report.received != flow.size:
            count = (
                f"its receiver {self._spec.receiver(flow.dst)} counted {report.received} of {flow.size} bytes"
            )
            raise RunError(f"{_name(flow)} failed: {count}, because {self._explain_count(index)}")
        self._unfinished.remove(index)
        if index in self._senders:
            self._senders[index].process.kill()
        self._untimed[index] = time.time(), report.received
        if self._traces[index].ended is None:  # the controller should not wait for the tap
            self._announce_arrival(index)

    def _announce_arrival(self, index: int) -> None:
        self._emit(Event(kind="arrived", transfer=index, ended=self._traces[index].ended or time.time()))

    def _explain_count(self, index: int) -> str:
        program = self._senders.get(index)
        if program and (status := program.process.poll()):
            return _explain_exit(program, status)
        return "its sender stopped early, or another program connected to its port"

    def _announce_ends(self) -> None:
        """Pass on each report once the tap has timed its flow, or has had its chance to."""
        for index, (reported, received) in list(self._untimed.items()):
            seen = self._traces[index].ended
            if seen is None and time.time() < reported + TAP_PATIENCE_SECONDS:
                continue
            del self._untimed[index]
            # A later report may mean that the last segment overtook earlier ones. Only an audit can tell.
            ended = reported if seen is None else max(seen, reported - REPORT_LAG_SECONDS)
            self._emit(
                Event(
                    kind="reported",
                    transfer=index,
                    ended=ended,
                    received=received,
                    timed_by_report=ended != seen,
                    last_segment=seen,
                )
            )

    def _check_for_stall(self) -> None:
        """A flow may starve for long, but only behind traffic on one of its two links."""
        spec, now, totals = self._spec, time.time(), link_bytes(self._spec)
        is_waiting = self._waits and not self._gates.has_opened
        for link, total in enumerate(totals):
            if is_waiting or total - self._totals[link] > 0.02 * min(spec.fabric.capacity[link], 1e6):
                self._last_busy[link] = max(now, self._start)
        self._totals = totals
        patience = STALL_SECONDS + spec.retransmit_seconds + (0 if spec.is_ideal else MAX_RETRANSMIT_SECONDS)
        for index in self._unfinished:
            flow = self._transfers[index]
            if now - max(self._last_busy[flow.src], self._last_busy[spec.ports + flow.dst]) > patience:
                source, target = self._spec.sender(flow.src), self._spec.receiver(flow.dst)
                raise RunError(
                    f"{_name(flow)} stalled, with both its links idle for {patience} s. "
                    f"{source} could not reach {target}: {self._switch.why_unreachable(source, target)}"
                )

    def _clean_up(self) -> None:
        for flow, trace in zip(self._transfers, self._traces, strict=True):
            if self._tap.traces.get(flow.tcp_port) is trace:
                del self._tap.traces[flow.tcp_port]
        self._tap.adjust()
        for process in self._processes:
            process.kill()
        for process in self._processes:
            process.wait()
            assert process.stdout
            process.stdout.close()
        self._selector.close()


def _explain_exit(program: _Iperf, status: int) -> str:
    who = f"the iperf {'sender' if program.is_sender else 'receiver'} on {program.host}"
    if status < 0:
        return f"{who} was ended by signal {-status} ({signal.strsignal(-status)})"
    return f"{who} left early, " + (
        f"saying: {program.last_words}" if program.last_words else "without a word"
    )


def _name(flow: Transfer) -> str:
    return f"the flow from port {flow.src} to port {flow.dst} (TCP port {flow.tcp_port})"
