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
from .changes import Changes
from .classes import FRONT, fit_classes, fit_steadily, front_changes, leave_gaps
from .entries import CoflowEntry

RULES_AT_ONCE = 200  # a change that moves more running flows than this, on long queues, is made in stages


class Links:
    def __init__(self, count: int, classes: int) -> None:
        self.last = classes
        self.is_steady = False  # the order changes as sizes are learned, so the classes are to be spared
        self.order: Mapping[int, CoflowEntry] = {}
        self.queues = [array("q") for _ in range(count)]  # the serials unfinished on each, in order
        self.classes: list[dict[int, int]] = [{} for _ in range(count)]  # one that is absent has the last
        self.unsettled: dict[int, None] = {}  # where only the front is known to be right, oldest first
        self._fronts: list[Sequence[int]] = [()] * count  # that the classes were fitted to, where known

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

    def level(self) -> Changes:
        """Give every coflow the first class."""
        changes = Changes()
        for link, queue in enumerate(self.queues):
            self._assign(link, dict.fromkeys(queue, 1), changes)
            self._fronts[link] = ()
        return changes

    def fit(self, *, sticky: bool) -> Changes:
        """Make every class follow the order. With `sticky`, as few coflows as possible change class."""
        changes = Changes()
        for link, old in enumerate(self.classes):
            self._assign(link, self._fitted(link, old if sticky else {}, gaps=True), changes)
        return changes

    def fit_quickly(self, newcomers: Collection[CoflowEntry], gone: Collection[int]) -> Changes:
        """As a sticky `fit`, but in stages if the change is large. `gone` have left the order."""
        links = range(len(self.queues))
        changes = self._forget(links, gone)
        changes += self._refit(links, newcomers, gaps=True)
        return changes

    def leave(self, serial: int, links: Collection[int], *, ranked: bool) -> Changes:
        """A coflow has nothing more to send on these links."""
        for link in links:
            self.queues[link].remove(serial)
        changes = self._forget(links, [serial])
        if ranked:
            changes += self._refit(links, (), gaps=False)
        return changes

    def settle(self, rules: int) -> Changes:
        """Finish the links that have waited longest, until this many flows have moved."""
        changes = Changes()
        while self.unsettled and len(changes.touched) < rules:
            link = next(iter(self.unsettled))
            self._assign(link, self._fitted(link, self.classes[link], gaps=True), changes)
        return changes

    def _forget(self, links: Collection[int], serials: Iterable[int]) -> Changes:
        return Changes(refitted={link for one in serials for link in links if self.classes[link].pop(one, 0)})

    def _refit(self, links: Collection[int], newcomers: Collection[CoflowEntry], *, gaps: bool) -> Changes:
        changes = Changes()
        long = {link for link in links if len(self.queues[link]) > FRONT < self.last}
        whole = self._fitted_if_small(long, {entry.serial for entry in newcomers}, gaps=gaps)
        joining: dict[int, list[int]] = {}
        for entry in () if whole else newcomers:
            for link in entry.on_link:
                joining.setdefault(link, []).append(entry.serial)
        for link in links:
            if link not in long:
                self._assign(link, self._fitted(link, self.classes[link], gaps=gaps), changes)
            elif whole:
                self._assign(link, whole[link], changes)
            else:
                self._fit_front(link, joining.get(link, ()), changes)
        return changes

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
        has_room = last > DSCP_CLASSES and len(queue) < last
        if self.is_steady and has_room:
            return fit_steadily(queue, sticky, last)
        fitted = fit_classes(queue, sticky, last)
        return leave_gaps(fitted, sticky, last) if gaps and has_room else fitted

    def _movers(self, link: int, new: dict[int, int]) -> list[int]:
        old, last = self.classes[link], self.last
        moved = [serial for serial, rank in new.items() if rank != old.get(serial, last)]
        return moved + [
            serial for serial in old.keys() - new.keys() if old[serial] != last and serial in self.order
        ]

    def _assign(self, link: int, new: dict[int, int], changes: Changes) -> None:
        self.unsettled.pop(link, None)
        self._fronts[link] = self.queues[link][:FRONT]
        if new != self.classes[link]:
            self._note_moves(link, self._movers(link, new), changes)
            self.classes[link] = new

    def _fit_front(self, link: int, newcomers: Collection[int], changes: Changes) -> None:
        self.unsettled.setdefault(link)
        queue, before = self.queues[link], self._fronts[link]
        front = self._fronts[link] = queue[:FRONT]
        if front == before and not newcomers:
            return
        if moves := front_changes(queue, self.classes[link], self.last, newcomers, before):
            self._note_moves(link, moves, changes)
            self.classes[link].update(moves)

    def _note_moves(self, link: int, serials: Iterable[int], changes: Changes) -> None:
        changes.refitted.add(link)
        for serial in serials:
            changes.touched.update(self.order[serial].on_link.get(link, ()))
