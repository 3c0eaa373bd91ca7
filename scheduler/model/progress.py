"""All that can be known of coflows while they run: what they declared, and what they have sent."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..support.arrays import Floats, Ints, Mask
from ..support.jit import Kernel, unsigned
from .workload import Workload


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

    def __post_init__(self) -> None:
        # One array type for each, or a kernel would be compiled again.
        for name, kind in zip(vars(self), (np.int64,) * 3 + (np.float64,) * 2 + (np.bool_,), strict=True):
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name), kind))

    @classmethod
    def at_start(cls, workload: Workload, declared: Floats) -> Progress:
        """A workload's flows before any has sent."""
        return cls(
            workload.offsets, workload.src, workload.dst, declared, np.zeros(len(declared)), declared == 0
        )

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def owner(self) -> Ints:
        """The coflow of each flow."""
        return np.repeat(np.arange(len(self)), np.diff(self.offsets))

    def by_coflow(self, values: Floats | Mask) -> Floats:
        """The sum over each coflow's flows."""
        return np.add.reduceat(values, self.offsets[:-1], dtype=np.float64)

    def by_link(self, values: Floats, links: int) -> Floats:
        """The same as a table of coflows by links."""
        return _by_link.sized(2 * len(values))(self.offsets, self.src, self.dst, values, links)


@Kernel
def _by_link(offsets: Ints, src: Ints, dst: Ints, values: Floats, links: int) -> Floats:
    table = np.zeros((len(offsets) - 1, links))
    for j in range(len(table)):
        for flow in range(unsigned(offsets[j]), unsigned(offsets[j + 1])):
            table[j, unsigned(src[flow])] += values[flow]
            table[j, unsigned(links // 2 + dst[flow])] += values[flow]
    return table
