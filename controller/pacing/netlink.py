"""One traffic class's counters, straight from the kernel. `tc` would list every class of the device."""

from __future__ import annotations

import socket
import struct

_RTM_NEWTCLASS, _RTM_GETTCLASS = 40, 42
_REQUEST_AND_ECHO = 0x1 | 0x8
_TCA_STATS = 3
_MESSAGE = struct.Struct("=IHHII BxxxiIII")  # nlmsghdr, then tcmsg


def class_counters(route: socket.socket, interface: int, handle: int) -> tuple[int, int]:
    """The bytes and packets that a class has sent, by a NETLINK_ROUTE socket. Zeros if there is none."""
    route.send(
        _MESSAGE.pack(_MESSAGE.size, _RTM_GETTCLASS, _REQUEST_AND_ECHO, 0, 0, 0, interface, handle, 0, 0)
    )
    reply, at = route.recv(8192), _MESSAGE.size
    while _MESSAGE.unpack_from(reply)[1] == _RTM_NEWTCLASS and at < len(reply):
        length, kind = struct.unpack_from("=HH", reply, at)
        if kind == _TCA_STATS:
            return struct.unpack_from("=QI", reply, at + 4)
        at += (length + 3) & ~3
    return 0, 0
