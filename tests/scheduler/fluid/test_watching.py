"""Under `fair`, an event looks only at coflows that are close to a new low, with the same results."""

import numpy as np
import pytest
import reference

from cofair.scheduler import Coflow, Fabric, Workload, simulate


def crowd(seed, bursts):
    """Many narrow coflows on links of unlike speeds, so that ends lower some levels as they raise others."""
    random = np.random.default_rng(seed)
    coflows = [
        Coflow(
            str(j),
            [(*divmod(int(pair), 5), random.lognormal()) for pair in random.choice(25, j % 3 + 1, False)],
            release=float(j % bursts * 15),
        )
        for j in range(120)
    ]
    return Workload.from_coflows(coflows, Fabric(*map(tuple, random.uniform(0.5, 2, (2, 5)))))


@pytest.mark.parametrize("bursts", [1, 3])
@pytest.mark.parametrize("seed", [0, 1, 2, 106])  # In the last, a link fills that had room at the last look.
def test_ends_and_progress_are_those_of_the_plain_reference(seed, bursts):
    workload = crowd(seed, bursts)
    fast, jobs = simulate(workload, "fair"), reference.simulate(workload, "fair")
    finish = [stream.finish for job in jobs for stream in job.streams]
    assert fast.flow_finish == pytest.approx(finish, rel=1e-9)
    assert fast.static_progress == pytest.approx([job.progress for job in jobs], rel=1e-9)
