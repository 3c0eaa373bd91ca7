"""The arrays of live coflows follow the coflows, through arrivals, progress and reused rows."""

import random

import numpy as np
import pytest
from fake_switch import coflow, make_layout

from cofair.controller.schema.bodies import NewCoflow
from cofair.controller.storage.store import Store

PORTS = 3


@pytest.mark.parametrize("seed", range(3))
def test_the_backlog_and_the_queues_are_what_the_flows_say(seed):
    rng, store = random.Random(seed), Store(None, make_layout(PORTS), {})
    planner, now = store.load(1.0)[0], 1e9
    ledger, layout = planner.ledger, planner.layout
    for step in range(300):
        some = rng.choice(list(ledger.live.values())) if ledger.live else None
        if not some or (event := rng.random()) < 0.45:
            flows = [(rng.randrange(PORTS), rng.randrange(PORTS), rng.uniform(1e4, 1e6)) for _ in range(3)]
            body = NewCoflow(**coflow(str(step), *flows, weight=1 + step))
            ledger.register([body], now + step, batch=False)
        elif event < 0.65:
            flow = rng.choice(some.unfinished())
            some.count(flow, flow.packets + 1, int(flow.sent) + 5000, now + step)
        elif event < 0.85:
            planner.end_flow(rng.choice(some.unfinished()), now + step)
        else:
            planner.remove(some, "withdrawn", now + step)
        planner.advance(now + step)

        live = list(ledger.live.values())
        assert ledger.roster.entries(ledger.roster.rows()) == live
        for link, queue in enumerate(planner.links.queues):
            assert list(queue) == [serial for serial, one in planner.order.items() if link in one.on_link]
        if live:
            load = np.zeros((len(live), 2 * PORTS))
            for row, entry in enumerate(live):
                for flow in entry.unfinished():
                    load[row, [flow.src, PORTS + flow.dst]] += flow.left(layout.mss, layout.window_bytes)
            backlog = planner.backlog(live, now + step, "plain")
            assert np.array_equal(backlog.load, load)
            assert backlog.weight.tolist() == [entry.weight for entry in live]
    assert len(ledger.live) > 20
    store.close()
