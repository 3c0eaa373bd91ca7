"""Telling a flow that ended late from one whose report only came late.

When many flows end together, their receivers wait for a core before they report. A report is also late when
the last segment overtook earlier ones, on a change of class. The audit shows which it was.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .checks.evidence import Evidence


def with_confirmed_ends(run: Evidence) -> Evidence:
    """A flow that was timed by its report ends with its last segment, if no data of it followed that."""
    timings = run.timings
    if timings.last_segment is None or not timings.doubt.any() or not (packets := run.packets):
        return run
    rows = (packets.flow >= 0) & (packets.place // packets.ports == 1) & (packets.payload > 0)
    last_tick = np.full(len(timings.ended), -np.inf)  # when it began
    np.maximum.at(last_tick, packets.flow[rows], packets.time[rows] - packets.tick / 2)
    is_sure = np.isfinite(last_tick) & (last_tick <= timings.last_segment)
    ended, doubt = (
        np.where(is_sure, timings.last_segment, timings.ended),
        np.where(is_sure, 0.0, timings.doubt),
    )
    return replace(run, timings=replace(timings, ended=ended, doubt=doubt))
