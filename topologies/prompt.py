"""The Mininet prompt of a standing testbed."""

from __future__ import annotations

import io
import os
import select
import shutil
import subprocess
import sys
from pathlib import Path
from subprocess import DEVNULL, PIPE, STDOUT
from typing import Any

from mininet.cli import CLI
from mininet.log import error, output, setLogLevel
from mininet.node import Node
from mininet.util import quietRun

from ..scheduler.support.errors import CofairError
from .bigswitch import BigSwitch
from .linux.requirements import INSTALL_PING

_IPERF_PORT = 4999  # below the ports that the controller gives out
_IPERF_SECONDS = 3
_IPERF_PATIENCE_SECONDS = 5  # beyond that, and the time to empty its buffers
_IPERF_BUFFER_BYTES = 1 << 20


class Prompt(CLI):
    """Mininet's own `iperf` and `iperfudp` end every iperf by name, those of running jobs too."""

    def __init__(self, switch: BigSwitch, *, log: Path) -> None:
        self._switch, self._log = switch, log
        self._sourced: list[Path] = []
        setLogLevel("output")
        if isinstance(sys.stdin, io.TextIOWrapper):
            sys.stdin.reconfigure(errors="replace")
        super().__init__(switch.net)

    def onecmd(self, line: str) -> str | None:
        """No slip in a command may end the testbed, which other people's jobs may be using."""
        try:
            return super().onecmd(line)
        except CofairError as failure:
            error(f"{failure}\n")
        except Exception as failure:
            error(f"the command failed: {type(failure).__name__}: {failure}\n")
        return None

    def default(self, line: str) -> None:
        if line.startswith("ovs-"):
            self.do_sh(line)
        else:
            super().default(line)

    def waitForNode(self, node: Node) -> None:
        """Pass keys to a node's command and show its output. Unlike Mininet's, this sees a shell end."""
        if self.isatty():
            quietRun("stty -icanon min 1")
        while node.waiting:
            try:
                if self.stdin in select.select([self.stdin], [], [], 0)[0]:
                    os.write(node.stdin.fileno(), os.read(self.stdin.fileno(), 1))
                output(node.monitor(timeoutms=20))
            except KeyboardInterrupt:
                node.sendInt()

    def do_source(self, line: str) -> None:
        """Run the commands in a file. Usage: source FILE"""
        path = Path(line.strip()).resolve()
        if not line.strip() or path in self._sourced:
            error("name a file of commands, which must not source itself\n")
            return
        try:
            commands = path.read_text(errors="replace").splitlines()
        except OSError as failure:
            error(f"cannot read {line.strip()}: {failure.strerror}\n")
            return
        self._sourced.append(path)
        try:
            for command in commands:
                self.onecmd(self.precmd(command))
        finally:
            self._sourced.pop()

    def do_link(self, line: str) -> None:
        """Take a host's link down, or bring it back with its route. Usage: link s1 tx0 down|up"""
        super().do_link(line)
        *ends, state = line.split() or [""]
        if state == "up" and len(ends) == 2:
            for name in self._switch.hosts.keys() & ends:
                if self._switch.hosts[name].find_fault():
                    self._switch.hosts[name].apply()

    def precmd(self, line: str) -> str:
        if line.lstrip().startswith("ping") and not shutil.which("ping"):
            error(f"ping is not installed: {INSTALL_PING}\n")  # Mininet would report every packet as lost
            return ""
        return super().precmd(line)

    def do_iperf(self, line: str) -> None:
        """Measure TCP for three seconds, in class 0. Usage: iperf [tx0 rx0]"""
        self._iperf(line.split(), [], [])

    def do_iperfudp(self, line: str) -> None:
        """Measure UDP for three seconds, in class 0. Usage: iperfudp [5M tx0 rx0]"""
        rate, *hosts = line.split() or ["5M"]
        self._iperf(hosts, ["-u"], ["-b", rate])

    def do_log(self, line: str) -> None:
        """Show the last lines of the controller's log."""
        output("".join(self._log.read_text(errors="replace").splitlines(keepends=True)[-40:]))

    def do_switch(self, line: str) -> None:
        """Not available: the bridge lives as long as the testbed."""
        error("the bridge lives as long as the testbed; `exit` ends both\n")

    @property
    def _pair(self) -> list[str]:
        return ["h0", "h1"] if self._switch.spec.duplex else ["tx0", "rx0"]

    def _iperf(self, names: list[str], protocol: list[str], sending: list[str]) -> None:
        names, switch = names or self._pair, self._switch
        if len(names) != 2 or not set(names) <= switch.hosts.keys():
            error(f"name two hosts, such as {' '.join(self._pair)}\n")
            return
        client, server = (switch.hosts[name] for name in names)
        if not switch.spec.duplex and (server.is_sender or not client.is_sender):
            output("Note: only traffic from a sender to a receiver, as in `tx0 rx0`, crosses both queues.\n")
            if server.is_sender:
                output("This path has none, so it shows the speed of the machine and not of a link.\n")
        common = ["iperf", "-p", str(_IPERF_PORT), *protocol]
        streams: dict[str, Any] = {"stdin": DEVNULL, "stdout": PIPE, "stderr": STDOUT}
        with switch.popen(server.name, [*common, "-s"], **streams) as listener:
            try:
                assert listener.stdout
                listener.stdout.readline()  # its banner: it listens
                command = [*common, "-c", server.address, "-t", str(_IPERF_SECONDS), *sending]
                with switch.popen(client.name, command, **streams) as talker:
                    said = self._outcome(talker)
            finally:
                listener.kill()
        output(said)
        if not said or "failed" in said or "did not receive ack" in said:
            why = switch.why_unreachable(client.name, server.name)
            error(f"{client.name} could not reach {server.name}: {why}\n")

    def _outcome(self, iperf: subprocess.Popen[bytes]) -> str:
        """What a client printed, or nothing if it did not end in time."""
        emptying = _IPERF_BUFFER_BYTES / self._switch.spec.fabric.capacity.min()
        try:
            said, _ = iperf.communicate(timeout=_IPERF_SECONDS + _IPERF_PATIENCE_SECONDS + emptying)
        except subprocess.TimeoutExpired:
            return ""
        finally:
            iperf.kill()
        return said.decode(errors="replace")
