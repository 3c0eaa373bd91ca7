"""Per-flow rates, for the schedulers that give rates and not an order.

OpenFlow cannot set a queue's rate, and a meter drops packets, which TCP answers by backing off. So each
flow gets a rate-limited queue in its sender's HTB tree, set through one long-lived `tc`.

HTB holds a class back for as long as its last packet took at the old rate, even after the rate is
raised. A class therefore never goes below a floor, and a token bucket inside it, which obeys a change
at once, holds the flows that are to be slower or paused.

The tree may have any handle. Behind the kernel's datapath it must not be `1:`, because HTB would then take
the class that `set_queue` names, and never ask the filters that lead to these queues.
"""

from __future__ import annotations

import itertools
import math
import re
import socket
import struct
import subprocess
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from subprocess import PIPE

from ...scheduler.support.errors import RunError
from ..schema.fabric_file import Layout
from ..schema.replies import Match
from .netlink import class_counters

_ROOT_CLASS = "fffe"
_ROOT = re.compile(rf"^class htb (\w+):{_ROOT_CLASS} ", re.MULTILINE)
_FIRST_SLOT = 0x100  # a slot is a class, the handle of its bucket and the preference of its filter
_LONGEST_QUEUE_BYTES = 1 << 24  # where the fabric states no buffer
_FLOOR_PACKETS_PER_SECOND = 10
_PAUSED_PACKET_SECONDS = 4  # the kernel's token bucket holds no more than 4.29 s of its rate
_OPEN = 10**11
_BURST_SECONDS = 0.01
_FILTER = re.compile(r"pref (\d+) u32 .*flowid \w+:(\w+).*\n(?:\s*match 0000(\w{4})/0000ffff at 20)?")
# Dropped by any host: the broadcast address, and the EtherType for local experiments.
_WAKE_UP = b"\xff" * 6 + b"\x02\xcf\0\0\0\0" + struct.pack("!H", 0x88B5) + bytes(46)


@dataclass
class _Queue:
    slot: int
    ceiling: int = _OPEN  # bits per second, as is the gate
    gate: int = _OPEN
    baseline: int = 0  # what the class had sent before it was this flow's
    selector: str = ""  # what its filter matches, if it has one


@dataclass
class _Device:
    name: str
    frame: int  # the bytes of a full packet
    header: int  # those of them that are not payload
    limit: int  # the bytes that a flow's queue holds
    interface: int
    tree: str  # the major number of its HTB, in hexadecimal
    queues: dict[int, _Queue] = field(default_factory=dict)  # by flow id

    def class_command(self, queue: _Queue) -> str:
        burst = 2 * self.frame + min(round(queue.ceiling / 8 * _BURST_SECONDS), 1 << 20)
        return (
            f"class replace dev {self.name} parent {self.tree}:{_ROOT_CLASS} "
            f"classid {self.tree}:{queue.slot:x} htb rate 8bit "
            f"burst 1 ceil {queue.ceiling}bit cburst {burst} quantum {self.frame}"
        )

    def gate_command(self, queue: _Queue) -> str:
        burst = self.frame + 50 if queue.gate < _OPEN else 1 << 22
        return (
            f"qdisc replace dev {self.name} parent {self.tree}:{queue.slot:x} handle {queue.slot:x}: "
            f"tbf rate {queue.gate}bit burst {burst} limit {self.limit}"
        )

    def add_queue(self, flow_id: int) -> list[str]:
        taken = {queue.slot for queue in self.queues.values()}
        slot = next(slot for slot in itertools.count(_FIRST_SLOT) if slot not in taken)
        self.queues[flow_id] = queue = _Queue(slot)
        return [self.class_command(queue), self.gate_command(queue)]

    def steer(self, queue: _Queue, selector: str) -> list[str]:
        """Lead the packets that a u32 selector matches into the queue, in place of any others."""
        place, commands = f"dev {self.name} parent {self.tree}:", []
        if queue.selector not in ("", selector):
            commands.append(f"filter del {place} pref {queue.slot}")
        if selector not in ("", queue.selector):
            target = f"flowid {self.tree}:{queue.slot:x}"
            commands.append(f"filter add {place} protocol ip pref {queue.slot} u32 {selector} {target}")
        queue.selector = selector
        return commands


