"""Mends the listeners of Ryu 4.34, for OpenFlow and for the web server of other applications.

Ryu's own share a port that is in use with whoever has it, or else log a traceback and go on without it.
Over TLS they lose their certificate after the first connection.
"""

from __future__ import annotations

import logging
import os
import socket
import ssl
from collections.abc import Callable
from typing import Any

from ryu.lib import hub

from ...scheduler.support.errors import InputError
from ..schema.text import format_address
from .options import bind, exit_on_error

log = logging.getLogger(__name__)

Handler = Callable[[socket.socket, Any], object]
_ryus_own = hub.StreamServer.__init__


def mend() -> None:
    """Call before ryu-manager starts its applications."""
    hub.StreamServer.__init__ = _listen


def _listen(server: Any, address: tuple[str, int], handle: Any = None, **options: Any) -> None:
    is_web = isinstance(server, hub.WSGIServer)
    if not is_web and getattr(handle, "__name__", "") != "datapath_connection_factory":
        return _ryus_own(server, address, handle, **options)
    flag = "--ofp-ssl-listen-port" if options else "--ofp-tcp-listen-port"
    try:
        with exit_on_error():
            remedy = "--wsapi-port to ryu-manager, or --api to cofair" if is_web else f"{flag} to ryu-manager"
            server.server = bind(format_address(*address), remedy)
            server.handle = _over_tls(handle, options) if options else handle
    except SystemExit:
        os._exit(2)  # in one of Ryu's threads, SystemExit would only be logged


def _over_tls(handle: Handler, options: dict[str, Any]) -> Handler:
    context, cert, key = options["ssl_ctx"], options["certfile"], options["keyfile"]
    try:
        context.load_cert_chain(cert, key)
    except OSError as error:
        raise InputError(f"{cert} and {key} are not a PEM certificate and its key: {error}") from None
    if authority := options.get("ca_certs"):
        context.verify_mode = ssl.CERT_REQUIRED
        try:
            context.load_verify_locations(authority)
        except OSError as error:
            raise InputError(f"{authority} is not a PEM certificate: {error}") from None

    def serve(connection: socket.socket, address: Any) -> None:
        try:
            secured = context.wrap_socket(connection, server_side=True)
        except OSError as error:
            log.warning("dropped the OpenFlow connection from %s: %r", address[0], error)
            connection.close()
        else:
            handle(secured, address)

    return serve
