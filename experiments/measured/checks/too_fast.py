"""Is the run possible at all? Nothing may be faster than the links allow, by more than their burst."""

from __future__ import annotations

import numpy as np

from ....scheduler import min_slowdown
from ....scheduler.support.arrays import Floats
from ....topologies.spec import BURST_SECONDS
from .evidence import HANDS_OFF, Evidence, Reading

# A rate is taken over this long, and over enough packets that one more or less is well within the limit.
_SPAN_SECONDS, _SPAN_PACKETS = 0.5, 200


def _without_head_start(run: Evidence) -> Floats:
    """Each CCT, plus what an idle link sends at once: its burst, and a packet that it pays for afterwards."""
    return run.cct + 2 * run.grain


def isolation(run: Evidence) -> Reading:
    alone = run.scaled.sent.isolation
    gain = 100 * np.maximum(1 - _without_head_start(run) / alone, 0)
    cause = f"{run.culprit(gain)} took {(run.cct / alone)[gain.argmax()]:.2f} of the time that it needs alone"
    return Reading(gain.max(), cause, HANDS_OFF)


def lower_bound(run: Evidence) -> Reading:
    sent = run.scaled.sent
    largest = float((sent.phi(run.phi) * _without_head_start(run) / sent.isolation).max())
    gain = 100 * max(1 - largest / min_slowdown(sent, phi=run.phi), 0)
    cause = f"the largest slowdown is {gain:.0f}% below the bound that no schedule beats"
    return Reading(gain, cause, HANDS_OFF)


def link_rates(run: Evidence) -> Reading:
    packets, spec = run.require_packets(), run.scaled.spec
    spans = np.maximum(_SPAN_SECONDS, _SPAN_PACKETS * spec.mss / spec.fabric.capacity)
    head_start = 2 * np.maximum(spec.mss / spec.fabric.capacity, BURST_SECONDS)
    excess = np.zeros(2 * spec.ports)
    for link, span in enumerate(np.ceil(spans / packets.tick) * packets.tick):
        rows = packets.rows_on(link, -np.inf, np.inf)
        when = ((packets.time[rows] - packets.time[rows][:1] + packets.tick / 2) / span).astype(np.int64)
        busiest = np.bincount(when, packets.payload[rows] / spec.fabric.capacity[link]).max(initial=0)
        excess[link] = 100 * max((busiest - head_start[link]) / span - 1, 0)
    cause = f"{spec.fabric.link_name(int(excess.argmax()))} ran {excess.max():.0f}% faster than its rate"
    return Reading(excess.max(), cause, HANDS_OFF)
