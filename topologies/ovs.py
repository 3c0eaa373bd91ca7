"""A private Open vSwitch: its two daemons, and the one bridge on either datapath.

The kernel keeps its datapaths by network namespace, so ours cannot meet the machine's, and ends with ours.
"""

from __future__ import annotations

import ctypes
import os
import re
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ..scheduler.support.errors import RunError
from .linux.isolation import RUN_DIR
from .linux.programs import run
from .spec import BRIDGE, SwitchSpec, bridge_device, egress_device

# Flow counters are as stale as the last revalidator pass. This is the shortest period that OVS takes.
COUNTER_REFRESH_MS = 100
RECEIVE_BUFFER_BYTES = 64 << 20
# Programs on the hosts may have the real-time priorities up to this. The switch has the next, and the
# kernel's own threads start at 50.
HOST_PRIORITIES = 40
_FIRST = os.sched_param(HOST_PRIORITIES + 1)
_PORTS_THAT_LET_IT_SLEEP = 16
_NINE_TENTHS = ("--sched-runtime=1800000", "--sched-period=2000000")  # in nanoseconds
# To poll a port, ovs-vswitchd allocates 32 packets and frees them again. glibc keeps only 7 at hand.
_MALLOC_TUNING = "glibc.malloc.tcache_count=128"
# Open vSwitch 3.1 counts no cores in a machine's first 10 s, and would start no thread to hear the kernel.
_LEAST_UPTIME_SECONDS = 10.5
_DATAPATH_TYPES = {"userspace": "netdev", "kernel": "system"}
_SO_RCVBUFFORCE = 33
_SYS_PIDFD_OPEN, _SYS_PIDFD_GETFD = 434, 438  # a Python built for old systems, as conda's is, has neither


def vsctl(*arguments: str) -> str:
    return run(["ovs-vsctl", "--timeout=60", *arguments])


@contextmanager
def _daemon(*argv: str) -> Iterator[subprocess.Popen[bytes]]:
    quiet = ["-vconsole:off", "-vsyslog:off", "-vfile:warn", "--pidfile", "--log-file"]
    tuned = {"GLIBC_TUNABLES": _MALLOC_TUNING, **os.environ}
    process = subprocess.Popen([*argv, *quiet], stdin=subprocess.DEVNULL, env=tuned, start_new_session=True)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@contextmanager
def open_vswitch(datapath: str = "userspace") -> Iterator[subprocess.Popen[bytes]]:
    """Start both daemons, and yield ovs-vswitchd."""
    database, door = RUN_DIR / "conf.db", RUN_DIR / "db.sock"
    run(["ovsdb-tool", "create", str(database)])
    with ExitStack() as stack:
        server = stack.enter_context(_daemon("ovsdb-server", str(database), f"--remote=punix:{door}"))
        deadline = time.monotonic() + 20
        while not door.exists():
            if server.poll() is not None or time.monotonic() > deadline:
                raise RunError(f"ovsdb-server did not start: {log_tail('ovsdb-server')}")
            time.sleep(0.01)
        tuning = [
            f"other_config:max-revalidator={COUNTER_REFRESH_MS}",
            "other_config:n-revalidator-threads=1",
        ]
        vsctl("--retry", "--no-wait", "init", "--", "set", "Open_vSwitch", ".", *tuning)
        if datapath == "kernel":
            time.sleep(max(_LEAST_UPTIME_SECONDS - time.monotonic(), 0))
        flags = [] if datapath == "kernel" else ["--disable-system"]
        yield stack.enter_context(_daemon("ovs-vswitchd", *flags))


def put_first(pid: int, ports: int) -> bool:
    """Every packet waits for this one thread, so it should wait for nothing. True if it is now real-time.

    It polls every port for each packet, so on a wide switch it never sleeps. The kernel stops a first-in
    first-out thread like that for 50 ms in every second. A deadline thread pays its due in small pieces.
    """
    with suppress(PermissionError):
        os.setpriority(os.PRIO_PROCESS, pid, -15)
        if len(os.sched_getaffinity(0)) > 1:
            os.sched_setscheduler(pid, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, _FIRST)
            if ports > _PORTS_THAT_LET_IT_SLEEP:
                with suppress(RunError):  # refused where it may not use every core
                    run(["chrt", "--reset-on-fork", "--deadline", *_NINE_TENTHS, "--pid", "0", str(pid)])
            return True
    return False


