"""The Big Switch in Mininet: M senders and M receivers on one Open vSwitch bridge."""

from __future__ import annotations

import subprocess
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from mininet.net import Mininet
from mininet.node import Switch
from mininet.topo import Topo

from . import ovs, queues
from .isolation import require_isolated
from .programs import batch, run
from .spec import BRIDGE, SwitchSpec, bridge_device, receiver, receiver_ip, sender, sender_ip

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


class BigSwitchTopo(Topo):
    def build(self, ports: int) -> None:
        self.addSwitch(BRIDGE)
        for name, address in ((sender, sender_ip), (receiver, receiver_ip)):
            for port in range(ports):
                host = self.addHost(name(port), ip=f"{address(port)}/32", mac=HOST_MAC)
                self.addLink(host, BRIDGE, intfName2=bridge_device(host))


class Bridge(Switch):
    """The bridge as a Mininet node. `OVSSwitch` builds it through a terminal, and loses ports when many."""

    def dpctl(self, command: str, *arguments: str) -> str:
        return self.cmd("ovs-ofctl", command, self.name, *arguments)


class BigSwitch:
    """A running Big Switch, for use as a context manager in a process that `isolated` started.

    `controller` is an Open vSwitch target such as `tcp:127.0.0.1:6653`.
    """

    def __init__(self, spec: SwitchSpec, *, controller: str | None = None) -> None:
        self.spec = spec
        self._controller = controller

    def __enter__(self) -> BigSwitch:
        require_isolated()
        with ExitStack() as stack:
            self.vswitchd = stack.enter_context(ovs.open_vswitch())
            Mininet.inited = True  # or Mininet rewrites machine-wide sysctls
            self.net = Mininet(BigSwitchTopo(self.spec.ports), switch=Bridge, controller=None)
            stack.callback(self._end_shells)
            for host in self.net.hosts:
                self._configure(host)
            batch(
                "ip", [f"link set {bridge_device(host.name)} mtu {self.spec.mtu}" for host in self.net.hosts]
            )
            batch("ip", [f"netns attach {host.name} {host.pid}" for host in self.net.hosts])
            queues.add_ingress_devices(self.spec)
            ovs.add_bridge(self.spec, self._controller)
            ovs.enlarge_receive_buffers(self.vswitchd.pid)
            queues.install(self.spec)
            ovs.put_first(self.vswitchd.pid)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def _end_shells(self) -> None:
        for node in self.net.values():
            node.shell.kill()
            node.shell.wait()

    def _configure(self, host: Any) -> None:
        device, inside = host.defaultIntf().name, self.inside(host.name)
        # With offloads on, the userspace datapath forwards unfinished checksums and TCP hangs.
        run([*inside, "ethtool", "-K", device, "tx", "off", "tso", "off", "gso", "off"])
        settings = [f"echo {value} >/proc/sys/net/ipv4/{name}" for name, value in _TCP_SETTINGS.items()]
        no_ipv6 = "/proc/sys/net/ipv6/conf/all/disable_ipv6"
        run([*inside, "sh", "-e"], lines=[*settings, f"[ ! -e {no_ipv6} ] || echo 1 >{no_ipv6}"])
        tcp = f"cwnd lock {self.spec.window_packets} initcwnd 2 rto_min {RETRANSMIT_SECONDS}s quickack 1"
        run(
            [*inside, "ip", "-batch", "-"],
            lines=[
                f"link set {device} mtu {self.spec.mtu}",
                f"neighbour add {_GATEWAY} lladdr {HOST_MAC} dev {device} nud permanent",
                f"route add 10.0.0.0/15 via {_GATEWAY} dev {device} onlink {tcp}",
            ],
        )

    def inside(self, host: str) -> list[str]:
        """The words that make the command after them run on `host`."""
        return ["mnexec", "-a", str(self.net[host].pid)]

    def popen(self, host: str, argv: Sequence[str], **options: Any) -> subprocess.Popen[bytes]:
        return subprocess.Popen([*self.inside(host), *argv], start_new_session=True, **options)

    def mend_queues(self) -> None:
        """Open vSwitch resets its queues whenever its database or an interface changes."""
        if queues.find_fault(self.spec):
            queues.install(self.spec)
