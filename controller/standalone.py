"""Runs the application on os-ken, which has had no manager since 4.0, behind a listener of our own.

os-ken's listener cannot report a port that is in use, does not notice a closed connection until it
next sends, and reads and writes one TLS connection from two threads at once.
"""

from __future__ import annotations

import contextlib
import logging
import select
import signal
import socket
import ssl
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from os_ken.base.app_manager import AppManager
from os_ken.controller.controller import Datapath
from os_ken.controller.ofp_handler import OFPHandler

from ..scheduler.support.errors import InputError
from .app import CofairApp
from .framework import parser, spawn
from .openflow.connection import TIMEOUT_S
from .runtime.request_priority import tune_interpreter
from .schema.text import format_address, is_loopback
from .startup.options import Settings, bind

log = logging.getLogger(__name__)

Result = TypeVar("Result")


def tls_context(cert: Path | None, key: Path | None, ca: Path | None) -> ssl.SSLContext | None:
    if not (cert or key or ca):
        return None
    if not (cert and key and ca):
        raise InputError("OpenFlow over TLS needs all of --tls-cert, --tls-key and --tls-ca")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.verify_mode = ssl.CERT_REQUIRED
    context.num_tickets = 0
    try:
        context.load_cert_chain(cert, key, password="")
    except OSError as error:
        raise InputError(f"{cert} and {key} are not a PEM certificate and its plain key: {error}") from None
    try:
        context.load_verify_locations(ca)
    except OSError as error:
        raise InputError(f"{ca} is not a PEM certificate: {error}") from None
    return context


def run(settings: Settings, openflow: str, tls: ssl.SSLContext | None) -> None:
    """Serve until SIGINT or SIGTERM."""
    tune_interpreter()
    parser.OFPFlowStatsReply.cls_stats_body_cls = _Unparsed
    with bind(openflow, "--openflow") as listener:  # at once: a switch that is refused backs off for seconds
        host, port = listener.getsockname()[:2]
        manager = AppManager.get_instance()
        manager.instantiate(OFPHandler)  # for the handshake; never started, so it opens no listener
        app = manager.instantiate(CofairApp, settings=settings)
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
            app.start()
            spawn(_accept, listener, tls)
            log.info("waiting for a switch on %s:%s", "ssl" if tls else "tcp", format_address(host, port))
            if not tls and not is_loopback(host):
                log.warning("OpenFlow is in the clear and open to the network: see --tls-cert")
            while True:
                time.sleep(3600)
        except KeyboardInterrupt:
            log.info("stopping; the rules stay on the switch")
        finally:
            app.close()


def _accept(listener: socket.socket, tls: ssl.SSLContext | None) -> None:
    while listener.fileno() >= 0:
        try:
            spawn(_serve, *listener.accept(), tls)
        except (OSError, RuntimeError):  # out of descriptors or threads, or stopping
            time.sleep(0.1)


def _serve(connection: socket.socket, address: tuple[str, int], tls: ssl.SSLContext | None) -> None:
    try:
        connection.settimeout(TIMEOUT_S)
        stream = _TlsStream(tls.wrap_socket(connection, server_side=True)) if tls else connection
        with contextlib.closing(_Connection(stream, address)) as datapath:
            datapath.serve()
    except Exception as error:
        log.warning("dropped the OpenFlow connection from %s: %r", address[0], error)
    finally:
        connection.close()


class _Connection(Datapath):
    def _recv_loop(self) -> None:
        try:
            super()._recv_loop()
        finally:
            self.close()
            self.send(b"", close_socket=True)  # wakes the sending thread, which `serve` waits for


class _TlsStream:
    """The part of a socket that os-ken uses, with one thread at a time inside OpenSSL."""

    def __init__(self, connection: ssl.SSLSocket) -> None:
        self._connection, self._lock = connection, threading.Lock()
        self._descriptor = connection.fileno()
        connection.setblocking(False)
        self.setsockopt, self.close = connection.setsockopt, connection.close

    def settimeout(self, seconds: float) -> None:
        """Every wait here ends after TIMEOUT_S."""

    def shutdown(self, how: int) -> None:
        socket.socket.shutdown(self._connection, how)  # SSLSocket's would go on in the clear

    def recv(self, size: int) -> bytes:
        return self._retry(self._connection.recv, size)

    def sendall(self, content: bytes) -> None:
        rest = memoryview(content)
        while rest:
            rest = rest[self._retry(self._connection.send, rest) :]

    def _retry(self, operation: Callable[[Any], Result], argument: object) -> Result:
        while True:
            try:
                with self._lock:
                    return operation(argument)
            except (ssl.SSLWantReadError, ssl.SSLWantWriteError) as blocked:
                wanted = select.POLLIN if isinstance(blocked, ssl.SSLWantReadError) else select.POLLOUT
            except (ssl.SSLError, ValueError) as error:  # os-ken would retry an SSLError for ever
                raise ConnectionError(str(error)) from None
            poll = select.poll()
            poll.register(self._descriptor, wanted)
            if not poll.poll(1000 * TIMEOUT_S):
                raise TimeoutError


class _Unparsed(NamedTuple):
    """Makes os-ken skip the rules in a reply, which `readings.parse` takes from its bytes far sooner."""

    length: int

    @classmethod
    def parser(cls, buffer: bytes, offset: int) -> _Unparsed:
        return cls(max(len(buffer) - offset, 1))
