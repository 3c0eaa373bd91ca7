"""iperf 2's command lines and its receiver's report.

An iperf that reports wakes 60 times a second, and hundreds of them would take a core from the switch.
So senders report nothing, and one receiver serves a whole range of ports.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

# iperf opens a flow with a header of its own, counted in the size. Asked for less, it never stops.
MIN_FLOW_BYTES = 256
_LISTEN_CENTISECONDS = 2_000_000_000
_FAILURE = re.compile(r"\b(connect|write|bind|listen)\b.* failed(?:: | \()([^)]*)")
_WRITE_BYTES = 16384
_PORTS_PER_SERVER = 200


class Report(NamedTuple):
    tcp_port: int
    received: int


class Failure(NamedTuple):
    call: str  # the system call
    reason: str


def port_ranges(ports: Iterable[int]) -> list[range]:
    ranges: list[range] = []
    for port in sorted(ports):
        extends = ranges and ranges[-1].stop == port and len(ranges[-1]) < _PORTS_PER_SERVER
        first = ranges.pop().start if extends else port
        ranges.append(range(first, port + 1))
    return ranges


def server_command(ports: range, window: int = 0) -> list[str]:
    """A receiver that listens on these ports until it is ended.

    Without --compatibility, a flow's thread sleeps until the sender's start. If another flow from that
    host has ended by then, iperf 2.1 has freed a record that they share, and it hangs or crashes.
    With it, a port listens for 10 s, and a starved sender can take longer to connect. iperf keeps that
    time in the same field as --num. Setting it with --time would also cut the flows short.
    """
    span = f"{ports[0]}-{ports[-1]}" if len(ports) > 1 else str(ports[0])
    patience = ("--num", str(_LISTEN_CENTISECONDS))
    buffer = ("--window", str(window)) if window else ()  # the socket option that `limit_window` sets
    return ["iperf", "--server", "--compatibility", *patience, *buffer, "--port", span, "--reportstyle", "C"]


def client_command(address: str, tcp_port: int, size: int, start: float) -> list[str]:
    """Connect at once, and send `size` bytes from the Unix time `start`. It may never exit by itself."""
    return [
        *("iperf", "--client", address, "--port", str(tcp_port), "--num", str(size)),
        *("--len", str(_WRITE_BYTES), "--reportexclude", "CDMSV"),
        *("--txstart-time", f"{start:.6f}"),  # the fraction is read as microseconds
    ]


def parse_failure(line: str) -> Failure | None:
    """A failure that ends a flow. iperf exits with 0 after most of them."""
    found = _FAILURE.search(line)
    return Failure(found[1], found[2].strip()) if found else None


def parse_report(line: str, address: str) -> Report | None:
    """One flow's line from the receiver at `address`. Sums of several flows, and other text, give None."""
    fields = line.split(",")
    if len(fields) < 9 or not (fields[5].isdigit() and fields[7].isdigit()):
        return None
    ports = dict(zip(fields[1:5:2], fields[2:5:2], strict=True))  # versions differ on which end comes first
    return Report(int(ports[address]), int(fields[7])) if ports.get(address, "").isdigit() else None
