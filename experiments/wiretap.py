"""Kernel timestamps of the first and last segment of each flow.

An iperf receiver counts from its first byte, which a starved flow gets late, and prints its report some
20 ms after the last. So the report says whether a flow arrived whole, and this tap says when.
"""

from __future__ import annotations

import ctypes
import socket
import struct
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from ..topologies.spec import bridge_device, egress_device, sender

_ETH_P_ALL, _SO_ATTACH_FILTER, _SO_RCVBUFFORCE, _SO_TIMESTAMPNS = 3, 26, 33, 35
_FIN, _SYN = 1, 2
_TCP = 34  # where the TCP header starts: the hosts send no IP options
_SHORT_PACKET = 168  # iperf's opening header travels alone, in a packet shorter than this

# Classic BPF as (code, jump if true, jump if false, operand), so that full segments stay in the kernel.
_FILTER = [
    (0x28, 0, 0, 12),  # EtherType
    (0x15, 0, 8, 0x0800),
    (0x30, 0, 0, 23),  # IP protocol
    (0x15, 0, 6, socket.IPPROTO_TCP),
    (0x30, 0, 0, _TCP + 13),  # TCP flags
    (0x45, 3, 0, _FIN | _SYN),
    (0x28, 0, 0, 16),  # IP length: keep short packets with data, not bare acknowledgements
    (0x25, 0, 2, 40),
    (0x25, 1, 0, _SHORT_PACKET),
    (0x06, 0, 0, 64),  # keep the headers
    (0x06, 0, 0, 0),
]


@dataclass
class Trace:
    """What the tap has seen of one flow. `on_arrival` is called when its last byte reaches the receiver."""

    src: int
    dst: int
    size: int
    on_arrival: Callable[[], None]
    first_sequence: int | None = None
    began: float | None = None
    ended: float | None = None
    arrived: threading.Event = field(default_factory=threading.Event)


class Wiretap:
    def __init__(self) -> None:
        self.traces: dict[int, Trace] = {}  # by the flow's TCP port
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(_ETH_P_ALL))
        code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in _FILTER))
        program = struct.pack("HP", len(_FILTER), ctypes.addressof(code))
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, program)
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        for option in (socket.SO_RCVBUF, _SO_RCVBUFFORCE):
            with suppress(PermissionError):
                self._socket.setsockopt(socket.SOL_SOCKET, option, 64 << 20)
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        while True:
            frame, extras, _, (device, *_) = self._socket.recvmsg(64, 64)
            if len(frame) >= _TCP + 14 and extras:
                seconds, nanoseconds = struct.unpack("ll", extras[0][2])
                self._see(frame, device, seconds + nanoseconds / 1e9)

    def _see(self, frame: bytes, device: str, when: float) -> None:
        tcp_port, sequence, offset, flags = struct.unpack_from("!2xHI4xBB", frame, _TCP)
        trace = self.traces.get(tcp_port)
        if trace is None:
            return
        payload = int.from_bytes(frame[16:18], "big") - 20 - 4 * (offset >> 4)
        if device == bridge_device(sender(trace.src)):
            if flags & _SYN:
                trace.first_sequence = sequence + 1
            elif payload and trace.began is None:
                trace.began = when
        elif device == egress_device(trace.dst) and flags & _FIN and trace.first_sequence is not None:
            is_whole = (sequence + payload - trace.first_sequence - trace.size) % 2**32 == 0
            if is_whole and trace.ended is None:
                trace.ended = when
                trace.on_arrival()
                trace.arrived.set()
