"""A host's network settings: a stock TCP, or an ideal one that follows the queues and adds nothing."""

from __future__ import annotations

import ctypes
import os
import re
import socket
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from ..scheduler.support.errors import InputError, RunError
from .linux import tc
from .linux.programs import batch, run
from .spec import IDEAL, SwitchSpec

# Rules forward by IP address, so one MAC for all hosts and one made-up neighbour stand in for ARP.
HOST_MAC = "02:00:00:00:00:01"
_GATEWAY = "10.255.255.254"
_NETWORK = "10.0.0.0/15"
_IDEAL_SETTINGS = {
    "tcp_congestion_control": "reno",
    "tcp_timestamps": "0",
    "tcp_slow_start_after_idle": "0",
    "tcp_no_metrics_save": "1",
    # As a batch starts, its real-time senders keep the receivers from a core for 50 to 200 ms: longest on
    # a new virtual machine, whose memory is slow to touch. The kernel's 128 KiB would fill meanwhile, and
    # stop the very flow that is first in the order. This is only a limit: it takes no memory until used.
    "tcp_rmem": f"4096 {32 << 20} {32 << 20}",
    # A change of class reorders a window of packets, which must not pass for loss.
    "tcp_sack": "0",
    "tcp_early_retrans": "0",
    "tcp_reordering": "127",
    # Nor is a starved flow dead. The kernel would give it up after 15 minutes, or after two if it is still
    # connecting or its sender has left. These are the most that it takes, and last for hours.
    "tcp_retries2": "255",
    "tcp_orphan_retries": "255",
    "tcp_syn_retries": "127",
    "tcp_synack_retries": "255",
}
_SYSCTL = Path("/proc/sys/net/ipv4")
_NOT_THE_HOSTS_OWN = (
    "tcp_available_congestion_control",
    "tcp_allowed_congestion_control",
    "tcp_available_ulp",
    "tcp_fastopen_key",  # the kernel draws one when it is first needed
)
_OFFLOADS_ON = re.compile(r"(?m)^(tx-checksumming|(?:tcp-segmentation|generic-\w+)-offload): on")
_CLONE_NEWNET = 0x40000000

Value = TypeVar("Value")


def call_on(host: str, function: Callable[[], Value]) -> Value:
    """Call `function` in the host's network namespace. Sockets and programs that it opens stay there."""

    def enter_and_call() -> Value:
        with open(f"/run/netns/{host}") as namespace:
            if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET):
                raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        return function()

    with ThreadPoolExecutor(1) as throwaway:  # a thread that enters a namespace stays in it
        return throwaway.submit(enter_and_call).result()


def require_transport(tcp: str) -> None:
    """Refuse a congestion control that the kernel lacks."""
    if tcp == IDEAL:
        return
    available = []
    with suppress(OSError):
        available = sorted((_SYSCTL / "tcp_available_congestion_control").read_text().split())
    if available and tcp not in available:  # some containers hide the list
        raise InputError(
            f"this kernel has no congestion control {tcp!r}: choose from {', '.join([IDEAL, *available])}, "
            f"or load it with `sudo modprobe tcp_{tcp}`"
        )


