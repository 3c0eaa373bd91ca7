"""One shuffle inside the testbed: an iperf sender for each flow, started together and followed to its end."""

from __future__ import annotations

import os
import selectors
import socket
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ...scheduler.errors import RunError
from ...topologies.bigswitch import BigSwitch
from ...topologies.counters import link_bytes
from ...topologies.hosts import RETRANSMIT_SECONDS
from ...topologies.spec import receiver, receiver_ip, sender
from . import iperf
from .messages import Event, Shuffle, Transfer
from .wiretap import Trace, Wiretap

STALL_SECONDS = RETRANSMIT_SECONDS + 5
# iperf's report follows the last byte by less than this. A later one means that the last segment
# overtook earlier ones, so the report's own time is the better end.
REPORT_LAG_SECONDS = 0.1
# About what it costs to wake a sender. Spaced by this, they start in the order listed and not at random.
_WAKE_SECONDS = 100e-6
_LISTENING = "0A"


@dataclass
class _Iperf:
    process: subprocess.Popen[bytes]
    host: str
    transfers: list[int]
    partial_line: str = ""
    last_words: str = ""


class RunningShuffle:
    def __init__(
        self, switch: BigSwitch, tap: Wiretap, request: Shuffle, emit: Callable[[Event], None]
    ) -> None:
        self._switch, self._tap, self._emit = switch, tap, emit
        self._start, self._transfers = request.start, request.transfers
        self._traces = [
            Trace(
                flow.src,
                flow.dst,
                flow.size,
                request.start,
                partial(emit, Event(kind="arrived", transfer=index)),
            )
            for index, flow in enumerate(self._transfers)
        ]
        self._by_port = {flow.tcp_port: index for index, flow in enumerate(self._transfers)}
        self._senders: dict[int, subprocess.Popen[bytes]] = {}
        self._unfinished = set(range(len(self._transfers)))
        self._selector = selectors.DefaultSelector()
        self._processes: list[subprocess.Popen[bytes]] = []
        self._totals = link_bytes(switch.spec)
        self._last_busy = [max(self._start, time.time())] * len(self._totals)

    def run(self, job: socket.socket) -> None:
        """Return when every flow is reported or `job` has hung up. A flow that fails raises `RunError`."""
        with ExitStack() as stack:
            stack.callback(self._clean_up)
            for flow, trace in zip(self._transfers, self._traces, strict=True):
                if self._tap.traces.setdefault(flow.tcp_port, trace) is not trace:
                    raise RunError(f"TCP port {flow.tcp_port} is in use by another flow")
            self._launch()
            self._selector.register(job, selectors.EVENT_READ)
            next_check = time.time()
            while self._unfinished:
                for key, _ in self._selector.select(1):
                    if key.fileobj is job:
                        return
                    self._read(key)
                if time.time() >= next_check:
                    self._check_for_stall()
                    next_check = time.time() + 1

    def _launch(self) -> None:
        ports: dict[int, set[int]] = {}
        for flow in self._transfers:
            ports.setdefault(flow.dst, set()).add(flow.tcp_port)
        for dst, numbers in ports.items():
            for span in iperf.port_ranges(numbers):
                indices = [self._by_port[number] for number in span]
                self._spawn(receiver(dst), iperf.server_command(span), indices)
                self._await_listeners(dst, set(span))
                for index in indices:
                    flow, start = self._transfers[index], self._start + index * _WAKE_SECONDS
                    command = iperf.client_command(receiver_ip(dst), flow.tcp_port, flow.size, start)
                    self._senders[index] = self._spawn(sender(flow.src), command, [index])

    def _spawn(self, host: str, command: list[str], transfers: list[int]) -> subprocess.Popen[bytes]:
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        try:
            process = self._switch.popen(host, command, punctual="--client" in command, **streams)
        except OSError as error:
            raise RunError(f"cannot start iperf on {host}: {error.strerror}") from None
        assert process.stdout
        self._processes.append(process)
        self._selector.register(process.stdout, selectors.EVENT_READ, _Iperf(process, host, transfers))
        return process

    def _await_listeners(self, dst: int, wanted: set[int]) -> None:
        deadline = time.monotonic() + STALL_SECONDS
        table = Path(f"/proc/{self._switch.net[receiver(dst)].pid}/net/tcp")
        while True:
            rows = [line.split() for line in table.read_text().splitlines()[1:]]
            if wanted <= {int(row[1][-4:], 16) for row in rows if row[3] == _LISTENING}:
                return
            for key, _ in self._selector.select(0.005):
                self._read(key)
            if time.monotonic() > deadline:
                raise RunError(f"the iperf receiver on {receiver(dst)} did not start")

    def _read(self, key: selectors.SelectorKey) -> None:
        program: _Iperf = key.data
        chunk = os.read(key.fd, 65536)
        dst = self._transfers[program.transfers[0]].dst
        *lines, program.partial_line = (program.partial_line + chunk.decode(errors="replace")).split("\n")
        for line in lines:
            if report := iperf.parse_report(line, receiver_ip(dst)):
                self._finish(report)
            elif iperf.LISTENER_CLOSED not in line:
                program.last_words = line or program.last_words
        if chunk:
            return
        self._selector.unregister(key.fileobj)
        status = program.process.wait()
        # A sender may leave while its last bytes are still queued.
        if status or program.host == receiver(dst):
            for index in self._unfinished.intersection(program.transfers):
                ending = f"iperf on {program.host} ended with status {status}. {program.last_words}"
                raise RunError(f"{_name(self._transfers[index])} failed: {ending}".strip())

    def _finish(self, report: iperf.Report) -> None:
        now, index = time.time(), self._by_port.get(report.tcp_port)
        if index not in self._unfinished:
            return
        flow, trace = self._transfers[index], self._traces[index]
        if report.received != flow.size:
            raise RunError(
                f"{_name(flow)} failed: its receiver counted {report.received} of {flow.size} bytes"
            )
        trace.arrived.wait(1)
        ended = max(trace.ended, now - REPORT_LAG_SECONDS) if trace.ended else now
        self._unfinished.remove(index)
        self._senders[index].kill()
        self._emit(Event(kind="reported", transfer=index, began=trace.began, ended=ended, received=flow.size))

    def _check_for_stall(self) -> None:
        """A flow may starve for long, but only behind traffic on one of its two links."""
        spec, now, totals = self._switch.spec, time.time(), link_bytes(self._switch.spec)
        for link, total in enumerate(totals):
            if total - self._totals[link] > 0.02 * min(spec.fabric.capacity[link], 1e6):
                self._last_busy[link] = max(now, self._start)
        self._totals = totals
        for index in self._unfinished:
            flow = self._transfers[index]
            if now - max(self._last_busy[flow.src], self._last_busy[spec.ports + flow.dst]) > STALL_SECONDS:
                raise RunError(f"{_name(flow)} stalled: both its links were idle for {STALL_SECONDS} s")

    def _clean_up(self) -> None:
        for flow, trace in zip(self._transfers, self._traces, strict=True):
            if self._tap.traces.get(flow.tcp_port) is trace:
                del self._tap.traces[flow.tcp_port]
        for process in self._processes:
            process.kill()
        for process in self._processes:
            process.wait()
            assert process.stdout
            process.stdout.close()
        self._selector.close()


def _name(flow: Transfer) -> str:
    return f"the flow from port {flow.src} to port {flow.dst} (TCP port {flow.tcp_port})"
