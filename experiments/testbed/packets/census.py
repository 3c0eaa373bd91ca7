"""Which flow sent what on which link, when, and with which mark: a ring's packets, summed by tick."""

from __future__ import annotations

import socket
import time

import numpy as np
from numpy.typing import NDArray

from ....scheduler.support.arrays import Floats, Ints
from ....scheduler.support.marks import MARKS
from ....topologies.queues import links
from ....topologies.spec import JOB_NUMBERS, SwitchSpec, entry_device
from ..messages import OPENING_BYTES, Census

TICK_SECONDS = 0.01
MAX_ROWS = 2_000_000  # past this, the tick doubles
_SYN = 2
_KEY = (1 << 28, 1 << 9, 1 << 16, 1 << 8)  # the ranges of a row's tick, place, TCP port and mark


class CensusTaker:
    def __init__(self, spec: SwitchSpec) -> None:
        self._spec = spec
        self._origin, self._tick = time.time(), TICK_SECONDS
        devices = [link.device for link in links(spec)]
        devices += [entry_device(spec, port) for port in range(spec.ports)]
        interfaces = [socket.if_nametoindex(device) for device in devices]
        places = np.arange(len(devices))
        self._place_of = np.full((max(interfaces) + 2, 2), -1)  # by interface, and whether on the way out
        self._place_of[interfaces, (places < 2 * spec.ports).astype(np.int64)] = places
        self._parts = [(np.zeros(0, np.int64), np.zeros((2, 0), np.int64))]
        self._rows = 0
        self._opened: dict[int, int] = {}  # by TCP port: the payload of a flow that has yet to begin
        self._began: list[tuple[int, float]] = []

    def add(self, slots: NDArray[np.void]) -> None:
        ports = self._spec.ports
        interface = np.minimum(slots["interface"], len(self._place_of) - 1)
        place = self._place_of[interface, (slots["direction"] == socket.PACKET_OUTGOING).astype(np.int64)]
        slots, place = slots[place >= 0], place[place >= 0]
        is_entry = place >= 2 * ports
        if not len(slots):
            return
        when = slots["seconds"] + slots["nanoseconds"] / 1e9
        is_tcp = slots["protocol"] == socket.IPPROTO_TCP
        tcp_port = np.where(is_tcp, slots["tcp_port"], 0).astype(np.int64)
        tcp_port = np.where(self._is_from_a_pod(slots), slots["job"], tcp_port)
        headers = 20 + 4 * (slots["tcp_offset"] >> 4)
        payload = np.where(is_tcp, slots["ip_bytes"].astype(np.int64) - headers, 0)
        opens = is_entry & is_tcp & (slots["tcp_flags"] & _SYN > 0)
        self._note_beginnings(tcp_port[opens], tcp_port[is_entry], payload[is_entry], when[is_entry])

        tick = np.maximum((when - self._origin) // self._tick, 0).astype(np.int64)
        mark = np.where(is_entry, 0, self._marks(slots, place < ports))
        key = np.ravel_multi_index((tick, place, tcp_port, mark), _KEY, mode="clip")
        self._parts.append(_summed(np.asarray(key), np.array([slots["frame_bytes"], payload])))
        self._rows += len(self._parts[-1][0])
        while self._rows > MAX_ROWS:
            self._coarsen()

    def _is_from_a_pod(self, slots: NDArray[np.void]) -> NDArray[np.bool_]:
        return (slots["job"] >= JOB_NUMBERS.start) & self._spec.duplex

    def _marks(self, slots: NDArray[np.void], is_ingress: NDArray[np.bool_]) -> Ints:
        """The class that the packet carries for this link, and 0 if no rule of its own has marked it."""
        marking = self._spec.marking
        classes = np.where(is_ingress, *MARKS[marking].classes(slots[marking].astype(np.int64)))
        is_own = (slots["mac_port"] == slots["tcp_port"]) | self._is_from_a_pod(slots)
        return classes * is_own if marking == "mac" else classes

    def _note_beginnings(self, opened: Ints, tcp_port: Ints, payload: Ints, when: Floats) -> None:
        """A flow begins with its first bytes beyond those that iperf sends as it connects."""
        self._opened.update(dict.fromkeys(opened.tolist(), 0))
        for row in np.flatnonzero((payload > 0) & np.isin(tcp_port, list(self._opened))).tolist():
            number = int(tcp_port[row])
            if number in self._opened:
                self._opened[number] += int(payload[row])
                if self._opened[number] > OPENING_BYTES:
                    del self._opened[number]
                    self._began.append((number, float(when[row])))

    def _joined(self) -> tuple[tuple[Ints, ...], Ints]:
        keys, sums = zip(*self._parts, strict=True)
        return np.unravel_index(np.concatenate(keys), _KEY), np.concatenate(sums, axis=1)

    def _coarsen(self) -> None:
        (tick, *rest), sums = self._joined()
        self._parts = [_summed(np.asarray(np.ravel_multi_index((tick // 2, *rest), _KEY)), sums)]
        self._tick, self._rows = 2 * self._tick, len(self._parts[0][0])

    def finish(self) -> Census:
        (tick, place, tcp_port, mark), (frame_bytes, payload) = self._joined()
        return Census(
            origin=self._origin,
            tick_seconds=self._tick,
            tick=tick.tolist(),
            place=place.tolist(),
            tcp_port=tcp_port.tolist(),
            mark=mark.tolist(),
            frame_bytes=frame_bytes.tolist(),
            payload=payload.tolist(),
            began=self._began,
        )


def _summed(keys: Ints, values: Ints) -> tuple[Ints, Ints]:
    distinct, row = np.unique(keys, return_inverse=True)
    return distinct, np.array([np.bincount(row, column) for column in values], dtype=np.int64)
