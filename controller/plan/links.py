"""The coflows on each link, in order, and their classes there.

An arrival can reshuffle the whole order, and with many classes that moves thousands of flows. Nobody who
waits for an answer should wait for those. So a large change can be made in two stages: the front of each link
at once, and the rest when the link is settled.
"""

from __future__ import annotations

from array import array
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import pairwise

import numpy as np

from ...scheduler.support.arrays import Ints, Mask
from ..schema.fabric_file import DSCP_CLASSES
from .classes import FRONT, fit_classes, front_changes, leave_gaps
from .entries import CoflowEntry, FlowEntry

RULES_AT_ONCE = 200  # a change that moves more running flows than this, on long queues, is made in stages


class Links:
    def __init__(self, count: int, classes: int) -> None:
        self.last = classes
        self.order: Mapping[int, CoflowEntry] = {}
        self.queues = [array("q") for _ in range(count)]  # the serials unfinished on each, in order
        self.classes: list[dict[int, int]] = [{} for _ in range(count)]  # one that is absent has the last
        self.unsettled: dict[int, None] = {}  # where only the front is known to be right, oldest first
        self._fronts: list[Sequence[int]] = [()] * count  # that the classes were fitted to, where known
        # What the store and the switch have yet to hear.
        self.refitted: set[int] = set()
        self.moved: set[FlowEntry] = set()

    def set_order(self, order: Mapping[int, CoflowEntry], serials: Ints, uses: Mask) -> None:
        """`serials` and `uses`, a table of coflows by links, are in that order."""
        self.order = order
        cells = np.flatnonzero(uses.T)
        by_link = array("q", serials.take(cells % max(len(order), 1)).tobytes())
        ends = np.searchsorted(cells, len(order) * np.arange(1, len(self.queues) + 1)).tolist()
        self.queues = [by_link[start:end] for start, end in pairwise([0, *ends])]

    def restore(self, classes: Mapping[int, dict[int, int]], *, ranked: bool) -> None:
        for link, fitted in classes.items():
            self.classes[link] = fitted
            if ranked and self._ranks(link, self._fitted(link, fitted)) != self._ranks(link, fitted):
                self.unsettled[link] = None

    def _ranks(self, link: int, fitted: Mapping[int, int]) -> list[int]:
        return [fitted.get(serial, self.last) for serial in self.queues[link]]

    def level(self) -> None:
        """Give every coflow the first class."""
        for link, queue in enumerate(self.queues):
            self._assign(link, dict.fromkeys(queue, 1))
            self._fronts[link] = ()

    def fit(self, *, sticky: bool) -> None:
        """Make every class follow the order. With `sticky`, as few coflows as possible change class."""
        for link, old in enumerate(self.classes):
            self._assign(link, self._fitted(link, old if sticky else {}, gaps=True))

    def fit_quickly(self, newcomers: Collection[CoflowEntry], gone: Collection[int]) -> None:
        """As a sticky `fit`, but in stages if the change is large. `gone` have left the order."""
        for link in range(len(self.queues)) if gone else ():
            self._forget(link, gone)
        self._refit(range(len(self.queues)), newcomers, gaps=True)

    def leave(self, serial: int, links: Collection[int], *, ranked: bool) -> None:
        """A coflow has nothing more to send on these links."""
        for link in links:
            self.queues[link].remove(serial)
            self._forget(link, [serial])
        if ranked:
            self._refit(links, (), gaps=False)

    def settle(self, rules: int) -> None:
        """Finish the links that have waited longest, until this many flows have moved."""
        enough = len(self.moved) + rules
        while self.unsettled and len(self.moved) < enough:
            link = next(iter(self.unsettled))
            self._assign(link, self._fitted(link, self.classes[link], gaps=True))

    def _forget(self, link: int, serials: Iterable[int]) -> None:
        for serial in serials:
            if self.classes[link].pop(serial, None):
                self.refitted.add(link)

    def _refit(self, links: Collection[int], newcomers: Collection[CoflowEntry], *, gaps: bool) -> None:
        long = {link for link in links if len(self.queues[link]) > FRONT < self.last}
        whole = self._fitted_if_small(long, {entry.serial for entry in newcomers}, gaps=gaps)
        joining: dict[int, list[int]] = {}
        for entry in () if whole else newcomers:
            for link in entry.on_link:
                joining.setdefault(link, []).append(entry.serial)
        for link in links:
            if link not in long:
                self._assign(link, self._fitted(link, self.classes[link], gaps=gaps))
            elif whole:
                self._assign(link, whole[link])
            else:
                self._fit_front(link, joining.get(link, ()))

    def _fitted_if_small(
        self, links: Iterable[int], fresh: set[int], *, gaps: bool
    ) -> dict[int, dict[int, int]]:
        """The classes for each link, or for none if too many running flows would move."""
        whole, movers = {}, {}
        for link in links:
            whole[link] = self._fitted(link, self.classes[link], gaps=gaps)
            movers[link] = [serial for serial in self._movers(link, whole[link]) if serial not in fresh]
            if sum(map(len, movers.values())) > RULES_AT_ONCE:  # each has a flow at least
                return {}
        flows = sum(len(self.order[serial].on_link[link]) for link in movers for serial in movers[link])
        return whole if flows <= RULES_AT_ONCE else {}

    def _fitted(self, link: int, sticky: Mapping[int, int], *, gaps: bool = False) -> dict[int, int]:
        queue, last = self.queues[link], self.last
        fitted = fit_classes(queue, sticky, last)
        has_room = last > DSCP_CLASSES and len(queue) < last
        return leave_gaps(fitted, sticky, last) if gaps and has_room else fitted

    def _movers(self, link: int, new: dict[int, int]) -> list[int]:
        old, last = self.classes[link], self.last
        moved = [serial for serial, rank in new.items() if rank != old.get(serial, last)]
        return moved + [
            serial for serial in old.keys() - new.keys() if old[serial] != last and serial in self.order
        ]

    def _assign(self, link: int, new: dict[int, int]) -> None:
        self.unsettled.pop(link, None)
        self._fronts[link] = self.queues[link][:FRONT]
        if new != self.classes[link]:
            self._note_moves(link, self._movers(link, new))
            self.classes[link] = new

    def _fit_front(self, link: int, newcomers: Collection[int]) -> None:
        self.unsettled.setdefault(link)
        queue, before = self.queues[link], self._fronts[link]
        front = self._fronts[link] = queue[:FRONT]
        if front == before and not newcomers:
            return
        if changes := front_changes(queue, self.classes[link], self.last, newcomers, before):
            self._note_moves(link, changes)
            self.classes[link].update(changes)

    def _note_moves(self, link: int, serials: Iterable[int]) -> None:
        self.refitted.add(link)
        for serial in serials:
            self.moved.update(self.order[serial].on_link.get(link, ()))
