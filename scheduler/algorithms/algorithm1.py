"""Algorithm 1 of the paper, MPS: the smallest slowdown E^p for which a batch has a primal-feasible order.

A coflow's deadline is E / urgency, so the most urgent coflow has the earliest deadline whatever E is. Let
every link serve that one first. The largest slowdown that any coflow then has on any link is E^p.

    here                the paper
    seconds[j, link]    v_j^ℓ, which is p_ℓj / B_ℓ: how long coflow j keeps the link busy
    urgency[j]          R̃_j^0 = φ_j / C_j^0: the slowdown that coflow j gains in a second
    estimate            Z_j

The numbers in the comments are the lines of the paper's pseudocode.
"""

from __future__ import annotations

import numpy as np

from ..support.arrays import Floats, Ints
from ..support.jit import Kernel


def mps(seconds: Floats, urgency: Floats) -> float:
    """E^p for coflows that are released together."""
    most_urgent_first = np.argsort(-urgency, kind="stable")  # 1
    return float(_largest_estimate.sized(seconds.size // 4)(seconds, urgency, most_urgent_first))


@Kernel
def _largest_estimate(seconds: Floats, urgency: Floats, most_urgent_first: Ints) -> float:
    """The paper's two loops are swapped here, to read the table in the order in which it is stored."""
    busy = np.zeros(seconds.shape[1])  # Σ_k v_k^ℓ, over the coflows so far
    slowdown = 0.0  # 2
    for j in most_urgent_first:  # 4
        for link in range(len(busy)):  # 3
            if seconds[j, link] > 0:  # 4: j ∈ C_ℓ
                busy[link] += seconds[j, link]
                estimate = urgency[j] * busy[link]  # 5: j's slowdown if it ends here with that work
                slowdown = max(slowdown, estimate)  # 7 and 9: the largest on any link
    return slowdown  # 10
