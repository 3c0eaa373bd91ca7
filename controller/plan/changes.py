"""What a step of planning has changed, for the store and the switch to hear."""

from __future__ import annotations

from dataclasses import dataclass, field

from .entries import CoflowEntry, FlowEntry


@dataclass
class Changes:
    added: list[CoflowEntry] = field(default_factory=list)
    started: list[CoflowEntry] = field(default_factory=list)  # after they had waited
    joined: list[CoflowEntry] = field(default_factory=list)  # the order
    retired: list[CoflowEntry] = field(default_factory=list)
    unlisted: list[CoflowEntry] = field(default_factory=list)
    forgotten: list[CoflowEntry] = field(default_factory=list)
    done: list[FlowEntry] = field(default_factory=list)
    touched: set[FlowEntry] = field(default_factory=set)  # whose rules may have changed
    refitted: set[int] = field(default_factory=set)  # the links whose classes have changed
    reordered: bool = False  # or given another policy

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def __iadd__(self, later: Changes) -> Changes:
        self.added += later.added
        self.started += later.started
        self.joined += later.joined
        self.retired += later.retired
        self.unlisted += later.unlisted
        self.forgotten += later.forgotten
        self.done += later.done
        self.touched |= later.touched
        self.refitted |= later.refitted
        self.reordered |= later.reordered
        return self
