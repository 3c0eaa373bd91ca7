"""The HTTP API as a WSGI application."""

from __future__ import annotations

import hmac
import logging
from typing import Any
from urllib.parse import urlsplit

from flask import Flask, Response, request
from prometheus_client import generate_latest
from pydantic_core import to_json
from werkzeug.exceptions import HTTPException, MethodNotAllowed, RequestEntityTooLarge
from werkzeug.routing import BaseConverter

from ..schema import bodies
from ..schema.errors import ApiError, invalid
from ..schema.limits import MAX_BODY_BYTES
from ..schema.text import is_loopback, quoted
from .openapi import document
from .service import Service

log = logging.getLogger(__name__)


class _Id(BaseConverter):
    """Any text: WSGI decodes %2F before routing, so an id may hold slashes."""

    regex = r"[\s\S]+?"
    part_isolating = False


def _reply(value: Any, status: int = 200) -> Response:
    return Response(to_json(value) + b"\n", status, mimetype="application/json")


def _error(status: int, message: str, field: str | None = None) -> Response:
    response = _reply({"error": message, "field": field}, status)
    if status == 401:
        response.headers["WWW-Authenticate"] = "Bearer"
    return response


def _guard(token: str | None) -> None:
    """Keep out those without the token, and web pages, which can reach the user's loopback."""
    if token:
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() != "bearer" or not hmac.compare_digest(given.strip().encode(), token.encode()):
            raise ApiError(401, "this controller needs its token: send 'Authorization: Bearer TOKEN'")
    elif not _names_loopback(request.headers.get("Host", "")):
        # A page can point its own name at 127.0.0.1, but its requests still carry that name.
        raise ApiError(
            403, "without a token, the Host header must be localhost or a loopback address", "Host"
        )
    if "Origin" in request.headers:
        raise ApiError(403, "web pages may not use this API", "Origin")
    has_content = request.content_length or request.content_type
    if request.method in ("POST", "PUT") and has_content and request.mimetype != "application/json":
        raise ApiError(415, "the Content-Type must be application/json", "Content-Type")


def _names_loopback(host: str) -> bool:
    try:
        return is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        return False


def _content() -> bytes:
    content = request.get_data(cache=False)
    if len(content) > MAX_BODY_BYTES:
        raise RequestEntityTooLarge
    return content.removeprefix(b"\xef\xbb\xbf")


def _is_number(text: str) -> bool:
    return text.isascii() and text.isdigit() and len(text) < 20


def _serial() -> int | None:
    serial = request.args.get("serial")
    if serial is not None and not _is_number(serial):
        raise invalid("serial", f"{quoted(serial)} is not the serial from a coflow's registration")
    return None if serial is None else int(serial)


def create_api(service: Service, token: str | None = None) -> Flask:
    api = Flask(__name__, static_folder=None)
    api.config["MAX_CONTENT_LENGTH"] = MAX_BODY_BYTES + 1  # a chunked body is cut off here in silence
    api.url_map.converters["id"] = _Id
    api.url_map.merge_slashes = False
    api.before_request(lambda: _guard(token))
    _add_routes(api, service, token)

    @api.after_request
    def finish(response: Response) -> Response:
        response.headers["X-Content-Type-Options"] = "nosniff"
        service.metrics.requests.labels(request.endpoint or "none", response.status_code).inc()
        return response

    @api.errorhandler(Exception)
    def fail(error: Exception) -> Response:
        if isinstance(error, ApiError):
            return _error(error.status, error.message, error.field)
        if isinstance(error, RequestEntityTooLarge):
            return _error(413, f"a body is at most {MAX_BODY_BYTES:,} bytes")
        if isinstance(error, HTTPException):
            response = _error(error.code or 400, f"{error.name}: /openapi.json lists the routes")
            if isinstance(error, MethodNotAllowed):
                response.headers["Allow"] = ", ".join(sorted(error.valid_methods or ()))
            return response
        log.exception("%s failed", request.endpoint)
        service.metrics.internal_errors.inc()
        return _error(500, "the controller failed: its log has the cause")

    return api


def _add_routes(api: Flask, service: Service, token: str | None) -> None:
    @api.post("/v1/coflows")
    def register() -> Response:
        content = _content()
        batch = content.lstrip().startswith(b"[")
        coflows = bodies.parse(bodies.BATCH, content) if batch else [bodies.parse(bodies.COFLOW, content)]
        statuses, created = service.register(coflows, batch=batch)
        return _reply(statuses if batch else statuses[0], 201 if created else 200)

    @api.get("/v1/coflows")
    def list_coflows() -> Response:
        ended = request.args.get("ended", "false").lower()
        if ended not in ("true", "false"):
            raise invalid("ended", "write true or false")
        return _reply(service.coflows(ended=ended == "true"))

    @api.get("/v1/coflows/<id:id>")
    def read_coflow(id: str) -> Response:
        return _reply(service.coflow(id, _serial()))

    @api.delete("/v1/coflows/<id:id>")
    def withdraw(id: str) -> Response:
        return _reply(service.withdraw(id, _serial()))

    @api.post("/v1/coflows/<id:id>/flows/<n>/done")
    def flow_done(id: str, n: str) -> Response:
        if not _is_number(n):
            raise invalid("n", f"{quoted(n)} is not a flow's number, from 0")
        sent = bodies.parse(bodies.FLOW_END, _content().strip() or b"{}").sent
        return _reply(service.flow_done(id, int(n), _serial(), sent))

    @api.post("/v1/start")
    def start() -> Response:
        return _reply(service.start_coflows(bodies.parse(bodies.START, _content())))

    @api.post("/v1/turns")
    def turns() -> Response:
        return _reply(service.turns(bodies.parse(bodies.TURNS, _content()).tcp_ports))

    @api.get("/v1/schedule")
    def schedule() -> Response:
        return _reply(service.schedule())

    @api.get("/v1/policy")
    def read_policy() -> Response:
        return _reply(service.policy())

    @api.put("/v1/policy")
    def set_policy() -> Response:
        return _reply(service.set_policy(bodies.parse(bodies.POLICY, _content())))

    @api.get("/v1/fabric")
    def fabric() -> Response:
        return _reply(service.core.layout)

    @api.get("/healthz")
    def health() -> Response:
        return _reply(service.health())

    @api.get("/metrics")
    def metrics() -> Response:
        text = generate_latest(service.metrics.registry)
        return Response(text, content_type="text/plain; version=0.0.4; charset=utf-8")

    @api.get("/openapi.json")
    def openapi() -> Response:
        return _reply(document(needs_token=bool(token)))
