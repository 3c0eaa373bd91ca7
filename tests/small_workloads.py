"""Small workloads for the scheduler's tests."""

from dataclasses import replace

import numpy as np

from cofair.scheduler import Coflow, Fabric, Flow, Workload


def unit_workload(*coflows, ports=4, release=(), weight=()):
    """Coflows 'a', 'b', ... given as lists of (src, dst, size), on links of 1 byte per second."""
    return Workload.from_coflows(
        [
            Coflow("abcdefghij"[j], flows, release[j] if release else 0.0, weight[j] if weight else 1.0)
            for j, flows in enumerate(coflows)
        ],
        Fabric.uniform(ports, 1.0),
    )


def random_workload(seed, *, coflows=5, ports=4, flows=5, arrivals=False):
    """Even seeds use small whole numbers, so that they are full of ties. Every third has unequal links."""
    rng = np.random.default_rng(seed)

    def draw(low, high):
        return float(rng.integers(low, high + 1) if seed % 2 == 0 else rng.uniform(low, high))

    def capacities():
        return tuple(draw(1, 3) if seed % 3 == 0 else 1.0 for _ in range(ports))

    def coflow(j):
        if rng.random() < 0.4:
            mappers, reducers = (np.sort(rng.choice(ports, rng.integers(1, 4), replace=False)) for _ in "mr")
            pairs = [(m, r) for r in reducers for m in mappers]
            pairs = sorted(pairs) if j % 2 else pairs
        else:
            pairs = rng.integers(ports, size=(rng.integers(1, flows + 1), 2)).tolist()
        streams = [Flow(src, dst, draw(0 if k else 1, 4)) for k, (src, dst) in enumerate(pairs)]
        return Coflow(f"c{j}", streams, draw(0, 2 * coflows) if arrivals else 0.0, draw(1, 3))

    return Workload.from_coflows(map(coflow, range(coflows)), Fabric(capacities(), capacities()))


def random_jobs(seed, *, coflows=8, arrivals=False, **shape):
    """`random_workload`, with its coflows as the stages of up to three jobs. Half wait with no delay."""
    plain, rng = (
        random_workload(seed, coflows=coflows, arrivals=arrivals, **shape),
        np.random.default_rng(seed),
    )
    job, turn, stages = rng.integers(3, size=coflows), rng.permutation(coflows), []
    for j, coflow in enumerate(plain.coflows()):
        earlier = np.flatnonzero((job == job[j]) & (turn < turn[j]) & (rng.random(coflows) < 0.6))
        delay = rng.integers(2) * (1.0 if seed % 2 == 0 else rng.uniform(0, 3))
        graph = {"job": f"j{job[j]}", "after": [plain.ids[k] for k in earlier], "compute": delay}
        stages.append(replace(coflow, release=plain.release[job[j]], **graph))
    return Workload.from_coflows(stages, plain.fabric)
