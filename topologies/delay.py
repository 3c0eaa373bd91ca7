"""How long the switch takes to forward a packet, sampled on a path that has no queues."""

from __future__ import annotations

import ctypes
import os
import socket
import struct
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from .spec import receiver, sender, sender_ip

SO_TIMESTAMPNS = 35
_CLONE_NEWNET = 0x40000000


def kernel_time(ancillary: list[tuple[int, int, bytes]]) -> float:
    """When a packet arrived, from `recvmsg` on a socket with SO_TIMESTAMPNS."""
    seconds, nanoseconds = struct.unpack("ll", ancillary[0][2])
    return float(seconds + nanoseconds / 1e9)


def _udp_socket_on(host: str) -> socket.socket:
    def enter_and_open() -> socket.socket:
        with open(f"/run/netns/{host}") as namespace:
            if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET):
                raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        return socket.socket(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)

    with ThreadPoolExecutor(1) as throwaway:  # a thread that enters a namespace stays in it
        return throwaway.submit(enter_and_open).result()


class DelayProbe:
    """Small datagrams from a receiver to a sender, the way that acknowledgements go."""

    def __enter__(self) -> DelayProbe:
        self._source, self._sink = _udp_socket_on(receiver(0)), _udp_socket_on(sender(0))
        self._sink.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        self._sink.bind((sender_ip(0), 0))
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
