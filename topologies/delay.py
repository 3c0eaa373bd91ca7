"""How long the switch takes to forward a packet, sampled on a path where it waits behind no flow."""

from __future__ import annotations

import socket
import struct
import time
from contextlib import suppress

from .hosts import call_on
from .spec import SwitchSpec

SO_TIMESTAMPNS = 35


def kernel_time(ancillary: list[tuple[int, int, bytes]]) -> float:
    """When a packet arrived, from `recvmsg` on a socket with SO_TIMESTAMPNS."""
    seconds, nanoseconds = struct.unpack("ll", ancillary[0][2])
    return float(seconds + nanoseconds / 1e9)


def _udp_socket_on(host: str) -> socket.socket:
    return call_on(host, lambda: socket.socket(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK))


class DelayProbe:
    """Small datagrams from a receiver to a sender, the way that acknowledgements go."""

    def __init__(self, spec: SwitchSpec) -> None:
        self._spec = spec

    def __enter__(self) -> DelayProbe:
        spec = self._spec
        self._source = _udp_socket_on(spec.receiver(1 if spec.duplex else 0))
        self._sink = _udp_socket_on(spec.sender(0))
        self._sink.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        self._sink.bind((spec.sender_ip(0), 0))
        return self

    def __exit__(self, *exception: object) -> None:
        self._source.close()
        self._sink.close()

    def send(self) -> None:
        with suppress(OSError):  # the user may have taken a link down
            self._source.sendto(struct.pack("d", time.time()), self._sink.getsockname())

    def collect(self) -> list[float]:
        """The delays, in seconds, of the datagrams that have arrived since the last call."""
        delays = []
        with suppress(BlockingIOError):
            while True:
                data, ancillary, _, _ = self._sink.recvmsg(8, 64)
                if len(data) == 8:
                    delays.append(kernel_time(ancillary) - struct.unpack("d", data)[0])
        return delays
