"""From the order of the coflows on one link to their queue classes, changing as few as possible.

A starved TCP flow has its whole window waiting in its old queue. Promoting it leaves those packets
behind, and the flow stalls below coflows that it should be ahead of. Demoting it leaves them in the way
of the coflow that overtakes it, which loses a window's time for each such flow.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise

FRONT = 7  # the first coflows on a link, whose classes always follow the order

# Most arrivals are smaller than what is already on a link, and so go ahead of it or in between.
_STEP_AHEAD, _STEP_BEHIND = 4, 2
# To run out of classes behind forces promotions, which cost far more than the demotions of running out ahead.
# So the first coflows on a link leave most classes behind them, and the last take at most a part of those.
_SHARE_AHEAD, _SHARE_TAKEN_BEHIND = 1 / 4, 1 / 3


def fit_classes(queue: Sequence[int], old: Mapping[int, int], classes: int) -> dict[int, int]:
    """The class of each of the first `classes` coflows of `queue`; any others share the last class.

    Classes rise strictly along the queue. A coflow keeps its class in `old` unless one ahead pushes it
    down, or those behind would otherwise share the last class. A newcomer takes the best class left.
    """
    return _fit_first(classes, queue, old, classes)


def fit_steadily(queue: Sequence[int], old: Mapping[int, int], classes: int) -> dict[int, int]:
    """As `fit_classes`, for an order that changes often and a queue of fewer coflows than `classes`.

    Once the classes run out the tail shares the last, and only the head is ever promoted, to stay above it.
    """
    fitted, previous = {}, 0
    for coflow in queue:
        worst = classes - 1 if not previous and len(queue) > 1 else classes
        previous = fitted[coflow] = min(max(previous + 1, old.get(coflow, 0)), worst)
    return fitted


def _fit_first(count: int, queue: Sequence[int], old: Mapping[int, int], classes: int) -> dict[int, int]:
    if len(queue) >= classes:  # no class is spare, so there is nothing to choose
        return dict(zip(queue[:count], range(1, count + 1), strict=True))
    fitted = {}
    previous = 0
    for position, coflow in enumerate(queue[:count]):
        behind = len(queue) - 1 - position
        previous = fitted[coflow] = max(previous + 1, min(old.get(coflow, 0), classes - behind))
    return fitted


def front_changes(
    queue: Sequence[int],
    old: Mapping[int, int],
    classes: int,
    newcomers: Collection[int],
    were_first: Collection[int],
) -> dict[int, int]:
    """The new classes that make the first `FRONT` coflows of a longer queue as `fit_classes` has them.

    The others are then all behind those, but perhaps out of order among themselves: each keeps its class if
    it can. One that cannot, or is new to the link, takes the class that its place suggests.

    `were_first`, unless it is empty, has all those with one of the first `FRONT` classes in `old`.
    """
    fitted = _fit_first(FRONT, queue, old, classes)
    floor = fitted[queue[FRONT - 1]]
    for coflow in (*newcomers, *(were_first if were_first and floor == FRONT else old)):
        if coflow not in fitted and (old.get(coflow, classes) <= floor or coflow in newcomers):
            fitted[coflow] = min(floor + 1 + queue.index(coflow) - FRONT, classes)
    return {coflow: rank for coflow, rank in fitted.items() if rank != old.get(coflow, classes)}


def follows_order(queue: Sequence[int], fitted: Mapping[int, int], classes: int, first: int) -> bool:
    """Whether none of the `first` coflows of `queue` has a worse class than a coflow behind it."""
    ranks = [fitted.get(coflow, classes) for coflow in queue]
    ranks[first:] = sorted(ranks[first:])
    return all(ahead <= behind for ahead, behind in pairwise([1, *ranks, classes]))


def leave_gaps(fitted: Mapping[int, int], old: Mapping[int, int], classes: int) -> dict[int, int]:
    """Spread the newcomers and the demoted of `fitted` over free classes, so that the next moves nobody."""
    queue, spread = list(fitted), dict(fitted)
    staying = [position for position, coflow in enumerate(queue) if fitted[coflow] <= old.get(coflow, 0)]
    for before, after in pairwise([-1, *staying, len(queue)]):
        is_head, is_tail, steps = before < 0, after == len(queue), after - before
        low = 0 if is_head else fitted[queue[before]]
        high = classes + 1 if is_tail else fitted[queue[after]]
        step = min((high - low) // steps, _STEP_BEHIND if is_tail else _STEP_AHEAD if is_head else classes)
        if is_tail and not is_head:
            step = max(min(step, int(_SHARE_TAKEN_BEHIND * (high - low)) // steps), 1)
        spare = high - low - step * steps
        if is_head:
            low += int(_SHARE_AHEAD * spare) if is_tail else spare
        for count, coflow in enumerate(queue[before + 1 : after], 1):
            spread[coflow] = low + count * step
    return spread
