"""A job's end of the conversation with the testbed's agent."""

from __future__ import annotations

import json
import os
import socket
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from pydantic import BaseModel

from ...scheduler.errors import InputError, RunError
from ...topologies.spec import BRIDGE, SwitchSpec, receiver, sender
from .messages import Describe, Description, agent_address


class Conversation:
    def __init__(self, connection: socket.socket) -> None:
        self.connection = connection
        self._lines = connection.makefile("rb")

    def say(self, line: str) -> None:
        with suppress(OSError):  # the next `hear` reports it
            self.connection.sendall(f"{line}\n".encode())

    def hear(self) -> bytes:
        try:
            line = self._lines.readline()
        except OSError:
            line = b""
        if not line.endswith(b"\n"):
            raise RunError("the testbed stopped during the run")
        if line.startswith(b'{"error"'):
            raise RunError(json.loads(line)["error"])
        return line

    def hang_up(self) -> None:
        """Also wakes a thread that waits in `hear`."""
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
        return SwitchSpec(**Description.model_validate_json(agent.hear()).model_dump())


def command_on(api: str, node: str, argv: Sequence[str]) -> list[str]:
    """The command line that runs `argv` on a node of the testbed, with the caller's own privileges."""
    spec = describe(api)
    hosts = {name(port) for name in (sender, receiver) for port in range(spec.ports)}
    if node != BRIDGE and node not in hosts:
        last = spec.ports - 1
        raise InputError(
            f"the testbed has no node {node!r}: it has {BRIDGE}, tx0..tx{last} and rx0..rx{last}"
        )
    with ask(api, Describe()) as agent:
        credentials = agent.connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    pid, owner, _ = struct.unpack("iII", credentials)
    if os.geteuid() != owner:
        raise RunError(f"the testbed belongs to user {owner}: run this as that user (for root, with sudo)")
    as_root = ["--user", "--preserve-credentials"] if owner else []
    enter = ["nsenter", f"--target={pid}", *as_root, "--net", "--mount", "--pid", f"--wd={os.getcwd()}", "--"]
    return [*enter, *(["ip", "netns", "exec", node] if node in hosts else []), *argv]
