"""Holding iperf senders until their job lets them go.

A real job would wait before it writes. iperf cannot be told to, so it is stopped once it has connected.
"""

from __future__ import annotations

import os
import signal
import subprocess
from contextlib import suppress


class Gates:
    """Senders are known by their transfer's index."""

    def __init__(self, held: set[int]) -> None:
        self._to_stop = held
        self._stopped: dict[int, subprocess.Popen[bytes]] = {}
        self._unread = b""
        self.has_opened = False  # for any sender

    def close(self, index: int, sender: subprocess.Popen[bytes]) -> None:
        """Stop the sender, if it is still held."""
        if index in self._to_stop:
            self._stopped[index] = sender
            sender.send_signal(signal.SIGSTOP)

    def hear(self, job: int) -> bool:
        """Let go the senders that the job names, one on each line. False if it has hung up."""
        said = b""
        with suppress(OSError):
            said = os.read(job, 65536)
        *lines, unfinished = (self._unread + said).split(b"\n")
        self._unread = unfinished[:20]
        for index in (int(line) for line in lines if line.isdigit() and len(line) < 20):
            self._to_stop.discard(index)
            self.has_opened = True
            if sender := self._stopped.pop(index, None):
                sender.send_signal(signal.SIGCONT)
        return bool(said)
