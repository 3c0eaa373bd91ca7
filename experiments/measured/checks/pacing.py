"""Were the rates applied? Each flow's packets are held against the rates that the controller gave it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ....scheduler.model import Floats
from ...results import Check
from .evidence import HANDS_OFF, QUIETER, Evidence, at_most
from .paces import Steps
from .packets import Packets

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


def own_rates(run: Evidence) -> Iterator[Check]:
    """A stock TCP may be slower than its rate, which is then part of the result."""
    limit, sent = 10, run.scaled.sent
    faster, slower = "ahead of the rates, worst coflow", "behind the rates, worst coflow"
    names = [faster, slower] if run.scaled.spec.is_ideal else [faster]
    if not (run.packets and run.paces):
        yield from (run.unaudited(name, limit, "%") for name in names)
        return
    behind, ahead = np.array(list(_off_pace(run, run.packets, run.paces))).T
    for name, amount, how, remedy in zip(
        names, (ahead, behind), ("faster", "slower"), (HANDS_OFF, f"{QUIETER}; {HANDS_OFF}"), strict=False
    ):
        share = 100 * np.bincount(sent.owner, amount * sent.size) / sent.volume / run.cct
        cause = (
            f"{run.culprit(share)} was {how} than the controller's rates, by {share.max():.0f}% of its CCT"
        )
        yield at_most(name, share.max(), limit, "%", cause, f"{remedy}; {run.advice.longer}")
