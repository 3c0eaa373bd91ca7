"""The lexicographically least slowdowns of a small batch, over every order in which its coflows can end."""

from itertools import combinations, permutations

import numpy as np
from scipy.optimize import linprog


def is_before(ours, theirs, tolerance=1e-5):
    """Whether the first is lexicographically the smaller, when each is sorted from the largest down."""
    for own, other in zip(sorted(ours, reverse=True), sorted(theirs, reverse=True), strict=True):
        if abs(own - other) > tolerance * other:
            return own < other
    return False


def fairest_slowdowns(workload, phi="plain"):
    """From the largest down."""
    best = None
    for order in permutations(range(len(workload))):
        found = _fairest_in(workload, workload.phi(phi) / workload.isolation, order, best)
        if found is not None and (best is None or is_before(found, best)):
            best = found
    return best


def _fairest_in(workload, urgency, order, best):
    """Minimise the largest slowdown, then the sum of the two largest, and so on. None once `best` is better.

    The variables are that sum, each stage's length, and each flow's bytes in each stage.
    """
    count, flows, ports = len(order), len(workload.size), workload.fabric.ports
    width, place = 1 + count + flows * count, np.argsort(order)
    sent = 1 + count + np.arange(flows * count).reshape(flows, count)
    bounds = np.tile([0.0, np.inf], (width, 1))
    bounds[sent[np.arange(count) > place[workload.owner][:, None]], 1] = 0.0
    delivered = np.zeros((flows, width))
    delivered[np.arange(flows)[:, None], sent] = 1.0
    rows = []
    for link, capacity in enumerate(workload.fabric.capacity):
        for stage in range(count):
            rows.append(row := np.zeros(width))
            row[sent[(workload.src == link) | (workload.dst + ports == link), stage]] = 1.0
            row[1 + stage] = -capacity
    limits = [0.0] * len(rows)
    slowdown = np.zeros((count, width))
    slowdown[:, 1 : 1 + count] = (np.arange(count) <= place[:, None]) * urgency[:, None]
    total, sums = np.eye(width)[0], [0.0]
    for size in range(1, count + 1):
        groups = [slowdown[list(group)].sum(axis=0) for group in combinations(range(count), size)]
        upper = rows + [group - total for group in groups], limits + [0.0] * len(groups)
        sums.append(linprog(total, *upper, delivered, workload.size, bounds).fun)
        if best is not None and is_before(best[:size], np.diff(sums)):
            return None
        rows, limits = rows + groups, limits + [sums[-1] * (1 + 1e-9)] * len(groups)
    return np.diff(sums)
