"""A client for the controller's HTTP API, on the standard library alone."""

from __future__ import annotations

import http.client
import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, TypeVar, overload
from urllib.parse import quote

from .schema.errors import ApiError, ApiUnavailable
from .schema.replies import CoflowStatus, FlowDone, FlowStatus, Health, Job, Match, Policy, Schedule, Turns
from .schema.text import check_token, format_address, parse_address

if TYPE_CHECKING:
    from ..scheduler import Scheduler
    from .schema.fabric_file import Layout

__all__ = ["ApiError", "ApiUnavailable", "Client"]

Reply = TypeVar("Reply", CoflowStatus, FlowDone, FlowStatus, Health, Job, Match, Policy, Schedule, Turns)

_ASK_AGAIN_S = 0.05


class Client:
    """A connection to the controller's HTTP API at `address`, which is `HOST:PORT`.

    `token` is the API's bearer token, if it has one, and `timeout` the seconds to wait for an answer. An
    error answer raises `ApiError`, and no answer `ApiUnavailable`. Threads can share a client. Connections
    are kept alive until `close` or the end of a `with` block, and proxy settings are ignored.
    """

    def __init__(
        self, address: str = "127.0.0.1:8080", token: str | None = None, *, timeout: float = 60.0
    ) -> None:
        self._host, self._port = parse_address(address)
        self.address = format_address(self._host, self._port)
        self._timeout = timeout
        self._headers = {"Content-Type": "application/json"}
        if token is not None:
            self._headers["Authorization"] = f"Bearer {check_token(token)}"
        self._idle: list[http.client.HTTPConnection] = []

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the idle connections. A later request opens a new one."""
        while connection := self._take_idle():
            connection.close()

    @overload
    def register(self, coflows: Mapping[str, Any]) -> CoflowStatus: ...
    @overload
    def register(self, coflows: Sequence[Mapping[str, Any]]) -> list[CoflowStatus]: ...
    def register(
        self, coflows: Mapping[str, Any] | Sequence[Mapping[str, Any]]
    ) -> CoflowStatus | list[CoflowStatus]:
        """Register `{"id": ..., "flows": [{"src": ..., "dst": ..., "size": ...}]}`, or a list of them.

        A coflow may also have a `weight`, a `start` in Unix time, and a `deadline` in seconds from its start.
        A list is registered whole or not at all. The reply gives each flow its addresses and its TCP port,
        unless the flow brings a `match` with the fields of `Match`. With a deadline, look at the reply's
        `admitted` before sending. A `size` that is not known is None.

        With the start `"later"`, a coflow waits for `start`. A stage has a `job` with the fields of `Job`,
        which `register_job` works out.
        """
        if isinstance(coflows, Mapping):
            return self._build(CoflowStatus, self._json("POST", "/v1/coflows", dict(coflows)))
        return [self._build(CoflowStatus, item) for item in self._json("POST", "/v1/coflows", list(coflows))]

    def register_job(
        self, id: str, stages: Sequence[Mapping[str, Any]], *, arrival: float | None = None
    ) -> list[CoflowStatus]:
        """Register the stages of a job that arrives now, or at Unix time `arrival`. Each waits for `start`.

        A stage is a coflow as `register` takes it. It may also have `after`, the ids of the stages that it
        waits for, and `compute`, the seconds that it expects to compute after those. A graph that cannot
        run raises `InputError`. To make the call safe to repeat, give `arrival`.
        """
        from .job_terms import terms_of, workload_of

        arrival = time.time() if arrival is None else arrival
        jobs = terms_of(workload_of(id, stages, self.fabric().fabric()), arrival)
        own = ({key: stage[key] for key in stage if key not in ("after", "compute")} for stage in stages)
        return self.register(
            [{"start": "later", **one, "job": asdict(job)} for one, job in zip(own, jobs, strict=True)]
        )

    def start(
        self, coflows: Sequence[CoflowStatus], *, at: float | None = None, ended: Sequence[CoflowStatus] = ()
    ) -> list[CoflowStatus]:
        """Start waiting coflows now, and return when they have their rules. It is safe to repeat.

        With `at`, they start at that Unix time instead. `ended` are coflows that have arrived whole, such as
        their parents. They leave the order first, with no need of `flow_done`.
        """
        body = {
            "serials": [one.serial for one in coflows],
            "start": at,
            "ended": [one.serial for one in ended],
        }
        return [self._build(CoflowStatus, item) for item in self._json("POST", "/v1/start", body)]

    def flow_done(self, id: str, n: int, *, serial: int | None = None, sent: float | None = None) -> FlowDone:
        """Report that flow `n` (from 0) has arrived whole.

        With the `serial` from the registration, a repeated report cannot reach a later coflow of that id.
        `sent` is the bytes that the flow has sent in all, from which a scheduler may learn.
        """
        body = None if sent is None else {"sent": float(sent)}
        return self._build(FlowDone, self._json("POST", _path(id, serial, f"/flows/{int(n)}/done"), body))

    def turns(self, flows: Sequence[FlowStatus]) -> list[FlowStatus]:
        """Those of `flows` that may send now. It waits about a second for one, and may return none."""
        began = time.monotonic()
        reply = self._json("POST", "/v1/turns", {"tcp_ports": [flow.tcp_port for flow in flows]})
        if not (ports := set(self._build(Turns, reply).tcp_ports)):  # a crowded controller answers at once
            time.sleep(max(began + _ASK_AGAIN_S - time.monotonic(), 0))
        return [flow for flow in flows if flow.tcp_port in ports]

    def wait_for_turn(self, flow: FlowStatus) -> None:
        """Return when the flow may send: at once, unless it is `held`. Connect before, and send after."""
        while flow.held and not self.turns([flow]):
            pass

    def coflows(self, *, ended: bool = False) -> list[CoflowStatus]:
        """The live coflows in order of registration, after those that ended lately if `ended`."""
        items = self._json("GET", "/v1/coflows?ended=true" if ended else "/v1/coflows")
        return [self._build(CoflowStatus, item) for item in items]

    def coflow(self, id: str, *, serial: int | None = None) -> CoflowStatus:
        """The coflow that has this id, live or ended; with `serial`, the one registration of that id."""
        return self._build(CoflowStatus, self._json("GET", _path(id, serial)))

    def withdraw(self, id: str, *, serial: int | None = None) -> CoflowStatus:
        """Remove a coflow and its rules, and free its id.

        With the `serial` from the registration, this can be repeated, and spares a later coflow of that id.
        """
        return self._build(CoflowStatus, self._json("DELETE", _path(id, serial)))

    def schedule(self) -> Schedule:
        """The order of the live coflows, and the slowdown target that it was made for."""
        return self._build(Schedule, self._json("GET", "/v1/schedule"))

    def policy(self) -> Policy:
        """The scheduler, its options, phi and the target that are in force."""
        return self._build(Policy, self._json("GET", "/v1/policy"))

    def set_policy(
        self,
        *,
        scheduler: str | Scheduler | None = None,
        phi: str | None = None,
        slowdown: object = None,
        options: Mapping[str, Any] | None = None,
    ) -> Policy:
        """Change what is given, keep the rest, and order the live coflows again.

        `slowdown` is a number, a text or a `Target`. `options` replaces all the scheduler's own options,
        and a change of scheduler without it clears them.
        """
        body = {
            "scheduler": getattr(scheduler, "name", scheduler),
            "phi": phi,
            "slowdown": None if slowdown is None else str(slowdown),
            "options": None if options is None else dict(options),
        }
        given = {name: value for name, value in body.items() if value is not None}
        return self._build(Policy, self._json("PUT", "/v1/policy", given))

    def health(self) -> Health:
        """Whether a switch is connected, and what is wrong."""
        return self._build(Health, self._json("GET", "/healthz"))

    def fabric(self) -> Layout:
        """The switch that the controller drives, with the fields of a fabric file."""
        from .schema.fabric_file import Layout

        return Layout.model_validate(self._json("GET", "/v1/fabric"))

    def metrics(self) -> str:
        """The controller's metrics, in Prometheus's text format."""
        return self._request("GET", "/metrics", None).decode(errors="replace")

    def _build(self, kind: type[Reply], document: Any) -> Reply:
        """Fields that a later controller adds are ignored. Those that an older one lacks have defaults."""
        try:
            values = {name: document[name] for name in kind.__dataclass_fields__ if name in document}
            if kind is CoflowStatus:
                values["flows"] = [self._build(FlowStatus, flow) for flow in values["flows"]]
            if values.get("match"):
                values["match"] = self._build(Match, values["match"])
            if values.get("job"):
                values["job"] = self._build(Job, values["job"])
            return kind(**values)
        except (KeyError, TypeError):
            raise self._stranger() from None

    def _json(self, method: str, path: str, body: object = None) -> Any:
        content = self._request(method, path, None if body is None else json.dumps(body).encode())
        try:
            return json.loads(content)
        except ValueError:
            raise self._stranger() from None

    def _stranger(self) -> ApiUnavailable:
        return ApiUnavailable(f"what answers at {self.address} is not a cofair controller")

    def _take_idle(self) -> http.client.HTTPConnection | None:
        try:
            return self._idle.pop()
        except IndexError:
            return None

    def _request(self, method: str, path: str, body: bytes | None) -> bytes:
        idle = self._take_idle()
        connection = idle or http.client.HTTPConnection(self._host, self._port, timeout=self._timeout)
        try:
            try:
                connection.request(method, path, body, self._headers)
            except (BrokenPipeError, ConnectionResetError):
                # A server that refuses a body as too large answers and closes before it is all sent.
                if connection.sock is None:
                    raise
            response = connection.getresponse()
            content = response.read()
        except (OSError, UnicodeError, http.client.HTTPException) as error:
            connection.close()
            if idle and isinstance(error, ConnectionError):  # the server had closed it meanwhile
                return self._request(method, path, body)
            reason = getattr(error, "strerror", None) or repr(error)
            raise ApiUnavailable(
                f"no controller answers at {self.address} ({reason}): "
                "start one with `cofair testbed` or `cofair controller`"
            ) from None
        self._idle.append(connection)
        if response.status >= 300:
            raise _refusal(response, content)
        return content


def _path(id: str, serial: int | None, tail: str = "") -> str:
    query = "" if serial is None else f"?serial={int(serial)}"
    return f"/v1/coflows/{quote(id, safe='', errors='surrogatepass')}{tail}{query}"


def _refusal(response: http.client.HTTPResponse, content: bytes) -> ApiError:
    try:
        document = json.loads(content)
        return ApiError(response.status, str(document["error"]), document.get("field"))
    except (ValueError, KeyError, TypeError):
        phrase = http.client.responses.get(response.status, "")
        return ApiError(response.status, f"the server answered {response.status} {phrase}")
