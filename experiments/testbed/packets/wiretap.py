"""Kernel timestamps of the segment that completes each flow.

An iperf receiver's report has no absolute time: its clock starts when its thread wakes, so a late start
would hide in it, and it is printed some 20 ms after the last byte. The report says whether a flow
arrived whole, and this tap says when.
"""

from __future__ import annotations

import heapq
import socket
import struct
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from ....topologies.delay import SO_TIMESTAMPNS, kernel_time
from ....topologies.spec import SwitchSpec, egress_device
from .ring import ETH_P_ALL, attach_filter

_SO_RCVBUFFORCE = 33
_FIN, _SYN = 1, 2
_INTERFACE, _DIRECTION = 0xFFFFF008, 0xFFFFF004  # where BPF finds what is not in the packet
_TCP = 34  # where the TCP header starts: the hosts send no IP options


def _filter(spec: SwitchSpec, *, keeps_all: bool) -> list[tuple[int, int, int, int]]:
    """Classic BPF as (code, jump if true, jump if false, operand), so that most packets stay in the kernel.

    It keeps the TCP segments on their way out to a receiver. Unless it `keeps_all`, only the first and last.
    """
    interfaces = [socket.if_nametoindex(egress_device(spec, port)) for port in range(spec.ports)]
    return [
        (0x20, 0, 0, _DIRECTION),
        (0x15, 0, 10, socket.PACKET_OUTGOING),
        (0x20, 0, 0, _INTERFACE),
        (0x35, 0, 8, min(interfaces)),
        (0x25, 7, 0, max(interfaces)),
        (0x28, 0, 0, 12),  # EtherType
        (0x15, 0, 5, 0x0800),
        (0x30, 0, 0, 23),  # IP protocol
        (0x15, 0, 3, socket.IPPROTO_TCP),
        (0x30, 0, 0, _TCP + 13),  # TCP flags
        (0x45, 0, 1, 0xFF if keeps_all else _FIN | _SYN),
        (0x06, 0, 0, 64),  # keep the headers
        (0x06, 0, 0, 0),
    ]


@dataclass
class Trace:
    """What the tap has seen of one flow. `on_arrival` is called when the receiver has all its bytes.

    Unless it `is_exact`, the last segment stands for all. That one can overtake others on a change of class.
    """

    dst: int
    size: int
    on_arrival: Callable[[], None]
    is_exact: bool = True
    first_sequence: int | None = None
    ended: float | None = None
    _whole_to: int = 0
    _beyond: list[tuple[int, int]] = field(default_factory=list)  # a heap of the segments after a hole

    def completes(self, first: int, length: int) -> bool:
        """Take a segment, whose `first` byte is counted modulo 2**32, and say whether none is now missing."""
        if not self.is_exact:
            return (first + length - self.size) % 2**32 == 0
        start = self._whole_to + (first - self._whole_to + 2**31) % 2**32 - 2**31
        heapq.heappush(self._beyond, (start, start + length))
        while self._beyond and self._beyond[0][0] <= self._whole_to:
            self._whole_to = max(self._whole_to, heapq.heappop(self._beyond)[1])
        return self._whole_to == self.size


class Wiretap:
    def __init__(self, spec: SwitchSpec) -> None:
        self.traces: dict[int, Trace] = {}  # by the flow's TCP port
        self._spec, self._keeps_all, self._adjusting = spec, not spec.is_ideal, threading.Lock()
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETH_P_ALL))
        attach_filter(self._socket, _filter(spec, keeps_all=self._keeps_all))
        self._socket.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        for option in (socket.SO_RCVBUF, _SO_RCVBUFFORCE):
            with suppress(PermissionError):
                self._socket.setsockopt(socket.SOL_SOCKET, option, 64 << 20)
        threading.Thread(target=self._listen, daemon=True).start()

    def adjust(self) -> None:
        """Call when `traces` has changed. To read every segment costs CPU, so it is done only on demand."""
        with self._adjusting:
            is_needed = not self._spec.is_ideal or any(one.is_exact for one in list(self.traces.values()))
            if is_needed != self._keeps_all:
                attach_filter(self._socket, _filter(self._spec, keeps_all=is_needed))
                self._keeps_all = is_needed

    def _listen(self) -> None:
        while True:
            frame, extras, _, (device, *_) = self._socket.recvmsg(64, 64)
            if len(frame) >= _TCP + 14 and extras:
                self._see(frame, device, kernel_time(extras))

    def _see(self, frame: bytes, device: str, when: float) -> None:
        tcp_port, sequence, offset, flags = struct.unpack_from("!2xHI4xBB", frame, _TCP)
        trace = self.traces.get(tcp_port)
        if trace is None or trace.ended is not None or device != egress_device(self._spec, trace.dst):
            return
        if flags & _SYN:
            trace.first_sequence = sequence + 1
        elif trace.first_sequence is not None:
            first = sequence - trace.first_sequence
            payload = int.from_bytes(frame[16:18], "big") - 20 - 4 * (offset >> 4)
            if trace.completes(first, payload):
                trace.ended = when
                trace.on_arrival()
