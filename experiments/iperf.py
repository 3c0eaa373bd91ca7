"""iperf 2's command lines and its receiver's report."""

from __future__ import annotations

# iperf opens a flow with a header of its own, counted in the size. Asked for less, it never stops.
MIN_FLOW_BYTES = 256
_WRITE_BYTES = 16384


def server_command(tcp_port: int) -> list[str]:
    return ["iperf", "--server", "--port", str(tcp_port), "--parallel", "1", "--reportstyle", "C"]


def client_command(address: str, tcp_port: int, size: int, start: float) -> list[str]:
    """Connect at once, and send `size` bytes from the Unix time `start`."""
    return [
        *("iperf", "--client", address, "--port", str(tcp_port), "--num", str(size)),
        *("--len", str(_WRITE_BYTES), "--reportstyle", "C"),
        *("--txstart-time", f"{start:.6f}"),  # the fraction is read as microseconds
    ]


def received_bytes(output: str) -> int | None:
    """The byte count of the receiver's report, or None if `output` holds no whole report yet."""
    for line in output.split("\n")[:-1]:
        fields = line.split(",")
        if len(fields) >= 9 and fields[7].isdigit():
            return int(fields[7])
    return None
