"""A job's end of the conversation with the testbed's agent."""

from __future__ import annotations

import json
import math
import os
import select
import socket
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from pydantic import BaseModel

from ...scheduler.support.errors import InputError, RunError
from ...topologies.linux.privileges import sudo
from ...topologies.spec import BRIDGE, SwitchSpec
from .messages import SPEC, Describe, agent_address

SUSPENDED_SECONDS = 3
ANSWER_SECONDS = 30  # for a question that takes the agent no work


class Conversation:
    def __init__(self, connection: socket.socket) -> None:
        self.connection = connection
        self._unread = bytearray()
        self._why_hung_up: Exception | None = None
        self._readable = select.poll()
        self._readable.register(connection, select.POLLIN)

    def say(self, line: str) -> None:
        with suppress(OSError):  # the next `hear` reports it
            self.connection.sendall(f"{line}\n".encode())

    def hear(self, patience: float = math.inf) -> bytes:
        """The agent's next line. Raises `RunError` if it reports one, or is gone, suspended or too slow."""
        searched = 0
        while not (end := self._unread.find(b"\n", searched) + 1):
            searched = len(self._unread)
            self._unread += self._receive(patience)
        line = bytes(self._unread[:end])
        del self._unread[:end]
        if line.startswith(b'{"error"'):
            raise RunError(json.loads(line)["error"])
        return line

    def _receive(self, patience: float) -> bytes:
        silent = suspended = 0
        while not self._readable.poll(1000):
            silent, suspended = silent + 1, suspended + 1 if self._is_suspended() else 0
            if suspended >= SUSPENDED_SECONDS:
                raise RunError("the testbed is suspended, as by Ctrl-Z: type `fg` in its terminal")
            if silent >= patience:
                raise RunError(f"the testbed has not answered for {silent} s: is it suspended or overloaded?")
        with suppress(OSError):
            if chunk := self.connection.recv(1 << 20):
                return chunk
        raise self._why_hung_up or RunError("the testbed stopped during the run")

    def peer(self) -> tuple[int, int]:
        """The process id and the user of the agent."""
        credentials = self.connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
        return struct.unpack("iII", credentials)[:2]

    def _is_suspended(self) -> bool:
        with suppress(OSError):
            return Path(f"/proc/{self.peer()[0]}/stat").read_text().rpartition(")")[2].split()[0] == "T"
        return False

    def hang_up(self, because: Exception | None = None) -> None:
        """Also wakes a thread that waits in `hear`, which raises `because`."""
        self._why_hung_up = because
        with suppress(OSError):
            self.connection.shutdown(socket.SHUT_RDWR)


@contextmanager
def ask(api: str, request: BaseModel) -> Iterator[Conversation]:
    with socket.socket(socket.AF_UNIX) as connection:
        try:
            connection.connect(agent_address(api))
        except OSError:
            raise RunError(f"no testbed is running at {api}: start one with `cofair testbed`") from None
        conversation = Conversation(connection)
        conversation.say(request.model_dump_json())
        try:
            yield conversation
        finally:
            conversation.hang_up()


def describe(api: str) -> SwitchSpec:
    with ask(api, Describe()) as agent:
        return SPEC.validate_json(agent.hear(ANSWER_SECONDS))


def command_on(api: str, node: str, argv: Sequence[str]) -> list[str]:
    """The command line that runs `argv` on a node of the testbed, with the caller's own privileges."""
    spec = describe(api)
    if node != BRIDGE and node not in spec.hosts:
        last = spec.ports - 1
        known = f" and h0..h{last}" if spec.duplex else f", tx0..tx{last} and rx0..rx{last}"
        raise InputError(f"the testbed has no node {node!r}: it has {BRIDGE}{known}")
    return entering(api)[1] + [*(["ip", "netns", "exec", node] if node in spec.hosts else []), *argv]


def entering(api: str) -> tuple[Path, list[str]]:
    """The testbed's root folder as seen from here, and the words that run a command on the bridge's side."""
    with ask(api, Describe()) as agent:
        pid, owner = agent.peer()
    if os.geteuid() != owner:
        raise RunError(
            f"the testbed belongs to user {owner}: run this as that user (for root, after `{sudo()}`)"
        )
    as_root = ["--user", "--preserve-credentials"] if owner else []
    enter = ["nsenter", f"--target={pid}", *as_root, "--net", "--mount", "--pid", f"--wd={os.getcwd()}", "--"]
    return Path(f"/proc/{pid}/root"), enter