@dataclass
class HostSettings:
    """One host's network settings: `apply` makes them, and `find_fault` names what has changed since."""

    spec: SwitchSpec
    name: str
    device: str
    address: str
    peers: tuple[str, ...]  # the addresses that it sends to
    mac: str = HOST_MAC
    _as_applied: dict[str, str] = field(default_factory=dict)

    @property
    def is_sender(self) -> bool:
        return bool(self.peers)

    def apply(self) -> None:
        """Set the host up, or put back all that was changed."""
        call_on(self.name, self._apply)

    def find_fault(self) -> str | None:
        for what, now in call_on(self.name, self._read).items():
            if now != (before := self._as_applied[what]):
                return f"the {what} of {self.name} changed from {before or 'none'!r} to {now or 'none'!r}"
        return None

    def forget_peers(self) -> None:
        """Stock TCP remembers each peer's round-trip time, which one run would hand to the next."""
        if self._as_applied["tcp_no_metrics_save"] == "0":
            call_on(self.name, _flush_peers)

    def recall_window(self, peers: Iterable[str]) -> bool:
        """Meet again those receivers for which the kernel has forgotten the window. True if there were any.

        It keeps all hosts' peers in one table, in which those of a wide switch push each other out.
        """

        def recall() -> bool:
            known = re.findall(r"(?m)^(\S+) .* cwnd ", run(["ip", "tcp_metrics", "show"]))
            if forgotten := [peer for peer in peers if peer not in known]:
                _remember_window(self.spec, self.address, forgotten)
            return bool(forgotten)

        return self.spec.is_ideal and call_on(self.name, recall)

    def _apply(self) -> None:
        dev = f"dev {self.device}"
        # With offloads on, the userspace datapath forwards unfinished checksums and TCP hangs.
        run(["ethtool", "-K", self.device, "tx", "off", "tso", "off", "gso", "off", "gro", "off"])
        with suppress(FileNotFoundError):
            Path("/proc/sys/net/ipv6/conf/all/disable_ipv6").write_text("1")
        if self._as_applied:
            batch("tc", tc.removals(tc.qdiscs()[self.device]))
            for name, value in _tcp_settings().items():
                if value != self._as_applied[name]:
                    (_SYSCTL / name).write_text(self._as_applied[name])
        window, timeout = self.spec.window_packets, self.spec.retransmit_seconds
        tcp = f"cwnd lock {window} initcwnd 2 rto_min {timeout}s quickack 1"
        if not self.spec.is_ideal:
            # As a namespace's default, the kernel takes only what it allows to unprivileged programs.
            tcp = f"congctl {self.spec.tcp}"
        commands = [
            "link set lo up",
            f"link set {dev} address {self.mac} mtu {self.spec.mtu} up",
            f"address flush {dev}",
            f"address add {self.address}/32 {dev}",
            "route flush table main",
            f"neighbour replace {_GATEWAY} lladdr {self.mac} {dev} nud permanent",
            f"route add {_NETWORK} via {_GATEWAY} {dev} onlink {tcp}",
        ]
        batch("ip", commands)
        if self.spec.is_ideal:
            if self.is_sender:
                _remember_window(self.spec, self.address, self.peers)
            for name, value in _IDEAL_SETTINGS.items():
                (_SYSCTL / name).write_text(value)
        else:
            try:
                _flush_peers()
            except RunError:  # only the machine's root may, so any other user's hosts remember nothing
                (_SYSCTL / "tcp_no_metrics_save").write_text("1")
        self._as_applied = self._as_applied or self._read()

    def _read(self) -> dict[str, str]:
        """Every setting that bears on a flow, by its name in a message."""
        shows = ["link show", "address show", "route show", f"neighbour show {_GATEWAY}", "tcp_metrics show"]
        between = "link show lo"
        shown = batch("ip", [line for show in shows for line in (between, show)], "-oneline", "-4")
        _, _, link, addresses, routes, neighbour, metrics = re.split(r"(?m)^1: lo: <.*", shown)
        if not (own := re.search(rf"{self.device}\S* <(\S*)> mtu (\d+) .* link/ether (\S+)", link)):
            return {"link": "gone"}
        has_window = self.spec.is_ideal and self.is_sender and "cwnd" in metrics
        offloads = run(["ethtool", "-k", self.device])
        return {
            "link": "up" if "UP" in own[1].split(",") else "down",
            "MTU": own[2],
            "MAC address": own[3],
            "address": " ".join(re.findall(rf"{self.device} +inet (\S+)", addresses)),
            "route": " ".join(routes.replace("linkdown", "").split()),
            "gateway": " ".join(neighbour.split()),
            "qdisc": " ".join(qdisc["kind"] for qdisc in tc.qdiscs()[self.device]),
            "offloads": " ".join(_OFFLOADS_ON.findall(offloads)),
            "TCP metrics": "the window" if has_window else "",
            **_tcp_settings(),
        }


def _flush_peers() -> None:
    run(["ip", "tcp_metrics", "flush", "all"])


def _tcp_settings() -> dict[str, str]:
    """All that can be changed for the host that this is called on."""
    paths = (path for path in _SYSCTL.glob("tcp_*") if path.name not in _NOT_THE_HOSTS_OWN)
    return {path.name: " ".join(path.read_text().split()) for path in paths}


def _remember_window(spec: SwitchSpec, address: str, peers: Iterable[str]) -> None:
    """Recent kernels obey a route's window only for a peer that they have met before.

    So the sender stands in for every receiver for a moment, and meets each over its own loopback.
    Small socket buffers would also bound the window, but would make it wait for the program to run.
    """
    Path("/proc/sys/net/ipv4/tcp_no_metrics_save").write_text("0")
    stand_in = f"local {_NETWORK} dev lo"
    run(["ip", "route", "add", *f"{stand_in} cwnd lock {spec.window_packets}".split()])
    with socket.create_server(("", 0)) as listener:
        port = listener.getsockname()[1]
        for peer in peers:
            with socket.create_connection((peer, port), 5, (address, 0)), listener.accept()[0]:
                pass
    run(["ip", "route", "del", *stand_in.split()])
    Path("/proc/sys/net/ipv4/tcp_no_metrics_save").write_text("1")
