"""Algorithm 2 with its alarms for crowded links, against the steps as the paper has them."""

import numpy as np
import pytest

from cofair.scheduler import primal_dual
from cofair.scheduler.algorithms import crowded
from cofair.scheduler.algorithms.algorithm1 import mps


@pytest.mark.parametrize("multiple", [0.9, 1.0, 1.5, np.inf])
def test_the_alarms_give_the_same_order_and_dual_solution(multiple, monkeypatch):
    steps, run = [], crowded._steps.interpreted
    monkeypatch.setattr(
        crowded._steps, "sized", lambda _: lambda *given: steps.append(run(*given)) or 100 * steps[-1]
    )
    for seed in range(30):
        rng = np.random.default_rng(seed)
        draw = rng.integers if seed % 2 else rng.uniform  # Whole numbers are full of ties.
        seconds = draw(1, 5, (40, 4)) * (rng.random((40, 4)) < [1, 0.8, 0.3, seed % 3 / 2])
        weight, urgency = draw(1, 4, 40), 1 / seconds.max(axis=1)
        deadline = multiple * mps(seconds.astype(float), urgency) / urgency
        monkeypatch.setattr(crowded, "CROWD", 41)
        plain = primal_dual(seconds, weight, deadline=deadline)
        monkeypatch.setattr(crowded, "CROWD", 5)
        fast = primal_dual(seconds, weight, deadline=deadline)
        if multiple < 1:
            assert plain is fast is None
            continue
        assert (fast.order.tolist(), fast.link.tolist()) == (plain.order.tolist(), plain.link.tolist()), seed
        assert fast.price == pytest.approx(plain.price, abs=1e-12), seed
        assert [fast.tail_set(k).tolist() for k in range(40)] == [
            plain.tail_set(k).tolist() for k in range(40)
        ]
    assert multiple < 1 or sum(steps) > 30 * 20


@pytest.mark.parametrize("spread", [0, 1, 6])
def test_links_that_take_turns_with_sizes_and_weights_over_orders_of_magnitude(spread, monkeypatch):
    monkeypatch.setattr(crowded, "FEWEST_STEPS", 1)
    for seed in range(6):
        rng = np.random.default_rng(seed)
        uses = (rng.random((120, 8)) < 0.3) * 1.0  # Some have nothing to send.
        seconds = uses * 10 ** rng.uniform(-spread, spread, (120, 1)) * (1 + spread * rng.random((120, 8)))
        weight = 10 ** rng.uniform(-spread, spread, 120) * (rng.random(120) > 0.05)
        urgency = 1 / np.maximum(seconds.max(axis=1), 1e-9)
        deadline = mps(seconds, urgency) / urgency if seed % 2 else None
        monkeypatch.setattr(crowded, "CROWD", 121)
        plain = primal_dual(seconds, weight, deadline=deadline)
        monkeypatch.setattr(crowded, "CROWD", 1)
        fast = primal_dual(seconds, weight, deadline=deadline)
        assert fast.order.tolist() == plain.order.tolist(), seed
        assert fast.price == pytest.approx(plain.price, rel=1e-6), seed
