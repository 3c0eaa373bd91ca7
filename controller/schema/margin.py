"""How far the count of a flow can pass its size, although that size is exact."""

from __future__ import annotations

USUAL_WINDOW_BYTES = 65_536  # where the fabric file gives none

# The share of a flow that may be copies or a protocol's own headers, and the same where queues drop.
_SHARE, _SHARE_WITH_DROPS = 0.1, 0.5
_WINDOWS = 2  # TCP may send all that is under way again, as when a change of class reorders its packets
_PACKETS = 4  # and a starved flow sends one again at each timeout


def most_counted(size: float, mss: int, window_bytes: int, buffer_packets: int | None) -> float:
    """A flow whose count is above this has outrun its size."""
    window = max(window_bytes or USUAL_WINDOW_BYTES, (buffer_packets or 0) * mss)
    share, packets = (_SHARE_WITH_DROPS, 2 * _PACKETS) if buffer_packets else (_SHARE, _PACKETS)
    return size * (1 + share) + _WINDOWS * min(size, window) + packets * mss
