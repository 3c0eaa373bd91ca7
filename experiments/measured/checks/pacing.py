"""Were the rates applied? Each flow's packets are held against the rates that the controller gave it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ....scheduler.support.arrays import Floats
from .evidence import QUIETER, Evidence, Reading, once
from .paces import Steps
from .packets import Packets
from .stalls import worst_wait

_SPAN_SECONDS = 0.05
# A flow may be this far from its rate, either way: its queue's burst, and the time that a new rate takes.
_SLACK_PACKETS, _SLACK_SECONDS = 3, 0.03


def drift(due: Floats, sent: Floats, slack: Floats) -> tuple[Floats, Floats]:
    """By span, the bytes by which a flow fell behind and got ahead, beyond `slack`.

    One does not make up for the other: a scheduler that sees a flow ahead would slow it down, and hide that.
    """
    beyond, lead = [], 0.0
    for gain, most in zip((sent - due).tolist(), slack.tolist(), strict=True):
        # What a fast flow was allowed does not count against it when it is slowed down.
        lead = min(max(lead, -most), most) + gain
        beyond.append(lead - min(max(lead, -most), most))
    return np.maximum(np.negative(beyond), 0), np.maximum(beyond, 0)


def _off_pace(run: Evidence, packets: Packets, paces: list[Steps]) -> Iterator[tuple[float, float]]:
    """For each flow, the seconds by which it fell behind and got ahead, as it left its ingress link.

    Bytes count for the time that they take at the rate at which the flow's average byte was to be sent.
    """
    rows = np.flatnonzero((packets.place < packets.ports) & (packets.flow >= 0))
    rows = rows[np.lexsort((packets.time[rows], packets.flow[rows]))]
    by_flow = np.split(rows, np.searchsorted(packets.flow[rows], np.arange(1, len(paces))))
    span = np.ceil(_SPAN_SECONDS / packets.tick) * packets.tick
    for steps, own, end in zip(paces, by_flow, run.timings.ended, strict=True):
        steps = steps.until(end)
        edges = steps.time[0] + span * np.arange((steps.time[-1] - steps.time[0]) // span + 2)
        sent = np.histogram(packets.time[own], edges, weights=packets.payload[own])[0]
        due = np.diff(steps.bytes_by(edges))
        is_paced = (np.diff(steps.bytes_by(edges, 1.0)) - due < 1e-6) & (edges[1:] <= steps.time[-1])
        fastest = np.maximum(due, np.maximum(np.append(due[1:], 0), np.append(0, due[:-1]))) / span
        slack = _SLACK_PACKETS * run.scaled.spec.mss + fastest * max(_SLACK_SECONDS, packets.tick)
        behind, ahead = drift(due[is_paced], sent[is_paced], slack[is_paced])
        typical = np.average(due, weights=due) / span if due.any() else np.inf
        yield float(behind.sum() / typical), float(ahead.sum() / typical)


@once
def seconds_off_pace(run: Evidence) -> Floats:
    """Two rows, by flow: behind its rates, and ahead of them."""
    return np.array(list(_off_pace(run, run.require_packets(), run.paces or []))).T


def _by_coflow(run: Evidence, seconds: Floats, how: str) -> tuple[Floats, str, str]:
    sent = run.scaled.sent
    share = 100 * np.bincount(sent.owner, seconds * sent.size) / sent.volume / run.cct
    cause = f"{run.culprit(share)} was {how} than the controller's rates, by {share.max():.0f}% of its CCT"
    return share, cause, f"{QUIETER}; {run.advice.longer}"


def ahead(run: Evidence) -> Reading:
    share, cause, remedy = _by_coflow(run, seconds_off_pace(run)[1], "faster")
    return Reading(share.max(), cause, remedy)


def behind(run: Evidence) -> Reading:
    return worst_wait(run, *_by_coflow(run, seconds_off_pace(run)[0], "slower"))
