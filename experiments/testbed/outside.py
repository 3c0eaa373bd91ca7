"""A testbed seen from outside: the fabric, the controller and the agent in their own namespaces."""

from __future__ import annotations

import fcntl
import ipaddress
import json
import os
import pickle
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path

from ...controller.client import ApiUnavailable, Client
from ...scheduler import Scheduler
from ...scheduler.run.own import OwnName, is_in_a_file, names_of
from ...scheduler.support.errors import InputError, RunError
from ...topologies.hosts import require_transport
from ...topologies.linux import programs
from ...topologies.linux.isolation import isolated
from ...topologies.linux.requirements import require_machine
from ...topologies.spec import BRIDGE, SwitchSpec
from .agent_client import command_on
from .messages import agent_address

START_SECONDS = 240  # the largest switch, or a first start that compiles the schedulers


class Testbed:
    """A Big Switch with its controller, running for as long as a `with` block.

    Entering the block builds the switch in private namespaces and returns once the controller is connected
    to it. Leaving it, or the death of this process, ends all that was started.

        with Testbed(SwitchSpec.uniform(4, 1.25e6)) as bed:
            result = submit(workload, bed.api)

    Args:
        spec: The switch to build. It stays available as the attribute `spec`.
        api: The loopback `host:port` for the controller's HTTP API. Port 0 takes a free one, and inside the
            block the attribute `api` holds the address that was taken.
        state: A folder that keeps the controller's state beyond the testbed's life.
        policy: The controller's first policy, under the keys `scheduler`, `phi`, `slowdown` and `options`.
            The last is a dictionary of the scheduler's own options.
        interactive: Let the testbed keep the terminal, which `prompt` needs.
        schedulers: Your own, which the controller then knows by name, as it does the one in `policy`.

    Raises:
        InputError: `api` is taken or is not on loopback, `state` is under /run, or the kernel lacks
            the congestion control.
        RunError: The machine lacks something, or the testbed did not start. The message says which.
    """

    __test__ = False  # for pytest, which would collect a class of this name

    def __init__(
        self,
        spec: SwitchSpec,
        *,
        api: str = "127.0.0.1:0",
        state: Path | None = None,
        policy: Mapping[str, object] | None = None,
        interactive: bool = False,
        schedulers: Sequence[str | Scheduler] = (),
    ) -> None:
        self.spec = spec
        self.api = api
        self._state = state.resolve() if state else None
        self._policy = dict(policy or {})
        first = self._policy.get("scheduler")
        # A plain name is for the controller to find, which may know plug-ins that this process does not.
        if isinstance(first, Scheduler | OwnName) or (isinstance(first, str) and is_in_a_file(first)):
            names = names_of([*schedulers, first])
            self._policy["scheduler"] = names[-1]
        else:
            names = names_of(schedulers)
        self._own = pickle.dumps([name for name in names if isinstance(name, OwnName)])
        self._interactive = interactive
        if self._state and self._state.is_relative_to("/run"):
            raise InputError("the testbed has a /run of its own: keep --state somewhere else")

    def __enter__(self) -> Testbed:
        """Start the testbed, and wait until it is ready for jobs."""
        require_transport(self.spec.tcp)
        require_machine(self.spec.datapath)
        with ExitStack() as stack:
            self._log = stack.enter_context(tempfile.TemporaryFile())
            fcntl.fcntl(self._log, fcntl.F_SETFL, os.O_APPEND)
            own = stack.enter_context(tempfile.TemporaryFile())
            own.write(self._own)
            own.flush()
            self._control, theirs = socket.socketpair()
            stack.enter_context(self._control)
            # Bound out here and served from inside, where the caller's loopback is out of reach.
            with theirs, self._bind_api() as api, socket.socket(socket.AF_UNIX) as agent:
                try:
                    agent.bind(agent_address(self.api))
                except OSError:
                    raise InputError(f"another testbed uses the port of {self.api}: choose another") from None
                files = {"api_fd": api, "agent_fd": agent, "control_fd": theirs, "log_fd": self._log}
                files["schedulers_fd"] = own
                descriptors = {name: file.fileno() for name, file in files.items()}  # type: ignore[attr-defined]
                settings: dict[str, object] = {
                    "spec": asdict(self.spec),
                    "state": self._state,
                    "policy": self._policy,
                }
                argv = [
                    *programs.python_module(f"{__package__}.inside"),
                    json.dumps(settings | descriptors, default=str),
                ]
                detached = {"stdin": subprocess.DEVNULL, "stdout": self._log, "stderr": self._log}
                streams = {} if self._interactive else {**detached, "start_new_session": True}
                self._process = stack.enter_context(
                    isolated(argv, pass_fds=[*descriptors.values()], **streams)
                )
            self._await_ready()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def _bind_api(self) -> socket.socket:
        host, _, port = self.api.rpartition(":")
        address = "127.0.0.1" if host == "localhost" else host.strip("[]")
        is_loopback = False
        with suppress(ValueError):
            is_loopback = ipaddress.ip_address(address).is_loopback
        if not is_loopback:
            raise InputError(f"the testbed's API listens on loopback only, not on {host!r}")
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        try:
            listener = socket.create_server((address, int(port)), family=family, backlog=128)
        except OSError as error:
            reason = os.strerror(error.errno or 0)
            raise InputError(f"cannot listen on {self.api}: {reason}; choose another --api") from None
        self.api = f"{host}:{listener.getsockname()[1]}"
        return listener

    def _await_ready(self) -> None:
        deadline = time.monotonic() + START_SECONDS
        self._control.settimeout(START_SECONDS)
        with suppress(OSError):
            if self._control.recv(1):
                client = Client(self.api)
                while self._process.poll() is None and time.monotonic() < deadline:
                    with suppress(ApiUnavailable):
                        if client.health().switch_connected:
                            return
                    time.sleep(0.02)
        raise RunError(f"the testbed did not start: {self._last_words()}")

    def log(self) -> str:
        """All that the controller and the fabric have logged."""
        return os.pread(self._log.fileno(), os.fstat(self._log.fileno()).st_size, 0).decode(errors="replace")

    def _last_words(self) -> str:
        return " | ".join(self.log().splitlines()[-3:]) or "it gave no reason; try `cofair doctor`"

    def run(self, argv: Sequence[str], *, node: str = BRIDGE) -> str:
        """Run a command on the bridge's side, or on a host such as `tx0`, and return its output.

        Raises `RunError` if it fails or takes more than two minutes, and `InputError` for an unknown node.
        """
        return programs.run(command_on(self.api, node, argv))

    def prompt(self) -> None:
        """Give the terminal to the Mininet prompt. The testbed ends when the user leaves it.

        The testbed must have been made with `interactive=True`.
        """
        self._control.sendall(b"\n")
        self.wait()

    def wait(self, *, on_log: Callable[[str], None] | None = None) -> None:
        """Block until the testbed ends, and pass what it logs to `on_log`. Raises `RunError` if it failed."""
        offset = 0
        while self._process.poll() is None:
            time.sleep(0.2)
            if on_log and (text := os.pread(self._log.fileno(), 1 << 20, offset)):
                offset += len(text)
                on_log(text.decode(errors="replace"))
        if self._process.returncode:
            raise RunError(f"the testbed stopped: {self._last_words()}")
