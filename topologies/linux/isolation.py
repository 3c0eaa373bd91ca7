"""The outer namespaces. All that the testbed makes lives in them, and dies with their first process."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ...scheduler.support.errors import RunError
from .programs import python_module, run, search_path

RUN_DIR = Path("/run/openvswitch")
_OUTSIDE = "COFAIR_OUTSIDE_NETNS"


def unshare_command() -> list[str]:
    as_root = [] if os.geteuid() == 0 else ["--user", "--map-root-user"]
    return ["unshare", *as_root, "--net", "--pid", "--mount", "--fork", "--mount-proc", "--kill-child"]


@contextmanager
def isolated(
    argv: Sequence[str], *, pass_fds: Sequence[int] = (), **popen: Any
) -> Iterator[subprocess.Popen]:
    """Run `argv` in new network, process and mount namespaces. Other arguments go to `subprocess.Popen`.

    The namespaces, with every process and interface in them, end when `argv` does, when the block is
    left, or when the caller dies, even by SIGKILL: their first process exits when a pipe from here closes.
    """
    lifeline, held = os.pipe()
    environment = {**os.environ, "PATH": search_path(), _OUTSIDE: os.readlink("/proc/self/ns/net")}
    first = [*python_module(__name__), str(lifeline), *argv]
    try:
        process = subprocess.Popen(
            [*unshare_command(), *first], env=environment, pass_fds=[lifeline, *pass_fds], **popen
        )
    except OSError as error:
        os.close(held)
        raise RunError(f"cannot run unshare: {error.strerror}; try `cofair doctor`") from None
    finally:
        os.close(lifeline)
    try:
        yield process
    finally:
        os.close(held)
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def require_isolated() -> None:
    """Refuse to touch the network of the machine itself."""
    if os.environ.get(_OUTSIDE) in (None, os.readlink("/proc/self/ns/net")):
        raise RunError("a Big Switch runs only in its own namespaces: start this through `isolated`")


def _be_first_process(lifeline: int, argv: list[str]) -> None:
    """Prepare the namespaces, run `argv`, and reap orphans as process 1 must."""
    require_isolated()
    os.set_inheritable(lifeline, False)
    threading.Thread(target=lambda: (os.read(lifeline, 1), os._exit(0)), daemon=True).start()
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is for the caller, or for the prompt
    run(["mount", "-t", "sysfs", "sysfs", "/sys"])
    run(["mount", "-t", "tmpfs", "tmpfs", "/run"])
    RUN_DIR.mkdir()
    os.environ.update(
        dict.fromkeys(("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"), str(RUN_DIR))
    )
    for scope in ("all", "default"):
        with suppress(FileNotFoundError):
            Path(f"/proc/sys/net/ipv6/conf/{scope}/disable_ipv6").write_text("1")
    run(["ip", "link", "set", "lo", "up"])
    child = subprocess.Popen(argv, close_fds=False)
    while True:
        pid, status = os.wait()
        if pid == child.pid:
            os._exit(os.waitstatus_to_exitcode(status) % 256)


if __name__ == "__main__":
    try:
        _be_first_process(int(sys.argv[1]), sys.argv[2:])
    except (RunError, OSError) as error:
        sys.exit(f"cannot prepare the testbed's namespaces: {error}")