class Pacer:
    """The rate-limited queues of all senders, as a context manager. Each holds the fabric's buffer."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._names = [port.pacer or "" for port in layout.ports]
        self._devices: dict[int, _Device] = {}
        self._tc: subprocess.Popen[str] | None = None
        # Opened when first needed and then kept: closing a packet socket takes milliseconds.
        self._waker: socket.socket | None = None
        self._route: socket.socket | None = None

    def __enter__(self) -> Pacer:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._forget()
        for opened in filter(None, (self._waker, self._route)):
            opened.close()

    def apply(
        self, rates: Mapping[tuple[int, int], float], matches: Mapping[int, Match | None] | None = None
    ) -> None:
        """Pace exactly these flows, keyed by (ingress port, flow id), in bytes of payload per second.

        An infinite rate only makes the flow's queue ready, so that setting its rate later is quick. `matches`
        are the flows' own, by flow id, with None for a flow whose packets are still another's.
        """
        commands: list[str] = []
        opened: set[int] = set()
        for port in {port for port, _ in rates} - self._devices.keys():
            self._devices[port] = self._adopt(self._names[port])
        for port, device in self._devices.items():
            for flow_id in [number for number in device.queues if (port, number) not in rates]:
                queue = device.queues.pop(flow_id)
                commands += device.steer(queue, "")
                commands += _set_rate(device, queue, math.inf)  # let out what it still holds
                opened.add(port)
        for (port, flow_id), rate in rates.items():
            device = self._devices[port]
            if flow_id not in device.queues:
                commands += device.add_queue(flow_id)
                device.queues[flow_id].baseline = self.released(port, flow_id)
            queue = device.queues[flow_id]
            commands += device.steer(queue, _selector(flow_id, matches or {}))
            gate = queue.gate
            commands += _set_rate(device, queue, rate)
            if queue.gate > gate:
                opened.add(port)
        if commands:
            self._run(commands)
        # A device with nothing else to send would sleep on until the old rate's next turn.
        for port in opened:
            with suppress(OSError):
                self._waker = self._waker or socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
                self._waker.sendto(_WAKE_UP, socket.MSG_DONTWAIT, (self._names[port], 0))

    def released(self, port: int, flow_id: int) -> int:
        """The bytes of payload that have left a flow's queue since this pacer was first given the flow."""
        device = self._devices.get(port)
        queue = device.queues.get(flow_id) if device else None
        return self._payload(device, queue.slot) - queue.baseline if device and queue else 0

    def _payload(self, device: _Device, slot: int) -> int:
        self._route = self._route or socket.socket(socket.AF_NETLINK, socket.SOCK_RAW)
        sent, packets = class_counters(self._route, device.interface, int(device.tree, 16) << 16 | slot)
        return sent - packets * device.header

    def _adopt(self, name: str) -> _Device:
        """Take over the queues that an earlier controller left on a device."""
        try:
            frame = int(Path("/sys/class/net", name, "mtu").read_text()) + 14
            interface = socket.if_nametoindex(name)
        except OSError:
            raise RunError(f"the pacer device {name!r} does not exist on this machine") from None
        if not (tree := _ROOT.search(self._run([f"class show dev {name}"]))):
            raise RunError(f"the pacer device {name!r} has no HTB tree with a class :{_ROOT_CLASS}")
        packets = self._layout.buffer_packets
        limit = min(packets * frame, 2**32 - 1) if packets else _LONGEST_QUEUE_BYTES
        device = _Device(name, frame, self._layout.header_bytes, limit, interface, tree[1])
        for preference, slot, by_port in _FILTER.findall(self._run([f"filter show dev {name}"])):
            if int(preference) == int(slot, 16) >= _FIRST_SLOT:
                # A flow's own match does not say whose it was, so it gets a key that no flow has.
                key, baseline = int(by_port or f"-{slot}", 16), self._payload(device, int(preference))
                device.queues[key] = _Queue(int(preference), 0, 0, baseline, _selector(key, {}))
        return device

    def _run(self, commands: list[str]) -> str:
        """Return what the commands print. The last one marks the end of that."""
        said: list[str] = []
        with suppress(OSError):
            self._tc = self._tc or subprocess.Popen(
                ["tc", "-batch", "-"], stdin=PIPE, stdout=PIPE, stderr=subprocess.STDOUT, text=True
            )
            assert self._tc.stdin and self._tc.stdout
            with suppress(BrokenPipeError):
                self._tc.stdin.write("\n".join([*commands, "qdisc show dev lo\n"]))
                self._tc.stdin.flush()
            for line in self._tc.stdout:
                if line.startswith("qdisc "):
                    return "".join(said)
                said.append(line)
        self._forget()  # tc has stopped at the error: the next call starts afresh
        raise RunError(f"tc failed: {' '.join(''.join(said).split())[:300] or 'is iproute2 installed?'}")

    def _forget(self) -> None:
        if self._tc:
            self._tc.kill()
            with suppress(OSError):
                self._tc.communicate()
        self._tc, self._devices = None, {}


def _selector(flow_id: int, matches: Mapping[int, Match | None]) -> str:
    if flow_id not in matches:
        return f"match ip dport {flow_id} 0xffff"
    if not (match := matches[flow_id]):
        return ""
    ports = (("sport", match.src_port), ("dport", match.dst_port))
    return f"match ip src {match.src_ip} match ip dst {match.dst_ip} match ip protocol 6 0xff" + "".join(
        f" match ip {name} {number} 0xffff" for name, number in ports if number
    )


def _set_rate(device: _Device, queue: _Queue, payload_rate: float) -> list[str]:
    frame_bits = 8 * device.frame
    bits = round(min(payload_rate * frame_bits / (device.frame - device.header), _OPEN))
    floor = _FLOOR_PACKETS_PER_SECOND * frame_bits
    ceiling = max(bits, floor)
    gate = _OPEN if bits >= floor else max(bits, frame_bits // _PAUSED_PACKET_SECONDS)
    commands = []
    if not gate / 2 < queue.gate < gate * 2:  # each change refills the bucket, so make few
        queue.gate = gate
        commands.append(device.gate_command(queue))
    if abs(ceiling - queue.ceiling) > 0.002 * ceiling:
        queue.ceiling = ceiling
        commands.append(device.class_command(queue))
    return commands
