"""The first steps of Algorithm 2, for as long as one link with very many coflows stays the bottleneck.

`algorithm2` visits each of them at each step. But a step lowers the weight per second of all that are
tail-feasible by the same price, so their order stands, and they can wait in a heap.
"""

from __future__ import annotations

import numpy as np

from .algorithm2 import Steps, tail_feasible
from .heap import Heap, no_heap, pop, push
from .jit import Kernel
from .model import Floats, Ints
from .pending import Pending, most_loaded, place, tidy
from .ties import TOLERANCE

CROWD = 5000  # coflows on a link


def thin_out(todo: Pending, deadline: Floats, weight: Floats, residual: Floats, out: Steps) -> None:
    """Take such steps, if there is such a link. What is left of `todo` and `residual` is for `algorithm2`."""
    while len(weight) >= CROWD and todo.busy.any():
        link = int(np.argmax(todo.busy * (1 + TOLERANCE / 10) >= todo.busy.max()))
        cells = np.arange(todo.start[link], todo.end[link])
        cells = cells[todo.placed[todo.coflow[cells]] == 0]
        if len(cells) < CROWD:
            return
        cells = cells[np.argsort(-deadline[todo.coflow[cells]], kind="stable")]
        crowd = todo.coflow[cells], todo.seconds[cells]
        heaps = no_heap(len(cells)), no_heap(len(cells))
        run = _steps.sized(len(cells) * (100 + len(todo.busy)))
        if run(todo, link, *crowd, deadline, weight, residual, *heaps, out) < 100:
            return


@Kernel
def _steps(
    todo: Pending,
    link: int,
    coflow: Ints,
    seconds: Floats,
    deadline: Floats,
    weight: Floats,
    residual: Floats,
    paying: Heap,
    spent: Heap,
    out: Steps,
) -> int:
    """`coflow` is the link's, latest deadline first. Returns how many of them it placed.

    A tail-feasible one is `paying`, under its weight per second plus the prices `paid` before it was, until
    its weight is `spent`. Of those, the newest goes last.
    """
    links_passed, key = np.zeros(len(weight), np.int64), np.zeros(len(coflow))
    first = k = len(weight) - 1 - todo.placed.sum()
    admitted, paid = 0, 0.0
    while most_loaded(todo.busy) == link:
        while admitted < len(coflow):
            j = coflow[admitted]
            if not tail_feasible(todo, j, deadline[j], links_passed):
                break
            out.in_tail[j] = max(out.in_tail[j], k + 1)
            key[admitted] = residual[j] / seconds[admitted] + paid
            if residual[j]:
                push(paying, admitted, key[admitted])
            else:
                push(spent, admitted, float(-j))
            admitted += 1

        price = 0.0
        if not spent.size[0]:
            # Prices far above what is left of a weight would round it off.
            if not paying.size[0] or paid > 1e3 * weight[coflow[paying.item[1]]] / seconds[paying.item[1]]:
                break
            price, paid = paying.key[1] - paid, paying.key[1]
            while paying.size[0]:
                one = paying.item[1]
                if (key[one] - paid) * seconds[one] > weight[coflow[one]] * TOLERANCE:
                    break
                push(spent, pop(paying), float(-coflow[one]))
                residual[coflow[one]] = 0.0
        last = coflow[pop(spent)]
        out.order[k], out.bottleneck[k], out.price[k] = last, link, price
        k -= 1
        place(todo, last)
        for cell in range(todo.row[last], todo.row[last + 1]):
            if todo.busy[todo.row_link[cell]] < todo.summed[todo.row_link[cell]] / 2:
                tidy(todo, todo.row_link[cell])

    for index in range(1, paying.size[0] + 1):
        one = paying.item[index]
        residual[coflow[one]] = (key[one] - paid) * seconds[one]
    return first - k
