"""The agent inside the testbed, which runs shuffles and makes pods for jobs outside it."""

from __future__ import annotations

import json
import socket
import threading
from collections.abc import Iterable
from contextlib import suppress
from functools import partial

from pydantic import BaseModel, ValidationError

from ...scheduler.support.errors import CofairError, InputError
from ...topologies.bigswitch import BigSwitch
from .decisions import Decisions
from .messages import MAX_LIVE_FLOWS, MAX_REQUEST_BYTES, REQUEST, SPEC, Pods, Shuffle, Watch
from .packets.wiretap import Wiretap
from .pod_keeper import PodKeeper
from .shuffle import RunningShuffle
from .watch import watch


class Agent:
    def __init__(self, switch: BigSwitch) -> None:
        self._switch = switch
        self._tap = Wiretap(switch.spec)
        self._decisions = Decisions()
        self._pods = PodKeeper(switch)
        self._mending = threading.Lock()

    def serve(self, listener: socket.socket) -> None:
        while True:
            job, _ = listener.accept()
            threading.Thread(target=self._answer, args=(job,), daemon=True).start()

    def _answer(self, job: socket.socket) -> None:
        sending = threading.Lock()

        def send(message: BaseModel | str) -> None:
            line = message if isinstance(message, str) else message.model_dump_json()
            with sending, suppress(OSError):
                job.sendall(f"{line}\n".encode())

        with job, suppress(OSError):
            job.settimeout(10)
            try:
                with job.makefile("rb") as lines:
                    request = REQUEST.validate_json(lines.readline(MAX_REQUEST_BYTES))
                if isinstance(request, Shuffle):
                    self._check(request)
                    if any(flow.held for flow in request.transfers):
                        send("")
                    RunningShuffle(self._switch, self._tap, request, send).run(job)
                elif isinstance(request, Watch):
                    self._check_ports(request.pairs)
                    self._prepare(request.pairs)
                    decisions = self._decisions if request.audit else None
                    send(watch(self._switch, decisions, partial(send, ""), partial(_hears, job)))
                elif isinstance(request, Pods):
                    self._check_ports((host, host) for host in request.hosts)
                    self._prepare([])
                    with self._pods.keeping(request.hosts) as number:
                        send(str(number))
                        job.settimeout(None)
                        job.recv(1)
                    send("")
                else:
                    send(SPEC.dump_json(self._switch.spec).decode())
            except ValidationError as error:
                first = error.errors()[0]
                send(
                    json.dumps({"error": f"bad request: {'.'.join(map(str, first['loc']))}: {first['msg']}"})
                )
            except CofairError as error:
                send(json.dumps({"error": str(error)}))

    def _prepare(self, pairs: list[tuple[int, int]]) -> None:
        with self._mending:
            if not (self._tap.traces or self._switch.pods):  # rebuilding the queues would drop their packets
                self._switch.mend_queues()
                self._switch.prepare_hosts(pairs)

    def _check_ports(self, pairs: Iterable[tuple[int, int]]) -> None:
        ports = self._switch.spec.ports
        if not all(0 <= port < ports for pair in pairs for port in pair):
            raise InputError(f"this testbed has ports 0 to {ports - 1}")

    def _check(self, request: Shuffle) -> None:
        self._check_ports((flow.src, flow.dst) for flow in request.transfers)
        if self._switch.spec.duplex and any(flow.src == flow.dst for flow in request.transfers):
            raise InputError("a duplex host's flow to itself would never reach the switch")
        if len(self._tap.traces) + len(request.transfers) > MAX_LIVE_FLOWS:
            raise InputError(f"the testbed carries at most {MAX_LIVE_FLOWS} flows at a time")


def _hears(job: socket.socket, timeout: float) -> bool:
    job.settimeout(timeout)
    try:
        with suppress(TimeoutError):
            job.recv(1)
            return True
        return False
    finally:
        job.settimeout(10)
