"""An audit's packets and decisions, joined to each other and to the flows of the run."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ....scheduler.support.arrays import Floats, Ints
from ...testbed.messages import OPENING_BYTES, Audit
from ..iperf_jobs import Timings
from ..scaling import Scaled

_RULE_SECONDS = 0.1  # for this long after a decision, a packet may still be given its flow's old class


def latest(keys: Ints, times: Floats, wanted_keys: Ints, wanted_times: Floats) -> Ints:
    """For each wanted key, the index of its last entry at or before the wanted time, or -1."""
    if not len(keys):
        return np.full(len(wanted_keys), -1)
    order = np.lexsort((times, keys))
    # Complex numbers are sorted by their real part first.
    place = np.searchsorted((keys + 1j * times)[order], wanted_keys + 1j * wanted_times, "right") - 1
    return np.where((place >= 0) & (keys[order[place]] == wanted_keys), order[place], -1)


class Packets:
    """The rows of a `Census`, by place and then by time. `time` is a tick's middle on the workload's clock.

    `flow` is a row's flow in the workload, or -1 for other traffic. `seconds` is its time on the link.
    """

    def __init__(self, scaled: Scaled, timings: Timings, audit: Audit) -> None:
        census, spec = audit.census, scaled.spec
        self.audit, self.tick, self.ports = audit, census.tick_seconds, spec.ports
        order = np.lexsort((census.tick, census.place))
        columns = census.tick, census.place, census.tcp_port, census.mark, census.frame_bytes, census.payload
        self.ticks, self.place, self.tcp_port, self.mark, self.frame_bytes, self.payload = (
            np.array(column, dtype=np.int64)[order] for column in columns
        )
        self._origin = census.origin - timings.origin
        self.time = self._origin + (self.ticks + 0.5) * self.tick
        self.on_link = self.place < 2 * spec.ports
        self.wire_rate = spec.wire_rate(1.0) * spec.fabric.capacity
        self.seconds = self.frame_bytes / self.wire_rate[self.place % (2 * spec.ports)]
        self._starts = np.searchsorted(self.place, np.arange(3 * spec.ports + 1))

        # A long run uses a TCP port again, so a port belongs to the flow that was last given it.
        self.flow = latest(timings.tcp_port, timings.registered, self.tcp_port, self.time + self.tick / 2)
        sent, port = scaled.sent, self.place % spec.ports
        is_egress = self.place // spec.ports == 1
        self.flow[np.where(is_egress, sent.dst[self.flow], sent.src[self.flow]) != port] = -1
        self._dst = np.where(self.flow >= 0, sent.dst[self.flow], -1)
        numbers, moments = np.array(census.began, dtype=np.float64).reshape(-1, 2).T
        moments = moments - timings.origin
        flows = latest(timings.tcp_port, timings.registered, numbers.astype(np.int64), moments)
        self.began = np.where(sent.size > 0, np.nan, sent.release[sent.owner])  # NaN where it was not seen
        np.fmin.at(self.began, flows[flows >= 0], moments[flows >= 0])

        decisions = np.array(audit.decisions, dtype=np.float64).reshape(-1, 4)
        self._decided_at = decisions[:, 0] - timings.origin
        self._decided_port = decisions[:, 1].astype(np.int64)
        self._decided = np.vstack((decisions[:, 2:], [0, 0])).astype(np.int64)  # row -1: never decided
        self.has_rule = np.isin(self.tcp_port, self._decided_port)  # at some time, of whichever job

    def rows_on(self, link: int, first: float, last: float) -> slice:
        start, stop = self._starts[link : link + 2]
        return slice(*(start + np.searchsorted(self.time[start:stop], [first, last])))

    def rows_out_of(self, place: int) -> Ints:
        return np.arange(*self._starts[place : place + 2])

    def rows_into(self, link: int) -> Ints:
        """What came to the link's queues: from its sender, or this run's flows from the ingress links."""
        if link < self.ports:
            return self.rows_out_of(2 * self.ports + link)
        return np.flatnonzero(self._dst[: self._starts[self.ports]] == link - self.ports)

    def time_of(self, ticks: int) -> Floats:
        """The middle of each of the first `ticks` ticks."""
        return self._origin + (np.arange(ticks) + 0.5) * self.tick

    def tick_at(self, time: float) -> int:
        return max(int((time - self._origin) / self.tick), 0)

    def wanted_class(self, tcp_port: Ints, time: Floats, side: Ints | int) -> Ints:
        """The class that the controller wanted at each time, on side 0 (ingress) or 1 (egress)."""
        return self._decided[latest(self._decided_port, self._decided_at, tcp_port, time), side]

    def worst_class(self, rows: Ints, side: int) -> Ints:
        """The worst class that these packets may have been given, as they come to the queues on that side.

        Both classes are given as a packet enters the switch, which may be long before it leaves its ingress.
        """
        if side == 0:
            return self._class_at_entry(rows, side)
        flow, time, worst = self._worst_egress_class
        earlier = worst[latest(flow, time, self.flow[rows], self.time[rows])]
        return np.maximum(earlier, self._class_at_entry(rows, side))

    def _class_at_entry(self, rows: Ints, side: int) -> Ints:
        port, time = self.tcp_port[rows], self.time[rows]
        return np.maximum(*(self.wanted_class(port, time - age, side) for age in (0, _RULE_SECONDS)))

    @cached_property
    def _worst_egress_class(self) -> tuple[Ints, Floats, Ints]:
        """Each time that a flow's data entered the switch, the worst that it had had so far. Then a 0."""
        rows = np.flatnonzero(~self.on_link & (self.flow >= 0) & (self.payload > OPENING_BYTES))
        rows = rows[np.lexsort((self.time[rows], self.flow[rows]))]
        worst = np.maximum.accumulate(256 * self.flow[rows] + self._class_at_entry(rows, 1)) % 256
        return self.flow[rows], self.time[rows], np.append(worst, 0)

    def promoted_ports(self) -> Ints:
        """The TCP ports of the flows that were ever moved to a better class."""
        order = np.lexsort((self._decided_at, self._decided_port))
        port, classes = self._decided_port[order], self._decided[order]
        is_better = ((classes[1:] < classes[:-1]) & (classes[1:] > 0)).any(axis=1)
        return port[1:][is_better & (port[1:] == port[:-1])]

    def rightly_marked(self) -> np.ndarray:
        """By row, whether the mark is a class that the controller had by then given the flow on that link.

        It may be an earlier one, since a packet is marked before it waits in its queues.
        """

        def key(tcp_port: Ints, side: Ints | int, mark: Ints) -> Ints:
            return (tcp_port * 2 + side) * 256 + mark

        given = np.concatenate([key(self._decided_port, side, self._decided[:-1, side]) for side in (0, 1)])
        carried = key(self.tcp_port, self.place // self.ports % 2, self.mark)
        found = latest(given, np.tile(self._decided_at, 2), carried, self.time + self.tick / 2)
        return (found >= 0) & (self.mark > 0)
