"""The Mininet prompt of a standing testbed."""

from __future__ import annotations

from pathlib import Path

from mininet.cli import CLI
from mininet.log import error, output, setLogLevel

from .bigswitch import BigSwitch

_IPERF_PORT = 4999  # below the ports that the controller gives out


class Prompt(CLI):
    """Mininet's own `iperf` and `iperfudp` end every iperf by name, those of running jobs too."""

    def __init__(self, switch: BigSwitch, *, log: Path) -> None:
        self._log = log
        setLogLevel("output")
        super().__init__(switch.net)

    def do_iperf(self, line: str) -> None:
        """Measure TCP for three seconds, in class 0. Usage: iperf [tx0 rx0]"""
        self._iperf(line.split(), [])

    def do_iperfudp(self, line: str) -> None:
        """Measure UDP for three seconds, in class 0. Usage: iperfudp [5M tx0 rx0]"""
        rate, *hosts = line.split() or ["5M"]
        self._iperf(hosts, ["-u"], ["-b", rate])

    def default(self, line: str) -> None:
        if line.startswith("ovs-"):
            self.do_sh(line)
        else:
            super().default(line)

    def do_log(self, line: str) -> None:
        """Show the last lines of the controller's log."""
        output("".join(self._log.read_text(errors="replace").splitlines(keepends=True)[-40:]))

    def do_switch(self, line: str) -> None:
        """Not available: the bridge lives as long as the testbed."""
        error("the bridge lives as long as the testbed; `exit` ends both\n")

    def _iperf(self, hosts: list[str], protocol: list[str], sending: list[str] | None = None) -> None:
        hosts = hosts or ["tx0", "rx0"]
        if len(hosts) != 2 or not set(hosts) <= {host.name for host in self.mn.hosts}:
            error("name two hosts, such as tx0 rx0\n")
            return
        client, server = (self.mn[name] for name in hosts)
        common = ["iperf", "-p", str(_IPERF_PORT), *protocol]
        listener = server.popen([*common, "-s"])
        try:
            listener.stdout.readline()  # its banner: it listens
            said, complaint, _ = client.pexec([*common, "-c", server.IP(), "-t", "3", *(sending or [])])
            output(said + complaint)
        finally:
            listener.kill()
            listener.wait()
