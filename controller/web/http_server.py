"""Serves the API, so that connections that only sit there cannot keep a caller out."""

from __future__ import annotations

import contextlib
import socket
import time
from typing import Any

from ..framework import UNDER_RYU
from ..runtime.request_priority import Precedence
from ..schema.limits import MAX_BODY_BYTES, MAX_CONNECTIONS, MAX_WAITING

_HAND_OVER_S = 0.001  # A caller on this machine may be waiting for this very core, to read its answer.


def serve(application: Any, listener: socket.socket, precedence: Precedence) -> None:
    """Serve on a socket that is listening already, until the process ends.

    Past `MAX_CONNECTIONS`, each new connection closes the one that has been quiet for longest, unless that
    one is waiting for its answer. Where other threads can run as a request is read and answered, a
    registration or a start has `precedence` over them for that time too.
    """
    if UNDER_RYU:
        _serve_green(application, listener)
    else:
        _serve_threaded(application, listener, precedence)


def _serve_threaded(application: Any, listener: socket.socket, precedence: Precedence) -> None:
    from waitress.channel import HTTPChannel
    from waitress.server import TcpWSGIServer

    class Channel(HTTPChannel):
        def handle_read(self) -> None:
            precedence.expect()
            super().handle_read()

        def service(self) -> None:
            request = self.requests[0]
            if request.error or request.command != "POST" or request.path not in ("/v1/coflows", "/v1/start"):
                super().service()
                return
            with precedence.urgent():
                super().service()
                time.sleep(_HAND_OVER_S)

    class Server(TcpWSGIServer):
        channel_class = Channel

        def handle_accept(self) -> None:
            # Only after accepting: the poll that is under way must not meet a descriptor in a new role.
            super().handle_accept()
            channels = list(self.active_channels.values())
            if len(channels) > MAX_CONNECTIONS and (idle := [c for c in channels[:-1] if not c.requests]):
                min(idle, key=lambda channel: channel.last_activity).handle_close()

    Server(
        application,
        _sock=listener,
        bind_socket=False,
        sockinfo=(listener.family, listener.type, listener.proto, listener.getsockname()),
        sockets=[listener],
        threads=16 + MAX_WAITING,
        connection_limit=MAX_CONNECTIONS + 200,
        asyncore_use_poll=True,
        ident="cofair",
        # Up to here the API itself refuses a body, in JSON. Beyond, it is not even read.
        max_request_body_size=2 * MAX_BODY_BYTES,
    ).run()


def _serve_green(application: Any, listener: socket.socket) -> None:
    from eventlet import wsgi

    connections: dict[Any, bool] = {}  # whether each waits for its answer, the longest quiet first

    class Protocol(wsgi.HttpProtocol):
        def handle(self) -> None:
            if len(connections) >= MAX_CONNECTIONS and (
                idle := [c for c in connections if not connections[c]]
            ):
                del connections[idle[0]]
                with contextlib.suppress(OSError):
                    idle[0].connection.shutdown(socket.SHUT_RDWR)
            connections[self] = False
            try:
                super().handle()
            finally:
                connections.pop(self, None)

        def handle_one_response(self) -> None:
            connections[self] = True
            try:
                super().handle_one_response()
            finally:
                del connections[self]
                connections[self] = False

    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    wsgi.server(listener, application, protocol=Protocol, log_output=False, debug=False, socket_timeout=120)
