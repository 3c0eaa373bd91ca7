"""Whether the switch has the ports and queues that the fabric file says, at first and from then on."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Iterator
from typing import Any

from ..framework import ofproto
from ..runtime.request_priority import Precedence
from ..schema.errors import ApiError
from ..schema.fabric_file import Layout
from ..schema.text import quoted
from .connection import Connection

log = logging.getLogger(__name__)

QUEUES_PER_READING = 512  # the switch asks the kernel for each, and may forward nothing meanwhile
QUEUES_PER_TURN = 64


class PortCheck:
    def __init__(self, layout: Layout, precedence: Precedence) -> None:
        self._layout, self._precedence = layout, precedence
        self._names: dict[int, bytes] = {}  # the device that each port was first seen to be
        self._queues: dict[int, set[int]] = {}
        self._receivers = sorted({port.receiver.ofport for port in layout.ports if layout.check_queues})
        self._turns = itertools.cycle(self._receivers)
        self._unlisted: str | None = None

    async def faults(self, switch: Connection, *, whole: bool) -> list[str]:
        """Unless `whole`, the queues of only some ports are read again, in turn."""
        ports = dict(switch.datapath.ports)
        share = min(max(QUEUES_PER_READING // (self._layout.classes + 1), 1), len(self._receivers))
        due = self._receivers if whole else itertools.islice(self._turns, share)
        present = [ofport for ofport in due if ofport in ports]
        at_once = max(len(present) if whole else QUEUES_PER_TURN // (self._layout.classes + 1), 1)
        for first in range(0, len(present), at_once):
            async with self._precedence.turn():
                await self._read_queues(switch, present[first : first + at_once])
        return [*self._port_faults(ports), *self._queue_faults(ports)]

    async def _read_queues(self, switch: Connection, ofports: list[int]) -> None:
        for ofport, receipt in [(ofport, switch.read_queues(ofport)) for ofport in ofports]:
            try:
                self._queues[ofport] = {queue.queue_id for queue in await receipt.wait()}
            except ApiError as error:
                self._queues[ofport] = set()
                if str(error) != self._unlisted:
                    log.warning("cannot list the switch's queues (%s): see check_queues", error)
                self._unlisted = str(error)

    def _port_faults(self, ports: dict[int, Any]) -> Iterator[str]:
        for ip, ofport in self._layout.hosts().items():
            port = ports.get(ofport)
            if port is None:
                yield f"the switch has no port {ofport}, which the fabric gives for {ip}"
            elif (first := self._names.setdefault(ofport, port.name)) != port.name:
                was, now = (quoted(name.decode(errors="replace")) for name in (first, port.name))
                yield (
                    f"switch port {ofport}, which the fabric gives for {ip}, was {was} and is now {now}: "
                    "check the fabric file, and restart the controller"
                )
            elif port.config & ofproto.OFPPC_PORT_DOWN or port.state & ofproto.OFPPS_LINK_DOWN:
                yield f"switch port {ofport}, which the fabric gives for {ip}, is down"

    def _queue_faults(self, ports: dict[int, Any]) -> Iterator[str]:
        for port in self._layout.ports:
            ofport = port.receiver.ofport
            if ofport in ports and ofport in self._queues:
                missing = [str(n) for n in range(self._layout.classes + 1) if n not in self._queues[ofport]]
                if missing:
                    yield f"switch port {ofport} (egress {port.name!r}) lacks queues {', '.join(missing)}"
