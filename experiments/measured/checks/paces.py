"""The rates that the controller gave each flow of a run, and what they ask of each link."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....scheduler.support.arrays import Floats
from ...testbed.messages import Pace
from ..iperf_jobs import Timings
from ..scaling import Scaled


class Steps(NamedTuple):
    """One flow's rate in bytes per second, which holds from each time to the next. NaN is not paced."""

    time: Floats
    rate: Floats

    def until(self, end: float) -> Steps:
        """The same, with a last step that starts at `end`."""
        kept = max(int(np.searchsorted(self.time, end)), 1)
        return Steps(np.append(self.time[:kept], max(end, self.time[0])), np.append(self.rate[:kept], np.nan))

    def bytes_by(self, times: Floats, unpaced: float = 0.0) -> Floats:
        """The running total of what it was to send, at the rate `unpaced` where it had none."""
        amounts = np.nan_to_num(self.rate[:-1], nan=unpaced) * np.diff(self.time)
        return np.interp(times, self.time, np.append(0, np.cumsum(amounts)))


def steps_by_flow(scaled: Scaled, timings: Timings, paces: list[Pace]) -> list[Steps]:
    """From each flow's release, and on past its end for as long as the controller still paced it."""
    time, port, rate = np.array(paces, dtype=np.float64).reshape(-1, 3).T  # None becomes NaN
    order = np.lexsort((time, port))
    time, port, rate = time[order] - timings.origin, port[order], rate[order]
    first, stop = (np.searchsorted(port, timings.tcp_port, side) for side in ("left", "right"))
    steps = []
    for flow, release in enumerate(scaled.sent.release[scaled.sent.owner].tolist()):
        times = np.append(-np.inf, time[first[flow] : stop[flow]])
        rates = np.append(np.nan, rate[first[flow] : stop[flow]])
        begun, ended = np.searchsorted(times, [release, max(timings.ended[flow], release)], "right") - 1
        # A long run uses a TCP port again, but only after this flow's pacing has stopped.
        last = ended + int(np.isnan(np.append(rates[ended:], np.nan)).argmax())
        steps.append(Steps(np.maximum(times[begun : last + 1], release), rates[begun : last + 1]))
    return steps


def asked_seconds(scaled: Scaled, timings: Timings, steps: list[Steps], times: Floats) -> Floats:
    """For each span between `times` and each link, how long those rates should have kept the link busy.

    An unfinished flow that is not paced asks for all that its links carry. A share that a flow keeps after
    its end counts too: it is idle because the controller was late.
    """
    sent, capacity = scaled.sent, scaled.spec.fabric.capacity
    asked = np.zeros((len(times) - 1, len(capacity)))
    for flow, own in enumerate(steps):
        links = [sent.src[flow], scaled.spec.ports + sent.dst[flow]]
        running, whole = own.until(timings.ended[flow]), capacity[links].min()
        unpaced = running.bytes_by(times, whole) - running.bytes_by(times)
        asked[:, links] += np.diff(own.until(times[-1]).bytes_by(times) + unpaced)[:, None] / capacity[links]
    return np.minimum(asked, np.diff(times)[:, None])
