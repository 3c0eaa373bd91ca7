"""The language of rtnetlink: what the kernel lists of devices and queues, and what it announces."""

from __future__ import annotations

import errno
import os
import socket
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

LINKS, QUEUES, ADDRESSES, ROUTES = 0x1, 0x8, 0x10, 0x40  # the groups of announcements
# Each kind of thing has these two types of message, and then the one that asks for a list.
NEW, DELETED, _GET = range(3)
LINK, ADDRESS, ROUTE, QDISC, CLASS, FILTER, ACTION, CHAIN = 16, 20, 24, 36, 40, 44, 48, 100
ROOT = 0xFFFFFFFF  # as a parent
HEADER = struct.Struct("=IHHII")

_ERROR, _DONE = 2, 3
_REQUEST_A_LIST = 0x301
_PLACE = struct.Struct("=4xiIII")  # tcmsg
_LINK_HEAD = struct.Struct("=4xiI4x")  # ifinfomsg
_SO_RCVBUFFORCE = 33
_BUFFER_BYTES, _LONGEST_READ = 8 << 20, 1 << 16


class Place(NamedTuple):
    """Where a qdisc, a class or a filter is. A filter's preference is the upper half of `info`."""

    device: int
    handle: int
    parent: int
    info: int


class Message(NamedTuple):
    about: int
    verb: int
    body: bytes

    @property
    def device(self) -> int:
        """The index of the device that a link, an address, a qdisc, a class or a filter belongs to."""
        return _LINK_HEAD.unpack_from(self.body)[0]

    @property
    def flags(self) -> int:
        """Those of a link."""
        return _LINK_HEAD.unpack_from(self.body)[1]

    @property
    def place(self) -> Place:
        return Place(*_PLACE.unpack_from(self.body))

    @property
    def attributes(self) -> dict[int, bytes]:
        """Those of a link, a qdisc, a class or a filter."""
        return attributes(self.body[(_LINK_HEAD if self.about == LINK else _PLACE).size :])


def attributes(data: bytes) -> dict[int, bytes]:
    found, at = {}, 0
    while at + 4 <= len(data):
        length, kind = struct.unpack_from("=HH", data, at)
        found[kind & 0x3FFF] = data[at + 4 : at + length]
        at += max(length + 3 & ~3, 4)
    return found


def _split(data: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at < len(data):
        length, kind, *_ = HEADER.unpack_from(data, at)
        yield kind, data[at + HEADER.size : at + length]
        at += length + 3 & ~3


def connect() -> socket.socket:
    """To the namespace that this is called in."""
    return socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)


def listing(about: int, device: int = 0) -> Iterator[Message]:
    """All links or qdiscs, or the classes of one device."""
    head = _LINK_HEAD.pack(0, 0) if about == LINK else _PLACE.pack(device, 0, 0, 0)
    with connect() as kernel:
        kernel.send(HEADER.pack(HEADER.size + len(head), about + _GET, _REQUEST_A_LIST, 0, 0) + head)
        while True:
            for kind, body in _split(kernel.recv(_LONGEST_READ)):
                if kind == _DONE:
                    return
                if kind == _ERROR:
                    number = -struct.unpack_from("=i", body)[0]
                    raise OSError(number, os.strerror(number))
                yield Message(about, NEW, body)


def subscribe(news: socket.socket, groups: int) -> None:
    try:
        news.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER_BYTES)
    except PermissionError:
        news.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
    news.setblocking(False)
    news.bind((0, groups))


def announcements(news: socket.socket) -> Iterator[Message]:
    """Those that are waiting. If too many came, the kernel has kept the first of them."""
    with suppress(BlockingIOError):
        while True:
            try:
                data = news.recv(_LONGEST_READ)
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
            else:
                yield from (Message(kind & ~3, kind & 3, body) for kind, body in _split(data))
