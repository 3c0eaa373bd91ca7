"""The process inside the testbed's namespaces: it holds the fabric, the controller and the agent."""

from __future__ import annotations

import json
import os
import resource
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...controller.schema.text import parse_address
from ...scheduler.support.errors import CofairError
from ...topologies.bigswitch import BigSwitch
from ...topologies.linux.isolation import RUN_DIR
from ...topologies.linux.programs import python_module
from ...topologies.spec import SwitchSpec
from .agent import Agent
from .decisions import JOURNAL
from .messages import SPEC
from .pod_keeper import OWN_API

OPENFLOW = "127.0.0.1:6653"  # this namespace's own loopback
CONTROLLER_PID_FILE = RUN_DIR / "controller.pid"
_QUICK_DEATHS = 3


def _policy_flags(policy: dict[str, Any]) -> list[str]:
    flags = [f"--{name}={value}" for name, value in policy.items() if name != "options"]
    for name, value in policy.get("options", {}).items():
        flags += ["--option", f"{name}={json.dumps(value)}"]
    return flags


def keep_controller_up(spec: SwitchSpec, settings: dict[str, Any], own_api: socket.socket) -> None:
    """Run the controller, and start it again when it dies. If it cannot stay up, the testbed ends."""
    layout = RUN_DIR / "fabric.json"
    layout.write_text(json.dumps(spec.layout()))
    command = [*python_module("cofair.controller"), "--fabric", str(layout), "--openflow", OPENFLOW]
    command += ["--state", settings["state"] or str(RUN_DIR / "state"), "--api-fd", str(settings["api_fd"])]
    command += ["--journal", str(JOURNAL), "--second-api-fd", str(own_api.fileno())]
    command += ["--schedulers-fd", str(settings["schedulers_fd"])]
    policy = _policy_flags(settings["policy"])
    failures = 0
    while failures < _QUICK_DEATHS:
        began = time.monotonic()
        process = subprocess.Popen(
            [*command, *policy],
            pass_fds=[settings["api_fd"], settings["schedulers_fd"], own_api.fileno()],
            stdin=subprocess.DEVNULL,
            stdout=settings["log_fd"],
            stderr=settings["log_fd"],
            start_new_session=True,
        )
        with suppress(OSError):  # a rule that is due should not wait for senders that are loading
            os.setpriority(os.PRIO_PROCESS, process.pid, -10)
        CONTROLLER_PID_FILE.write_text(f"{process.pid}\n")
        status = process.wait()
        policy = []  # from now on the stored policy holds
        failures = failures + 1 if status > 0 and time.monotonic() - began < 10 else 0
        if status == 2:  # it refused its settings or its state
            break
    os._exit(1)


def main(settings: dict[str, Any]) -> None:
    signal.signal(signal.SIGINT, lambda *_: None)
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 16384), most))
    for name in ("api_fd", "agent_fd", "log_fd", "control_fd", "schedulers_fd"):
        os.set_inheritable(settings[name], False)
    spec = SPEC.validate_python(settings["spec"])
    control, listener = (
        socket.socket(fileno=settings["control_fd"]),
        socket.socket(fileno=settings["agent_fd"]),
    )
    own_api = socket.create_server(parse_address(OWN_API))
    threading.Thread(target=keep_controller_up, args=(spec, settings, own_api), daemon=True).start()
    try:
        with BigSwitch(spec, controller=f"tcp:{OPENFLOW}") as switch:
            listener.listen(128)  # here, so that a caller can find these namespaces from the socket's owner
            threading.Thread(target=Agent(switch).serve, args=(listener,), daemon=True).start()
            control.sendall(b"\n")
            if control.recv(1):
                from ...topologies.prompt import Prompt

                signal.signal(signal.SIGINT, signal.default_int_handler)
                Prompt(switch, log=Path(f"/proc/self/fd/{settings['log_fd']}"))
    except CofairError as error:
        with suppress(OSError):
            os.write(settings["log_fd"], f"{error}\n".encode())
        sys.exit(1)


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
