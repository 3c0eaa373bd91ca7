"""The Big Switch in Mininet: M senders and M receivers, or M duplex hosts, on one Open vSwitch bridge."""

from __future__ import annotations

import os
import subprocess
import sys
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from typing import Any, TypeVar

from mininet.net import Mininet
from mininet.topo import Topo

from ..scheduler.support.errors import RunError
from . import devices, ovs, queues
from .hosts import HOST_MAC, HostSettings, call_on
from .linux.isolation import require_isolated
from .linux.programs import batch
from .linux.requirements import require_datapath
from .nodes import Bridge, EndHost
from .spec import BRIDGE, SwitchSpec, bridge_device, ingress_device

_CARRIER_SECONDS = 1.1  # the kernel announces that a link is back within a second
_RECALLS = 3  # to recall one peer may push out another

Value = TypeVar("Value")


class BigSwitchTopo(Topo):
    def build(self, spec: SwitchSpec) -> None:
        self.addSwitch(BRIDGE)
        for name, address in spec.hosts.items():
            self.addHost(name, ip=f"{address}/32", mac=HOST_MAC)
            self.addLink(name, BRIDGE, intfName2=bridge_device(name))


def _for_each(function: Callable[[HostSettings], Value], hosts: Iterable[HostSettings]) -> list[Value]:
    """Several at a time, since each mostly waits for the programs that it runs."""
    with ThreadPoolExecutor(4) as pool:
        return list(pool.map(function, hosts))


class BigSwitch:
    """A running Big Switch, for use as a context manager in a process that `isolated` started.

    `controller` is an Open vSwitch target such as `tcp:127.0.0.1:6653`.
    """

    def __init__(self, spec: SwitchSpec, *, controller: str | None = None) -> None:
        self.spec = spec
        self._controller = controller
        self.pods: dict[str, HostSettings] = {}  # of the jobs that are running, by name

    def __enter__(self) -> BigSwitch:
        require_isolated()
        require_datapath(self.spec.datapath)
        with ExitStack() as stack:
            self.vswitchd = stack.enter_context(ovs.open_vswitch(self.spec.datapath))
            Mininet.inited = True  # or Mininet rewrites machine-wide sysctls
            self.net = Mininet(BigSwitchTopo(self.spec), switch=Bridge, host=EndHost, controller=None)
            stack.callback(self._end_shells)
            batch("ip", [f"netns attach {host.name} {host.pid}" for host in self.net.hosts])
            senders = set(map(self.spec.sender, range(self.spec.ports)))
            receivers = tuple(map(self.spec.receiver_ip, range(self.spec.ports)))
            self.hosts = {
                host.name: HostSettings(
                    self.spec,
                    host.name,
                    host.intf().name,
                    host.IP(),
                    receivers if host.name in senders else (),
                )
                for host in self.net.hosts
            }
            devices.configure(self.spec)
            _for_each(HostSettings.apply, self.hosts.values())
            ovs.add_bridge(self.spec, self._controller)
            queues.install(self.spec)
            if self.spec.datapath == "kernel":
                self._is_real_time = ovs.put_handlers_first(self.vswitchd.pid)
            else:
                ovs.enlarge_receive_buffers(self.vswitchd.pid)
                self._is_real_time = ovs.put_first(self.vswitchd.pid, self.spec.ports)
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
        """Start a program on a host, `punctual` if asked. Other arguments go to `subprocess.Popen`."""
        process = call_on(host, lambda: subprocess.Popen(argv, start_new_session=True, **options))
        if punctual:
            self.make_punctual(process)
        return process

    def make_punctual(self, process: subprocess.Popen[bytes], rank: int = 0) -> None:
        """Have its threads run in the order in which they wake, just below the switch, where that is allowed.

        When hundreds wake together, the usual scheduler can leave the first until last. So can this one,
        for those that wake on the switch's core, unless the later ones have a higher `rank`.
        """
        priority = os.sched_param(max(ovs.HOST_PRIORITIES - rank, 1))
        if self._is_real_time and process.returncode is None:
            for thread in os.listdir(f"/proc/{process.pid}/task"):
                with suppress(ProcessLookupError):
                    os.sched_setscheduler(int(thread), os.SCHED_FIFO, priority)

    def find_fault(self) -> str | None:
        """Name the first thing that is not as it was built: in a device, on a host or in the queues."""
        return self._find_fault_at(self.hosts) or queues.find_fault(self.spec)

    def _find_fault_at(self, hosts: Collection[str]) -> str | None:
        """In these hosts, or in the devices that their packets cross."""
        crossed = {bridge_device(host) for host in hosts}
        crossed |= {
            ingress_device(port) for port in range(self.spec.ports) if self.spec.sender(port) in hosts
        }
        for fault in devices.faults(self.spec):
            if fault.device in crossed:
                return fault.words
        return next(
            filter(None, _for_each(HostSettings.find_fault, map(self.hosts.__getitem__, hosts))), None
        )

    def why_unreachable(self, source: str, target: str) -> str:
        """The likeliest reason that packets do not pass between two hosts."""
        if self.vswitchd.poll() is not None:
            return f"ovs-vswitchd has stopped ({ovs.log_tail('ovs-vswitchd')})"
        return (
            self._find_fault_at([source, target])
            or queues.find_fault(self.spec)
            or f"hosts, links and queues are in order, so check the rules: `ovs-ofctl dump-flows {BRIDGE}`"
        )

    def prepare_hosts(self, pairs: Iterable[tuple[int, int]]) -> None:
        """Make TCP start alike in each run, between these ports. No flow may be under way."""
        for host in self.hosts.values():
            host.forget_peers()
        peers: dict[str, set[str]] = {}
        for src, dst in pairs:
            peers.setdefault(self.spec.sender(src), set()).add(self.spec.receiver_ip(dst))
        for _ in range(_RECALLS):
            if not sum(self.hosts[host].recall_window(met) for host, met in peers.items()):
                return

    def mend_queues(self) -> None:
        """Put back all that `find_fault` can name. Packets that wait in the queues are lost.

        Users change things, and Open vSwitch resets its queues whenever its database or a device changes.
        """
        if not (fault := self.find_fault()):
            return
        print(f"Restoring the testbed, because {fault}", file=sys.stderr, flush=True)
        was_changed = devices.configure(self.spec)
        if lasting := next(devices.faults(self.spec), None):
            raise RunError(f"{lasting.words}, which cannot be mended: start the testbed again")
        changed = [host for host in self.hosts.values() if host.find_fault()]
        _for_each(HostSettings.apply, changed)
        if was_changed or changed:
            time.sleep(_CARRIER_SECONDS)
        ovs.catch_up()
        queues.install(self.spec)
        if fault := self._find_fault_at([host.name for host in changed]):
            raise RunError(f"{fault}, which cannot be mended: start the testbed again")
