"""What a reader of a run should know, although it is no reason to distrust the figures."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ...scheduler import get_scheduler
from ...scheduler.support.units import format_size
from ..testbed.iperf import MIN_FLOW_BYTES
from ..wording import count
from .checks.evidence import Evidence
from .scaling import Scaled


def notes_on(run: Evidence) -> Iterator[str]:
    scaled, packets = run.scaled, run.packets
    # A batch's earlier plans were for the part of it that had registered, and never ran.
    yield from run.controller.last_notes if scaled.sent.is_batch else run.controller.notes
    if packets and (packets.has_rule & (packets.flow < 0) & (packets.payload > 0)).any():
        yield "Other traffic shared the switch. The model and the minimum do not count it."
    if run.kind == "order" and (crowd := _most_on_a_link(run)) > scaled.spec.classes:
        yield (
            f"{crowd} coflows shared a link that has {scaled.spec.classes} classes. "
            "Those in the last class may have finished out of order."
        )
    if scaled.padded_flows:
        yield f"{scaled.padded_flows} flows were raised to iperf's least, {MIN_FLOW_BYTES} bytes."
    if run.controller.restarts:
        yield "The controller restarted during the run. Its rules stayed on the switch meanwhile."
    elif run.controller.lost_switch:
        yield "The switch lost its connection to the controller during the run."
    if doubtful := int(np.count_nonzero(run.timings.doubt)):
        yield (
            f"The end of {count(doubtful, 'flow')} was not seen on the wire. It was taken from iperf's "
            f"report, which may be {1000 * run.timings.doubt.max():.0f} ms late."
        )


def notes_on_options(scaled: Scaled, scheduler: str, options: Mapping[str, Any]) -> Iterator[str]:
    on_wire = scaled.options_on_wire(scheduler, options)
    for option in get_scheduler(scheduler).options or ():
        if option.scaled and (given := option.read(options)) != (sent := option.read(on_wire)):
            shown = format_size if option.type == "size" else "{:.3g} s".format
            yield f"The {option.name} of {shown(given)} was scaled with the workload, to {shown(sent)}."


def _most_on_a_link(run: Evidence) -> int:
    """The largest number of coflows that were unfinished on one link at one time."""
    sent, ports = run.scaled.sent, run.scaled.spec.ports
    ends = np.tile(sent.release, (2 * ports, 1))
    for links in (sent.src, ports + sent.dst):
        np.maximum.at(ends, (links, sent.owner), run.timings.ended)
    starts = np.sort(sent.release)
    begun = np.searchsorted(starts, starts, "right")
    return max(int((begun - np.searchsorted(np.sort(row), starts, "right")).max()) for row in ends)
