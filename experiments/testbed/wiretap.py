"""Kernel timestamps of the last segment of each flow.

An iperf receiver's report has no absolute time: its clock starts when its thread wakes, so a late start
would hide in it, and it is printed some 20 ms after the last byte. The report says whether a flow
arrived whole, and this tap says when.
"""

from __future__ import annotations

import socket
import struct
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from ...topologies.delay import SO_TIMESTAMPNS, kernel_time
from ...topologies.spec import bridge_device, egress_device, sender
from .ring import ETH_P_ALL, attach_filter

_SO_RCVBUFFORCE = 33
_FIN, _SYN = 1, 2
_TCP = 34  # where the TCP header starts: the hosts send no IP options

# Classic BPF as (code, jump if true, jump if false, operand), so that nearly all segments stay in the kernel.
_FIRST_OR_LAST = [
    (0x28, 0, 0, 12),  # EtherType
    (0x15, 0, 5, 0x0800),
    (0x30, 0, 0, 23),  # IP protocol
    (0x15, 0, 3, socket.IPPROTO_TCP),
    (0x30, 0, 0, _TCP + 13),  # TCP flags
    (0x45, 0, 1, _FIN | _SYN),
    (0x06, 0, 0, 64),  # keep the headers
    (0x06, 0, 0, 0),
]


@dataclass
class Trace:
    """What the tap has seen of one flow. `on_arrival` is called when its last byte reaches the receiver."""

    src: int
    dst: int
    size: int
    start: float
    on_arrival: Callable[[], None]
    first_sequence: int | None = None
    began: float | None = None
    ended: float | None = None
    arrived: threading.Event = field(default_factory=threading.Event)


class Wiretap:
    def __init__(self) -> None:
        self.traces: dict[int, Trace] = {}  # by the flow's TCP port
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETH_P_ALL))
        attach_filter(self._socket, _FIRST_OR_LAST)
        self._socket.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        for option in (socket.SO_RCVBUF, _SO_RCVBUFFORCE):
            with suppress(PermissionError):
                self._socket.setsockopt(socket.SOL_SOCKET, option, 64 << 20)
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        while True:
            frame, extras, _, (device, *_) = self._socket.recvmsg(64, 64)
            if len(frame) >= _TCP + 14 and extras:
                self._see(frame, device, kernel_time(extras))

    def _see(self, frame: bytes, device: str, when: float) -> None:
        tcp_port, sequence, offset, flags = struct.unpack_from("!2xHI4xBB", frame, _TCP)
        trace = self.traces.get(tcp_port)
        if trace is None:
            return
        payload = int.from_bytes(frame[16:18], "big") - 20 - 4 * (offset >> 4)
        if device == bridge_device(sender(trace.src)) and flags & _SYN:
            trace.first_sequence = sequence + 1
        elif device == egress_device(trace.dst) and flags & _FIN and trace.first_sequence is not None:
            is_whole = (sequence + payload - trace.first_sequence - trace.size) % 2**32 == 0
            if is_whole and trace.ended is None:
                trace.ended = when
                trace.on_arrival()
                trace.arrived.set()
