"""How busy each link was over a run, for the plot of port use."""

from __future__ import annotations

import numpy as np

from ..results import PortUse
from .checks.evidence import Evidence

_PLOTTED_SAMPLES = 200


def port_use(run: Evidence) -> PortUse:
    first, last = float(run.scaled.sent.release.min()), float(run.timings.ended.max())
    times = np.array(run.seen.times) - run.timings.origin
    steps = min(_PLOTTED_SAMPLES, max(int((last - first) / (2 * np.median(np.diff(times)))), 1))
    edges = np.linspace(first, last, steps + 1)
    shares = [
        (np.diff(np.interp(edges, times, total)) / np.diff(edges)).round(3).tolist()
        for total in run.link_seconds.T
    ]
    ports = run.scaled.spec.ports
    return PortUse(times=edges[1:].round(4).tolist(), ingress=shares[:ports], egress=shares[ports:])
