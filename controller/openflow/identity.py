"""Which of the switches that connect is the one that this controller drives."""

from __future__ import annotations

from typing import Any, NamedTuple

from ..framework import ofproto


class Identity(NamedTuple):
    dpid: int
    address: str  # from which it connects
    bridge: str  # the name of its local port, if it has one

    @classmethod
    def of(cls, datapath: Any) -> Identity:
        local = datapath.ports.get(ofproto.OFPP_LOCAL)
        return cls(datapath.id, datapath.address[0], local.name.decode(errors="replace") if local else "")

    def is_same_bridge(self, other: Identity) -> bool:
        """Open vSwitch takes a bridge's dpid from a MAC address, so a new port or a rebuild can change it."""
        return bool(self.bridge) and (self.address, self.bridge) == (other.address, other.bridge)
