"""The Big Switch in Mininet: M senders and M receivers on one Open vSwitch bridge."""

from __future__ import annotations

import subprocess
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

from mininet.net import Mininet
from mininet.node import Switch
from mininet.topo import Topo

from . import ovs, queues
from .hosts import HOST_MAC, call_on, configure
from .isolation import require_isolated
from .programs import batch
from .spec import BRIDGE, SwitchSpec, bridge_device, receiver, receiver_ip, sender, sender_ip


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
                attach = [f"netns attach {host.name} {host.pid}"]
                batch("ip", [*attach, f"link set {bridge_device(host.name)} mtu {self.spec.mtu}"])
                is_sender = host.name in map(sender, range(self.spec.ports))
                device = host.defaultIntf().name
                call_on(host.name, partial(configure, self.spec, device, host.IP(), is_sender=is_sender))
            queues.add_ingress_devices(self.spec)
            ovs.add_bridge(self.spec, self._controller)
            ovs.enlarge_receive_buffers(self.vswitchd.pid)
            queues.install(self.spec)
            self._is_real_time = ovs.put_first(self.vswitchd.pid)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def _end_shells(self) -> None:
        for node in self.net.values():
            node.shell.kill()
            node.shell.wait()

    def popen(
        self, host: str, argv: Sequence[str], *, punctual: bool = False, **options: Any
    ) -> subprocess.Popen[bytes]:
        """Start a program on a host. Other arguments go to `subprocess.Popen`.

        `punctual` programs run in the order in which they wake, just below the switch, where that is
        allowed. When hundreds wake together, the usual scheduler can leave the first until last.
        """
        enter = ["mnexec", "-a", str(self.net[host].pid)]
        if punctual and self._is_real_time:
            enter += ["chrt", "--fifo", "1"]
        return subprocess.Popen([*enter, *argv], start_new_session=True, **options)

    def mend_queues(self) -> None:
        """Open vSwitch resets its queues whenever its database or an interface changes."""
        if queues.find_fault(self.spec):
            queues.install(self.spec)
