"""Mininet's nodes, with shells that survive whatever is typed at the prompt."""

from __future__ import annotations

import codecs
import os
import select
import subprocess
from typing import Any

from mininet.node import Host, Node, Switch

_LOOK_MS = 200  # how often a silent shell is checked for life


class _LastingShell(Node):
    """Mininet waits for ever for a shell that has ended, and fails on output that is not UTF-8."""

    shell: Any
    waiting: bool
    _reenter: tuple[str, ...] = ()
    _expects_pid = False

    def startShell(self, mnopts: str | None = None) -> None:
        self.decoder = codecs.getincrementaldecoder("utf-8")("replace")
        super().startShell(mnopts)
        self.pollOut.modify(self.stdout, select.POLLIN)  # Mininet's also wakes when it could write

    def _popen(self, cmd: list[str], **params: Any) -> subprocess.Popen[bytes]:
        return super()._popen([*self._reenter, *cmd], **params)

    def _revive(self) -> bool:
        """If the shell has ended, start another in the same network namespace, which its name keeps alive."""
        if self.shell.poll() is None:
            return False
        self.stdin.close()
        os.close(self.slave)
        owns_namespace: bool = self.inNamespace  # type: ignore[has-type]
        self._reenter = ("ip", "netns", "exec", self.name) if owns_namespace else ()
        self.shell, self.inNamespace = None, False
        try:
            self.startShell()
        finally:
            self._reenter, self.inNamespace = (), owns_namespace
        return True

    def sendCmd(self, *args: Any, **kwargs: Any) -> None:
        self._revive()
        super().sendCmd(*args, **kwargs)
        self._expects_pid = self.lastCmd.endswith("&") or kwargs.get("printPid", False)

    def monitor(self, timeoutms: int | None = None, findPid: bool = True) -> str:
        while not self.waitReadable(_LOOK_MS if timeoutms is None else timeoutms):
            if self._revive():
                return f"*** the shell of {self.name} ended, and a new one was started\n"
            if timeoutms is not None:
                return ""
        # Mininet takes any Ctrl-A for the start of a process id, and waits for the rest.
        return super().monitor(0, findPid and self._expects_pid)

    def waitReadable(self, timeoutms: int | None = None) -> bool:
        return bool(self.readbuf or self.pollOut.poll(timeoutms))


class EndHost(_LastingShell, Host):
    """A sender or a receiver."""


class Bridge(_LastingShell, Switch):
    """The bridge as a Mininet node. `OVSSwitch` builds it through a terminal, and loses ports when many."""

    def dpctl(self, command: str, *arguments: str) -> str:
        return self.cmd("ovs-ofctl", command, self.name, *arguments)
