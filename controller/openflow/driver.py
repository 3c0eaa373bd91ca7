"""Chooses which of the switches that connect is the one to drive, and hands it to the core."""

from __future__ import annotations

import logging
from typing import Any, NamedTuple

from ..framework import ofproto
from ..state.core import Core
from .connection import LOST, Connection
from .table import Table
from .watcher import Watcher

log = logging.getLogger(__name__)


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


class Driver:
    def __init__(self, core: Core, expire_s: float) -> None:
        self._core, self._watcher = core, Watcher(core, expire_s)
        self.chores = self._watcher.watch, self._watcher.zero
        # The rules of live coflows are on one switch. With none, a restart may be for another switch.
        self._driven = (
            Identity(*core.store.switch) if core.store.switch and core.planner.ledger.live else None
        )
        self._others: list[Any] = []  # the datapaths that are connected and not driven

    def receive(self, message: Any, at: float) -> None:
        if (table := self._watcher.table) and table.connection.datapath is message.datapath:
            table.connection.receive(message, at)

    def see(self, datapath: Any, is_connected: bool) -> None:
        if is_connected:
            self._others.append(datapath)
        elif datapath in self._others:
            self._others.remove(datapath)
        elif (table := self._watcher.table) and table.connection.datapath is datapath:
            table.connection.close(LOST)
        self._choose()
        if datapath in self._others:
            log.warning("%s", self._core.ignored[-1])

    def _choose(self) -> None:
        """Drive the fabric file's switch, or else the first that ever connected, and never another."""
        core, stated, old = self._core, self._core.layout.dpid, self._watcher.table
        if self._others and not self._driven and stated is None:
            self._driven = Identity.of(self._others[0])
        first = self._driven if stated is None else None
        wanted = first.dpid if first else stated
        fitting = [datapath for datapath in self._others if datapath.id == wanted]
        if first and not fitting and (not old or old.closed):
            fitting = [datapath for datapath in self._others if first.is_same_bridge(Identity.of(datapath))]
        if fitting:
            self._others.remove(datapath := fitting[-1])
            table = Table(Connection(datapath, core.metrics), core.layout, core.metrics)
            if old:
                old.connection.close("the switch has opened a new connection")
                table.unzeroed.update(old.unzeroed)
            log.info("switch %#x has connected", datapath.id)
            core.switch = self._watcher.table = table
            core.store.switch = self._driven
        core.ignored = [
            f"ignoring switch {datapath.id:#x}: this controller drives switch {wanted:#x}. "
            "To change that, set dpid in the fabric file"
            for datapath in self._others
        ]
