"""All that can be known of coflows while they run: what they declared, and what they have sent."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..support.arrays import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class Progress:
    """Every flow of some coflows, ended or not. Those of coflow j are `offsets[j]:offsets[j + 1]`.

    `declared` is the size that a flow's job gave, or NaN if it gave none. `sent` is its bytes so far.
    """

    offsets: Ints
    src: Ints
    dst: Ints
    declared: Floats
    sent: Floats
    has_ended: Mask

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def owner(self) -> Ints:
        """The coflow of each flow."""
        return np.repeat(np.arange(len(self)), np.diff(self.offsets))

    def by_coflow(self, values: Floats) -> Floats:
        """The sum over each coflow's flows."""
        return np.add.reduceat(values, self.offsets[:-1])

    def by_link(self, values: Floats, links: int) -> Floats:
        """The same as a table of coflows by links."""
        ingress, egress = (np.bincount(cell, values, len(self) * links) for cell in self._cells(links))
        return np.add(ingress, egress, dtype=np.float64).reshape(len(self), links)

    def _cells(self, links: int) -> tuple[Ints, Ints]:
        row = self.owner * links
        return row + self.src, row + (self.dst + links // 2)
