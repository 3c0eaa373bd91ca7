"""A packet's mark: where it carries its ingress and egress class. Rules write it, and queues read it."""

from __future__ import annotations

from typing import NamedTuple, TypeVar

from .arrays import Ints

Words = TypeVar("Words", int, Ints)


class Mark(NamedTuple):
    """One big-endian word of 32 bits in a packet. The bits of `tag_mask` equal `tag` if it is marked."""

    at: int  # in bytes from the start of the IP header
    tag: int
    tag_mask: int
    ingress_shift: int
    egress_shift: int
    most_classes: int  # also the mask of one class

    def word(self, ingress_class: int, egress_class: int) -> int:
        return self.tag | ingress_class << self.ingress_shift | egress_class << self.egress_shift

    def field(self, is_ingress: bool) -> int:
        """The bits that hold the class for one side."""
        return self.most_classes << (self.ingress_shift if is_ingress else self.egress_shift)

    def classes(self, word: Words) -> tuple[Words, Words]:
        """The ingress and the egress class, or zeros where there is no mark."""
        mask = (word & self.tag_mask == self.tag) * self.most_classes
        return word >> self.ingress_shift & mask, word >> self.egress_shift & mask


# Three of DSCP's six bits for each side.
DSCP = Mark(at=0, tag=0, tag_mask=0, ingress_shift=21, egress_shift=18, most_classes=7)
# The source address 02:cf:ingress:egress:..., whose last two bytes are the flow's TCP port.
MAC = Mark(at=-8, tag=0x02CF0000, tag_mask=0xFFFF0000, ingress_shift=8, egress_shift=0, most_classes=255)
MARKS = {"dscp": DSCP, "mac": MAC}
