"""From the order of the coflows on one link to their queue classes, changing as few as possible.

A starved TCP flow has its whole window waiting in its old queue. Promoting it leaves those packets
behind, and the flow stalls below coflows that it should be ahead of. Demoting costs one window at most.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence


def fit_classes(queue: Sequence[int], old: Mapping[int, int], classes: int) -> dict[int, int]:
    """The class of each of the first `classes` coflows of `queue`; any others share the last class.

    Classes rise strictly along the queue. A coflow keeps its class in `old` unless one ahead pushes it
    down, or those behind would otherwise share the last class. A newcomer takes the best class left.
    """
    fitted = {}
    previous = 0
    for position, coflow in enumerate(queue[:classes]):
        behind = len(queue) - 1 - position
        previous = fitted[coflow] = max(previous + 1, min(old.get(coflow, 0), classes - behind))
    return fitted
