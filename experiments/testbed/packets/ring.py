"""The headers of every packet for a receiver, which the kernel copies into memory that it shares with us.

Reading a ring takes no system call for each packet, so a whole run can be recorded without slowing it.
"""

from __future__ import annotations

import ctypes
import mmap
import socket
import struct
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ....scheduler.support.marks import MARKS
from ....topologies.spec import ETHERNET_BYTES, SwitchSpec

ETH_P_ALL = 3
_SOL_PACKET, _RX_RING, _STATISTICS, _VERSION, _TPACKET_V2 = 263, 5, 6, 10, 1
_SO_ATTACH_FILTER = 26
_SLOTS, _SLOT_BYTES, _BLOCK_BYTES = 1 << 17, 128, 1 << 16
# A packet is seen three times: as it enters, and as it leaves each link. The ring should last half a second.
MOST_PACKETS_PER_SECOND = _SLOTS / 3 / 0.5
_FRAME = 66  # where the kernel puts the Ethernet header in a slot
_IP = _FRAME + ETHERNET_BYTES

_FIELDS = {
    "filled": ("=u4", 0),
    "frame_bytes": ("=u4", 4),
    "seconds": ("=u4", 16),
    "nanoseconds": ("=u4", 20),
    "interface": ("=i4", 36),
    "direction": ("u1", 42),
    **{name: (">u4", _IP + mark.at) for name, mark in MARKS.items()},
    "mac_port": (">u2", _FRAME + 10),
    "ip_bytes": (">u2", _FRAME + 16),
    "protocol": ("u1", _FRAME + 23),
    "job": ("u1", _FRAME + 29),  # the last byte of the source address
    "tcp_port": (">u2", _FRAME + 36),
    "tcp_offset": ("u1", _FRAME + 46),
    "tcp_flags": ("u1", _FRAME + 47),
}
SLOT = np.dtype(
    {
        "names": list(_FIELDS),
        "formats": [format for format, _ in _FIELDS.values()],
        "offsets": [offset for _, offset in _FIELDS.values()],
        "itemsize": _SLOT_BYTES,
    }
)


def _for_a_receiver(spec: SwitchSpec) -> list[tuple[int, int, int, int]]:
    """Classic BPF as (code, jump if true, jump if false, operand)."""
    by_address = [(0x28, 0, 0, 30), (0x15, 0, 1, 0x0A01)]  # the first half of the destination address
    by_length = [(0x28, 0, 0, 16), (0x25, 0, 1, spec.mtu - spec.mss)]  # longer than an acknowledgement
    return [
        (0x28, 0, 0, 12),  # EtherType
        (0x15, 0, 3, 0x0800),
        *(by_length if spec.duplex else by_address),
        (0x06, 0, 0, 54),  # keep the headers
        (0x06, 0, 0, 0),
    ]


def attach_filter(tap: socket.socket, steps: Sequence[tuple[int, int, int, int]]) -> None:
    """Let only the packets that a classic BPF program accepts reach a packet socket."""
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    tap.setsockopt(
        socket.SOL_SOCKET, _SO_ATTACH_FILTER, struct.pack("HP", len(steps), ctypes.addressof(code))
    )


class Ring:
    """A tap on every device of this namespace, as a context manager. Entering it may raise OSError."""

    def __init__(self, spec: SwitchSpec) -> None:
        self._spec = spec

    def __enter__(self) -> Ring:
        self._socket = tap = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETH_P_ALL))
        size = _SLOTS * _SLOT_BYTES
        try:
            attach_filter(tap, _for_a_receiver(self._spec))
            tap.setsockopt(_SOL_PACKET, _VERSION, _TPACKET_V2)
            shape = struct.pack("IIII", _BLOCK_BYTES, size // _BLOCK_BYTES, _SLOT_BYTES, _SLOTS)
            tap.setsockopt(_SOL_PACKET, _RX_RING, shape)
            self._memory = mmap.mmap(tap.fileno(), size)
        except OSError:
            tap.close()
            raise
        self._next = 0
        self.missed()
        return self

    def __exit__(self, *exception: object) -> None:
        self._memory.close()
        self._socket.close()

    def take(self) -> NDArray[np.void]:
        """The `SLOT`s that were filled since the last call."""
        filled = np.frombuffer(self._memory, SLOT)["filled"]
        taken: list[bytes] = []
        while len(taken) < _SLOTS // 1024 and filled[self._next]:
            ahead = filled[self._next : self._next + 1024] != 0
            stop = self._next + (len(ahead) if ahead.all() else int(ahead.argmin()))
            taken.append(self._memory[self._next * _SLOT_BYTES : stop * _SLOT_BYTES])
            filled[self._next : stop] = 0
            self._next = stop % _SLOTS
        return np.frombuffer(b"".join(taken), SLOT)

    def missed(self) -> int:
        """The packets that found the ring full since the last call."""
        return int(struct.unpack("II", self._socket.getsockopt(_SOL_PACKET, _STATISTICS, 8))[1])
