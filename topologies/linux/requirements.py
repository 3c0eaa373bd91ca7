"""What the testbed needs of a machine, and the command that mends each lack."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass

from ...scheduler.support.errors import RunError
from .isolation import unshare_command
from .privileges import more_privileges, why_no_namespaces
from .programs import search_path

PACKAGES = {
    "mnexec": "mininet",
    "ovs-vswitchd": "openvswitch-switch",
    "ovsdb-server": "openvswitch-switch",
    "iperf": "iperf",
    "ethtool": "ethtool",
    "tc": "iproute2",
    "ifconfig": "net-tools",
    "unshare": "util-linux",
    "chrt": "util-linux",
    "mount": "mount",
}
# Debian 11 and Ubuntu 20.04 package iperf 2.0, which cannot serve a range of ports.
_NEWER_IPERF = (
    "this system's package is too old: unpack the source of iperf 2.2 from "
    "https://sourceforge.net/projects/iperf2/files/ and run `./configure && make && sudo make install` "
    "in it, or use Debian 12, Ubuntu 22.04 or later"
)
_ANOTHER_IPERF = "sudo apt-get install iperf, and take the other program of that name off your PATH"
INSTALL_PING = "sudo apt-get install iputils-ping"
_LOAD_DATAPATH = (
    "sudo modprobe openvswitch (in a container: on its host). "
    "Only --datapath kernel needs it: the default, userspace, runs without"
)
_KERNEL_PROBE = """
ip link add probe type veth peer name peer
ip link add queue type ifb
tc qdisc add dev queue root handle 1: htb
tc qdisc add dev peer root tbf rate 1mbit burst 2k limit 2k
tc qdisc add dev probe clsact
tc filter add dev probe egress u32 match u32 0 0 action mirred egress redirect dev queue
"""


@dataclass(frozen=True)
class Requirement:
    name: str
    ok: bool
    found: str
    remedy: str
    optional: bool = False  # runs do without it


def _output(*argv: str) -> tuple[bool, str]:
    try:
        environment = {**os.environ, "PATH": search_path()}
        done = subprocess.run(argv, capture_output=True, text=True, env=environment, timeout=30)
    except (OSError, subprocess.TimeoutExpired) as error:
        return False, str(error)
    return done.returncode == 0, " ".join((done.stdout + done.stderr).split())


def program_version(program: str) -> str | None:
    version = re.search(r"\d+(\.\d+)+", _output(program, "--version")[1])
    return version[0] if version else None


def check_machine() -> list[Requirement]:
    """Quick enough to come before every testbed."""
    if not sys.platform.startswith("linux"):
        return [Requirement("Linux", False, sys.platform, "use a Linux machine or virtual machine")]
    checks = []
    for program, package in PACKAGES.items():
        path = shutil.which(program, path=search_path())
        checks.append(Requirement(program, bool(path), path or "missing", f"sudo apt-get install {package}"))
    present = {check.name for check in checks if check.ok}
    if "iperf" in present:
        version = program_version("iperf") or "unknown"
        is_usable = re.match(r"2\.[1-9]", version) is not None
        remedy = _NEWER_IPERF if version.startswith(("1.", "2.")) else _ANOTHER_IPERF
        checks.append(Requirement("iperf 2.1 or a later 2.x", is_usable, version, remedy))
    path = shutil.which("ping", path=search_path())
    checks.append(Requirement("ping", bool(path), path or "missing", INSTALL_PING, optional=True))
    if not os.path.exists("/dev/net/tun"):
        checks.append(Requirement("/dev/net/tun", False, "missing", "sudo modprobe tun"))
    else:
        is_open = os.access("/dev/net/tun", os.R_OK | os.W_OK)
        found = "open" if is_open else "no permission"
        checks.append(Requirement("/dev/net/tun", is_open, found, more_privileges()))
    if {"unshare", "mount", "tc"} <= present:
        ok, said = _output(*unshare_command(), "mount", "-t", "sysfs", "sysfs", "/sys")
        found, remedy = ("allowed", more_privileges()) if ok else why_no_namespaces(said)
        checks.append(Requirement("private namespaces", ok, found, remedy))
        if ok:
            ok, said = _output(*unshare_command(), "sh", "-ec", _KERNEL_PROBE)
            modules = "sudo modprobe -a veth ifb sch_htb sch_tbf sch_ingress cls_u32 act_mirred"
            checks.append(Requirement("kernel queueing", ok, said or "veth, IFB, HTB, TBF, u32", modules))
    return [*checks, _kernel_datapath()]


def _kernel_datapath() -> Requirement:
    """From the list of all netlink families: asking for this one by name would load its module."""
    name = "kernel datapath"
    listed, said = _output("genl", "ctrl", "list")
    if not listed:
        return Requirement(name, False, f"unknown: {said}", "sudo apt-get install iproute2", optional=True)
    ok = "Name: ovs_datapath " in said
    found = "available" if ok else "the openvswitch module is not loaded"
    return Requirement(name, ok, found, _LOAD_DATAPATH, optional=True)


def require_datapath(datapath: str) -> None:
    """Refuse the kernel's datapath where it is missing, before Open vSwitch makes the kernel load it."""
    if datapath == "kernel" and not (check := _kernel_datapath()).ok:
        raise RunError(f"the kernel datapath is not available ({check.found}). To mend it: {check.remedy}")


def require_machine(datapath: str = "userspace") -> None:
    """Raise an error that names every lack and its remedy."""
    lacks = [check for check in check_machine() if not (check.ok or check.optional)]
    if lacks:
        lines = [f"  {lack.name} ({lack.found}): {lack.remedy}" for lack in lacks]
        raise RunError("\n".join(["the testbed cannot run on this machine yet:", *lines]))
    require_datapath(datapath)
