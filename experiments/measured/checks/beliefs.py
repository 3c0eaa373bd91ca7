"""Did the controller keep up with sizes that were wrong? Its beliefs are held against the packets."""

from __future__ import annotations

import numpy as np

from ....controller.schema.margin import most_counted
from ....scheduler.support.arrays import Floats
from .evidence import QUIETER, Evidence, Reading
from .packets import latest


def _allowances(run: Evidence, declared: Floats) -> Floats:
    """By coflow, the bytes past its believed size that the controller may still take for copies or queued."""
    spec = run.scaled.spec
    window = spec.window_packets * spec.mss
    most = np.array([most_counted(size, spec.mss, window, spec.buffer) for size in declared.tolist()])
    sent = run.scaled.sent
    return np.add.reduceat(most - declared + np.minimum(sent.size, window), sent.offsets[:-1])


def stale_size(run: Evidence) -> Reading:
    """The longest that a coflow went on under a size which the bytes that it had delivered showed too low."""
    packets, sent, timings = run.require_packets(), run.scaled.sent, run.timings
    declared = sent.size if sent.declared is None else np.nan_to_num(sent.declared)
    time, port, size = np.array(packets.audit.beliefs, np.float64).reshape(-1, 3).T
    time = time - timings.origin
    flow = latest(timings.tcp_port, timings.registered, port.astype(np.int64), time)
    about = np.where(flow >= 0, sent.owner[flow], -1)
    delivered = np.flatnonzero((packets.place // packets.ports == 1) & (packets.flow >= 0))
    delivered = delivered[np.argsort(packets.time[delivered], kind="stable")]
    owner, seconds = sent.owner[packets.flow[delivered]], np.zeros(len(sent))
    terms = zip(np.bincount(sent.owner, declared), _allowances(run, declared), strict=True)
    for j, (at_first, allowance) in enumerate(terms):
        rows, end = delivered[owner == j], sent.release[j] + run.cct[j]
        so_far = np.minimum(np.cumsum(packets.payload[rows]), sent.volume[j])  # copies are no news
        since, believed = np.append(-np.inf, time[about == j]), np.append(at_first, size[about == j])
        passed = np.append(packets.time[rows], np.inf)[np.searchsorted(so_far, believed + allowance, "right")]
        # A new belief that is too low from the first mends nothing, so its time runs on from the last.
        began = -np.inf
        for start, stop, wrong in zip(since, np.minimum(np.append(since[1:], end), end), passed, strict=True):
            began = began if wrong <= start and began > -np.inf else max(wrong, start)
            seconds[j] = max(seconds[j], stop - began)
            began = began if began < stop else -np.inf
    cause = f"{run.culprit(seconds)} kept its place for {seconds.max():.1f} s after it had outrun its size"
    return Reading(seconds.max(), cause, QUIETER)
