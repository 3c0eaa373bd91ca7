"""Pods: a network namespace for one job on a duplex host, which shares the host's two links.

A pod has an address and a hostname of its own, so a program needs no setting, and no two jobs' ports collide.
"""

from __future__ import annotations

import os
import shutil
import signal
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ..scheduler.support.errors import RunError
from .bigswitch import BigSwitch
from .hosts import HostSettings
from .linux.programs import run
from .spec import duplex_ip, pod_folder, pod_name

_HOSTS = Path("/run/hosts")
_DEVICE = "eth0"


def take_over_names() -> None:
    """Give the testbed's mount namespace a list of hosts of its own, and no name server to wait for."""
    _HOSTS.write_text("127.0.0.1 localhost\n")
    for ours, theirs in ((str(_HOSTS), "/etc/hosts"), (os.devnull, "/etc/resolv.conf")):
        if os.path.exists(theirs):
            run(["mount", "--bind", ours, theirs])


@contextmanager
def pods(switch: BigSwitch, job: int, ports: Sequence[int]) -> Iterator[None]:
    """A job's pods, and a folder for it. After the block, no process is left in them."""
    spec, addresses = switch.spec, tuple(duplex_ip(port, job) for port in ports)
    # A pod takes the frames for its MAC. That is also its gateway's, so no rule has to rewrite one.
    mac = f"02:00:00:00:01:{job:02x}"
    with ExitStack() as stack:
        pod_folder(job).mkdir(mode=0o700)
        stack.callback(shutil.rmtree, pod_folder(job), ignore_errors=True)
        known = _HOSTS.read_text().splitlines()
        for port, address in zip(ports, addresses, strict=True):
            name, host = pod_name(job, port), switch.hosts[spec.sender(port)]
            run(["ip", "netns", "add", name])
            stack.callback(_remove, switch, name)
            link = f"link add link {host.device} name {_DEVICE} netns {name} type macvlan mode private"
            try:
                run(["ip", "-netns", host.name, *link.split()])
            except RunError as error:
                raise RunError(f"cannot make a pod, which needs the kernel's macvlan: {error}") from None
            pod = HostSettings(spec, name, _DEVICE, address, addresses, mac)
            pod.apply()
            switch.pods[name] = pod
            if (line := f"{address} {name}") not in known:
                with _HOSTS.open("a") as names:  # a server on IPv6 looks its clients up in the second form
                    print(line, f"::ffff:{address} {name}-mapped", sep="\n", file=names)
        yield


def _remove(switch: BigSwitch, name: str) -> None:
    switch.pods.pop(name, None)
    while pids := run(["ip", "netns", "pids", name]).split():  # one may fork as the others are ended
        for pid in pids:
            with suppress(ProcessLookupError):
                os.kill(int(pid), signal.SIGKILL)
        time.sleep(0.01)
    with suppress(RunError):  # at once: a closed socket would keep the namespace, and go on sending
        run(["ip", "-netns", name, "link", "delete", _DEVICE])
    run(["ip", "netns", "delete", name])
