"""Under ryu-manager, other applications need each reply parsed, and Ryu drops one that it cannot parse."""

from __future__ import annotations

from typing import Any

from ..framework import parser


class LenientFlowStats:
    """Parses a rule as the framework does, or else skips it. A user's rule may have any action."""

    @staticmethod
    def parser(buffer: bytes, offset: int) -> Any:
        try:
            return parser.OFPFlowStats.parser(buffer, offset)
        except Exception:
            return parser.OFPFlowStats(length=max(int.from_bytes(buffer[offset : offset + 2], "big"), 1))
