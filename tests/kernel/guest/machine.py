"""The guest as a user's machine: its modules, and all that a testbed could leave on it."""

import subprocess
import time
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from cofair.experiments import SwitchSpec, Testbed
from cofair.scheduler.support.errors import RunError
from cofair.topologies.linux.programs import run
from cofair.topologies.linux.requirements import check_machine

MODULES = ["tun", "veth", "ifb", "sch_htb", "sch_tbf", "sch_ingress", "cls_u32", "act_mirred", "openvswitch"]


def load_modules():
    run(["modprobe", "--all", *MODULES])


def _has_module():
    return Path("/sys/module/openvswitch").exists()


def _doctors_word():
    return next(asdict(check) for check in check_machine() if check.name == "kernel datapath")


def ask_without_the_module():
    run(["modprobe", "--remove", "openvswitch"])
    seen = {"without": _doctors_word(), "refusal": None}
    try:
        with Testbed(SwitchSpec.uniform(1, 1e6, datapath="kernel")):
            pass
    except RunError as error:
        seen["refusal"] = str(error)
    seen["loaded by cofair"] = _has_module()
    run(["genl", "ctrl", "get", "name", "ovs_datapath"])
    return seen | {"loaded by its name": _has_module(), "with": _doctors_word()}


def _has_other_namespaces():
    """Even one that no process or file holds counts against the kernel's limit."""
    limit = Path("/proc/sys/user/max_net_namespaces")
    before = limit.read_text()
    limit.write_text("1")
    try:
        return subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode != 0
    finally:
        limit.write_text(before)


def _contents(paths):
    found = {}
    for path in paths:
        with suppress(OSError):
            found[str(path)] = path.read_text()
    return found


def state(patience=0):
    """The kernel takes a namespace apart in the background, which this waits up to `patience` seconds for."""
    deadline = time.monotonic() + patience
    while (has_namespaces := _has_other_namespaces()) and time.monotonic() < deadline:
        time.sleep(0.3)
    settings = [*Path("/proc/sys/net/core").iterdir(), *Path("/proc/sys/net/ipv4").iterdir()]
    return {
        "other namespaces": has_namespaces,
        "processes": sorted(filter(None, _contents(Path("/proc").glob("[0-9]*/cmdline")).values())),
        "devices": sorted(path.name for path in Path("/sys/class/net").iterdir()),
        "datapaths": run(["ovs-dpctl", "dump-dps"]).split(),
        "mounts": Path("/proc/mounts").read_text().splitlines(),
        "files": sorted(map(str, Path("/run").rglob("*"))),
        "settings": _contents([*settings, *Path("/proc/sys/kernel").glob("sched_*")]),
    }
