"""Hearing of every change to a host's devices, addresses, routes and queues, even one that is soon undone."""

from __future__ import annotations

import select
import socket
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager

from .hosts import call_on

_LINK, _TC, _IPV4_ADDRESS, _IPV4_ROUTE = 0x1, 0x8, 0x10, 0x40  # rtnetlink's groups


def _subscribe() -> socket.socket:
    news = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
    news.bind((0, _LINK | _TC | _IPV4_ADDRESS | _IPV4_ROUTE))
    return news


@contextmanager
def watching_hosts(hosts: Iterable[str]) -> Iterator[Callable[[], str | None]]:
    """Yields a function that names a host which has been changed since the block began, as a fault."""
    with ExitStack() as stack:
        names, heard = {}, select.poll()
        for host in hosts:
            news = stack.enter_context(call_on(host, _subscribe))
            names[news.fileno()] = host
            heard.register(news, select.POLLIN)
        yield lambda: next(
            (f"the link, address, route or qdisc of {names[fd]} was changed" for fd, _ in heard.poll(0)), None
        )
