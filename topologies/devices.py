"""The network devices on the switch's side: its ports, and the IFB devices that hold the ingress queues."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import NamedTuple

from .linux.programs import batch, run
from .queues import links, port_devices
from .spec import SwitchSpec, ingress_device

# The most that newer kernels take. A class with no buffer holds this many: 511 of the largest windows.
QUEUE_PACKETS = 32_767


class Fault(NamedTuple):
    device: str
    words: str
    remedy: str  # a command for `ip`


def faults(spec: SwitchSpec) -> Iterator[Fault]:
    """How the devices differ from what `spec` needs."""
    present = {device["ifname"]: device for device in json.loads(run(["ip", "-json", "link", "show"]))}
    ingress = set(map(ingress_device, range(spec.ports)))
    queued = [link.device for link in links(spec)]
    for name in port_devices(spec):
        if name not in present:
            add = f"link add {name} mtu {spec.mtu} txqueuelen {QUEUE_PACKETS} up type ifb"
            yield Fault(name, f"{name} is gone", add if name in ingress else "")
            continue
        device, change = present[name], f"link set {name}"
        if "UP" not in device["flags"]:
            yield Fault(name, f"{name} is down", f"{change} up")
        if device["mtu"] != spec.mtu:
            yield Fault(name, f"{name} has an MTU of {device['mtu']}", f"{change} mtu {spec.mtu}")
        if name in queued and (length := device.get("txqlen", 0)) != QUEUE_PACKETS:
            yield Fault(name, f"{name} has a txqueuelen of {length}", f"{change} txqueuelen {QUEUE_PACKETS}")


def configure(spec: SwitchSpec) -> bool:
    """Make the devices as `spec` needs them. True if any changed: Open vSwitch then resets its queues."""
    remedies = [fault.remedy for fault in faults(spec) if fault.remedy]
    batch("ip", remedies)
    return bool(remedies)