def put_handlers_first(pid: int) -> bool:
    """On the kernel's datapath, only a flow's first packets wait for ovs-vswitchd, in its handler threads.

    True if those are now real-time.
    """
    deadline = time.monotonic() + 10
    while not (handlers := _threads(pid, "handler")):  # a thread names itself once it runs
        if time.monotonic() > deadline:
            raise RunError(f"ovs-vswitchd does not listen to the kernel: {log_tail('ovs-vswitchd')}")
        time.sleep(0.01)
    with suppress(PermissionError):
        os.setpriority(os.PRIO_PROCESS, pid, -15)
        if len(os.sched_getaffinity(0)) > 1:
            for thread in handlers:
                os.sched_setscheduler(thread, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, _FIRST)
            return True
    return False


def _threads(pid: int, name: str) -> list[int]:
    found = []
    for thread in Path(f"/proc/{pid}/task").iterdir():
        with suppress(OSError):
            if (thread / "comm").read_text().startswith(name):
                found.append(int(thread.name))
    return found


def lost_upcalls() -> int:
    """The packets that the kernel's datapath had no rule for yet, and could not hand to ovs-vswitchd."""
    shown = run(["ovs-appctl", "--timeout=60", "dpctl/show"])
    if not (lost := re.search(r"lookups: .*lost:(\d+)", shown)):
        raise RunError(f"the kernel's datapath is gone: {log_tail('ovs-vswitchd')}")
    return int(lost[1])


def catch_up() -> None:
    """Return once ovs-vswitchd has acted on every change so far: ovs-vsctl waits for it to take this one."""
    vsctl("set", "Open_vSwitch", ".", f"external_ids:caught-up={time.monotonic_ns()}")


def log_tail(daemon: str) -> str:
    with suppress(OSError):
        return " | ".join((RUN_DIR / f"{daemon}.log").read_text().splitlines()[-3:])
    return "it left no log"


def add_bridge(spec: SwitchSpec, controller: str | None) -> None:
    """Create the bridge with its ports and egress queues. It forwards nothing until it is given rules."""
    command = ["add-br", BRIDGE, "--", "set", "Bridge", BRIDGE, "fail_mode=secure"]
    command += [f"datapath_type={_DATAPATH_TYPES[spec.datapath]}"]
    command += ["protocols=OpenFlow10,OpenFlow13,OpenFlow14", "other_config:disable-in-band=true"]
    if controller:
        command += ["controller=@controller", "--", "--id=@controller", "create", "Controller"]
        command += [f'target="{controller}"', "connection_mode=out-of-band", "max_backoff=1000"]
    for queue in range(spec.classes + 1):
        command += ["--", f"--id=@q{queue}", "create", "Queue", f"other_config:priority={queue % 8}"]
    queues = [f"queues:{queue}=@q{queue}" for queue in range(spec.classes + 1)]
    hosts = spec.hosts
    egress = {egress_device(spec, port): rate for port, rate in enumerate(spec.egress)}
    for index, host in enumerate(hosts):
        device = bridge_device(host)
        command += ["--", "add-port", BRIDGE, device]
        command += ["--", "set", "Interface", device, f"ofport_request={index + 1}"]
        if device in egress:
            bits = round(8 * spec.wire_rate(egress[device]))
            command += ["--", "set", "Port", device, f"qos=@qos{index}", "--", f"--id=@qos{index}"]
            command += ["create", "QoS", "type=linux-htb", f"other_config:max-rate={bits}", *queues]
    vsctl(*command)
    # ovs-vsctl reports success even where the switch could not open a port.
    numbers = vsctl("--bare", "--columns=ofport", "list", "Interface").split()
    if not set(map(str, range(1, len(hosts) + 1))) <= set(numbers):
        raise RunError(f"Open vSwitch did not add every port: {log_tail('ovs-vswitchd')}")


def enlarge_receive_buffers(pid: int) -> None:
    """Let packets wait for ovs-vswitchd instead of being dropped when many flows start together.

    Its packet sockets hold about 90 frames. It has no setting for that, and the kernel's default is
    machine-wide, so the sockets are borrowed and enlarged. Where that is refused, drops reach the verdict.
    """
    libc = ctypes.CDLL(None)
    if (handle := libc.syscall(_SYS_PIDFD_OPEN, pid, 0)) < 0:
        return
    with suppress(OSError), open(handle, "rb") as process:
        for entry in Path(f"/proc/{pid}/fd").iterdir():
            if not os.readlink(entry).startswith("socket:"):
                continue
            copy = libc.syscall(_SYS_PIDFD_GETFD, process.fileno(), int(entry.name), 0)
            if copy < 0:
                continue
            with socket.socket(fileno=copy) as borrowed:
                if borrowed.family == socket.AF_PACKET:
                    try:
                        borrowed.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, RECEIVE_BUFFER_BYTES)
                    except PermissionError:
                        borrowed.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER_BYTES)
