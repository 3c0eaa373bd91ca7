"""When each coflow of a run was sending, for the timeline."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...scheduler.run.schedule import Schedule

WAITING, SLOWED, FULL = range(3)
# A coflow's pace is the largest share that it has of any link. A stray packet is not sending.
PACES = (0.01, 0.9)


def spells(schedule: Schedule) -> Iterator[tuple[int, float, float, int]]:
    """Each time in which a coflow was `SLOWED` or at `FULL` pace: its index, start, end and that state."""
    capacity, count = schedule.fabric.capacity, int(schedule.coflow.max()) + 1
    cells, cell = np.unique((schedule.coflow * len(capacity) + schedule.links).ravel(), return_inverse=True)
    owner, link = np.divmod(cells, len(capacity))
    state, since = np.full(count, WAITING), np.zeros(count)
    for start, _, rates, _ in schedule.stretches():
        pace = np.zeros(count)
        np.maximum.at(pace, owner, np.bincount(cell, rates.ravel()) / capacity[link])
        now = np.digitize(pace, PACES)
        for j in np.flatnonzero(now != state).tolist():
            if state[j] != WAITING:
                yield j, float(since[j]), start, int(state[j])
            since[j] = start
        state = now
    for j in np.flatnonzero(state != WAITING).tolist():
        yield j, float(since[j]), float(schedule.times[-1]), int(state[j])
