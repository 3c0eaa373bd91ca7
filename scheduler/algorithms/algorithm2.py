"""Algorithm 2 of the paper, CoFair: a primal-dual order under deadlines. Without any it is Sincronia.

It fills the order from its end. Some coflow must end last on the busiest link. Of those that can afford to,
it takes the one with the least weight per second of that link, and charges the others for going ahead.

    here                  the paper
    todo                  A_k, the coflows that have no place yet; `todo.busy[link]` is T_ℓ(A_k)
    todo.seconds[cell]    p_μj / B_μ: how long coflow `todo.coflow[cell]` keeps the bottleneck busy
    deadline[j]           D_j
    weight[j]             w_j + α_j
    residual[j]           w_j^(k)

The numbers in the comments are the lines of the paper's pseudocode. `primal_dual` checks the inputs,
and its result has the completion times of line 24.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..model.unplaced import Pending, most_loaded, place, tidy
from ..support.arrays import Floats, Ints
from ..support.jit import Kernel, helper
from ..support.tolerance import TOLERANCE


class Steps(NamedTuple):
    """The output (line 2), which starts as zeros (line 3)."""

    order: Ints  # σ(k)
    bottleneck: Ints  # μ_k
    price: Floats  # y_{μ_k, F_k}
    in_tail: Ints  # by coflow: 0 until it is found tail-feasible, at step k, and then k + 1


@Kernel
def cofair(
    todo: Pending,
    deadline: Floats,
    weight: Floats,
    residual: Floats,
    pivot: Callable[[], int] | None,
    out: Steps,
) -> bool:
    """Fill `out`, and say whether there is a primal-feasible order.

    `todo` starts as all coflows (line 4), and `residual` as their weights (line 5).
    """
    links_passed = np.zeros(len(weight), np.int64)
    for k in range(len(weight) - 1, -1, -1):  # 6
        bottleneck = most_loaded(todo.busy) if pivot is None else pivot()  # 7
        if bottleneck < 0:  # The coflows that are left have nothing to send.
            break
        tidy(todo, bottleneck)
        on_bottleneck = range(todo.start[bottleneck], todo.end[bottleneck])

        last, price = -1, np.inf
        for cell in on_bottleneck:
            j = todo.coflow[cell]
            if not out.in_tail[j] and tail_feasible(todo, j, deadline[j], links_passed):  # 8: j ∈ F_k
                out.in_tail[j] = k + 1
            # 12, 13: Smith's rule. The least weight per second goes last; of equals, the newest.
            if out.in_tail[j] and residual[j] <= price * (1 + TOLERANCE) * todo.seconds[cell]:
                last, price = j, min(price, residual[j] / todo.seconds[cell])
        if last < 0:  # 9: F_k is empty
            return False  # 10
        out.order[k], out.bottleneck[k], out.price[k] = last, bottleneck, price  # 12, 14

        for cell in on_bottleneck:  # 15
            j = todo.coflow[cell]
            if out.in_tail[j]:  # 16: the others keep their weights (19)
                rest = residual[j] - price * todo.seconds[cell]  # 17
                residual[j] = rest if rest > weight[j] * TOLERANCE else 0.0
        place(todo, last)  # 22
    return True  # 25


@helper
def tail_feasible(todo: Pending, j: int, deadline: float, links_passed: Ints) -> bool:
    """Whether coflow j may go last: T_ℓ(A_k) <= D_j on each link that it uses.

    Links only get less busy, so the first `links_passed[j]` of its links are not looked at again.
    """
    for cell in range(todo.row[j] + links_passed[j], todo.row[j + 1]):
        if todo.busy[todo.row_link[cell]] > deadline * (1 + TOLERANCE):
            return False
        links_passed[j] += 1
    return True
