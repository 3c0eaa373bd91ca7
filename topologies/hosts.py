"""A host's network settings, chosen so that TCP follows the switch's queues and adds nothing of its own."""

from __future__ import annotations

import ctypes
import os
import socket
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from .programs import batch, run
from .spec import SwitchSpec, receiver_ip

# Rules forward by IP address, so one MAC for all hosts and one made-up neighbour stand in for ARP.
HOST_MAC = "02:00:00:00:00:01"
_GATEWAY = "10.255.255.254"
# A starved flow has lost nothing: its packets are queued. A timeout would only send them twice.
RETRANSMIT_SECONDS = 10
_TCP_SETTINGS = {
    "tcp_congestion_control": "reno",
    "tcp_timestamps": "0",
    "tcp_slow_start_after_idle": "0",
    "tcp_no_metrics_save": "1",
    # A change of class reorders a window of packets, which must not pass for loss.
    "tcp_sack": "0",
    "tcp_early_retrans": "0",
    "tcp_reordering": "127",
}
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


def configure(spec: SwitchSpec, device: str, address: str, *, is_sender: bool) -> None:
    """Set up the host that this is called on."""
    # With offloads on, the userspace datapath forwards unfinished checksums and TCP hangs.
    run(["ethtool", "-K", device, "tx", "off", "tso", "off", "gso", "off"])
    with suppress(FileNotFoundError):
        Path("/proc/sys/net/ipv6/conf/all/disable_ipv6").write_text("1")
    window = f"cwnd lock {spec.window_packets}"
    if is_sender:
        _remember_window(spec, address, window)
    for name, value in _TCP_SETTINGS.items():
        Path("/proc/sys/net/ipv4", name).write_text(value)
    tcp = f"{window} initcwnd 2 rto_min {RETRANSMIT_SECONDS}s quickack 1"
    batch(
        "ip",
        [
            f"link set {device} mtu {spec.mtu}",
            f"neighbour add {_GATEWAY} lladdr {HOST_MAC} dev {device} nud permanent",
            f"route add 10.0.0.0/15 via {_GATEWAY} dev {device} onlink {tcp}",
        ],
    )


def _remember_window(spec: SwitchSpec, address: str, window: str) -> None:
    """Recent kernels obey a route's window only for a peer that they have met before.

    So the sender stands in for every receiver for a moment, and meets each over its own loopback.
    Small socket buffers would also bound the window, but would make it wait for the program to run.
    """
    Path("/proc/sys/net/ipv4/tcp_no_metrics_save").write_text("0")
    stand_in = f"local {receiver_ip(-1)}/24 dev lo"
    run(["ip", "route", "add", *f"{stand_in} {window}".split()])
    with socket.create_server(("", 0)) as listener:
        for port in range(spec.ports):
            peer = (receiver_ip(port), listener.getsockname()[1])
            with socket.create_connection(peer, 5, (address, 0)), listener.accept()[0]:
                pass
    run(["ip", "route", "del", *stand_in.split()])
