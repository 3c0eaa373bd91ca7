"""The OpenAPI document, with its schemas drawn from the types that the API itself uses."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from typing import Any

from pydantic import TypeAdapter

from ..schema import limits
from ..schema.bodies import FlowEnd, NewCoflow, PolicyChange, StartOrder, TurnQuery
from ..schema.fabric_file import Layout
from ..schema.replies import CoflowStatus, FlowDone, Health, Policy, Schedule, Turns

Json = dict[str, Any]


@dataclass
class Error:
    """`field` is the path of the wrong field, as in `flows[2].size`, or null."""

    error: str
    field: str | None


_ERRORS = {
    400: "The body is not JSON, or is nested too deeply.",
    401: "The token is missing or wrong.",
    403: "The request comes from a web page, or names another host.",
    404: "There is no such coflow or flow.",
    409: "A live coflow has this id and another body, another start, or other terms for this job.",
    413: f"The body is over {limits.MAX_BODY_BYTES:,} bytes.",
    415: "The content type is not application/json.",
    422: "A field is wrong. Nothing has changed.",
    429: "Too many coflows or flows are live.",
    502: "The switch refused the rules.",
    503: "The state could not be stored, or the rates could not be set.",
    504: "The change is stored, and the switch did not confirm it.",
}
_CHANGE, _BODY = (502, 503, 504), (400, 413, 415, 422)
_EXAMPLE = {"id": "etl", "weight": 1, "flows": [{"src": 0, "dst": 1, "size": 4000000}]}


def _ref(kind: type) -> Json:
    return {"$ref": f"#/components/schemas/{kind.__name__}"}


def _list(kind: type, **bounds: int) -> Json:
    return {"type": "array", "items": _ref(kind), **bounds}


def _response(description: str, schema: Json, media_type: str = "application/json") -> Json:
    return {"description": description, "content": {media_type: {"schema": schema}}}


def _operation(name: str, summary: str, reply: Json, *errors: int, **more: Any) -> Json:
    responses = {str(code): _response(_ERRORS[code], _ref(Error)) for code in sorted((401, 403, *errors))}
    return {
        "operationId": name,
        "summary": summary,
        "responses": {"200": _response("Done.", reply), **responses},
        **more,
    }


def _body(schema: Json, example: Json) -> Json:
    return {"required": True, "content": {"application/json": {"schema": schema, "example": example}}}


def _paths() -> Json:
    id = {"name": "id", "in": "path", "required": True, "schema": {"type": "string", "minLength": 1}}
    n = {"name": "n", "in": "path", "required": True, "schema": {"type": "integer", "minimum": 0}}
    meaning = "From the registration: the request is for that coflow, even if its id has been used again."
    serial = {"name": "serial", "in": "query", "description": meaning, "schema": n["schema"]}
    ended = {"name": "ended", "in": "query", "schema": {"type": "boolean", "default": False}}

    registered = {"oneOf": [_ref(CoflowStatus), _list(CoflowStatus)]}
    new = {"oneOf": [_ref(NewCoflow), _list(NewCoflow, minItems=1, maxItems=limits.MAX_LIVE_COFLOWS)]}
    summary = "Register a coflow, or a list of them, all or nothing."
    register = _operation("register", summary, registered, 409, 429, *_BODY, *_CHANGE)
    register["requestBody"] = _body(new, _EXAMPLE)
    register["responses"]["200"]["description"] = "The same body was registered before."
    stored = "Stored, and confirmed by a connected switch. One with a deadline may not have been `admitted`."
    register["responses"]["201"] = _response(stored, registered)

    summary = "Start coflows that were registered to start `later`, all or nothing."
    start = _operation("start", summary, _list(CoflowStatus), 404, 409, *_BODY, *_CHANGE)
    start["requestBody"] = _body(_ref(StartOrder), {"serials": [549767657], "ended": [549767656]})

    done = _operation("flow_done", "Flow n has arrived.", _ref(FlowDone), 404, *_BODY, *_CHANGE)
    done["requestBody"] = {**_body(_ref(FlowEnd), {"sent": 4100000}), "required": False}

    summary = "Change the scheduler, its options, phi or the target."
    set_policy = _operation("set_policy", summary, _ref(Policy), *_BODY, *_CHANGE)
    set_policy["requestBody"] = _body(_ref(PolicyChange), {"scheduler": "sincronia"})

    summary = (
        f"Wait up to {limits.TURN_WAIT_S:g} s until one of these flows may send, and list those that may."
    )
    turns = _operation("turns", summary, _ref(Turns), *_BODY, 504)
    turns["requestBody"] = _body(_ref(TurnQuery), {"tcp_ports": [5001, 5002]})

    metrics = _operation("metrics", "Prometheus metrics.", {})
    metrics["responses"]["200"] = _response("Done.", {"type": "string"}, "text/plain")

    summary = "The live coflows, after those that ended lately if asked for."
    return {
        "/v1/coflows": {
            "post": register,
            "get": _operation("list_coflows", summary, _list(CoflowStatus), 422, parameters=[ended]),
        },
        "/v1/coflows/{id}": {
            "parameters": [id, serial],
            "get": _operation("read_coflow", "One coflow.", _ref(CoflowStatus), 404, 422),
            "delete": _operation(
                "withdraw", "Withdraw, and free the id.", _ref(CoflowStatus), 404, 422, *_CHANGE
            ),
        },
        "/v1/coflows/{id}/flows/{n}/done": {
            "parameters": [id, n, serial],
            "post": done,
        },
        "/v1/start": {"post": start},
        "/v1/turns": {"post": turns},
        "/v1/schedule": {"get": _operation("schedule", "The order of the live coflows.", _ref(Schedule))},
        "/v1/policy": {"get": _operation("read_policy", "The policy.", _ref(Policy)), "put": set_policy},
        "/v1/fabric": {"get": _operation("fabric", "The switch, as in a fabric file.", _ref(Layout))},
        "/healthz": {"get": _operation("health", "Liveness, and what is wrong.", _ref(Health))},
        "/metrics": {"get": metrics},
        "/openapi.json": {"get": _operation("openapi", "This document.", {"type": "object"})},
    }


@cache
def document(*, needs_token: bool) -> Json:
    requests = NewCoflow, FlowEnd, PolicyChange, StartOrder, TurnQuery
    kinds = *requests, CoflowStatus, FlowDone, Turns, Policy, Schedule, Health, Layout, Error
    _, schemas = TypeAdapter.json_schemas(
        [(kind.__name__, "validation", TypeAdapter(kind)) for kind in kinds],
        ref_template="#/components/schemas/{model}",
    )
    return {
        "openapi": "3.1.0",
        "info": {"title": "cofair controller", "version": version("cofair")},
        "paths": _paths(),
        "security": [{"token": []}] if needs_token else [],
        "components": {
            "schemas": schemas["$defs"],
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }
