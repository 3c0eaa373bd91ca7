"""A case worked by hand for each baseline. Links carry 1 byte per second."""

from dataclasses import replace

import numpy as np
import pytest
from small_workloads import random_workload, unit_workload

from cofair.scheduler import Backlog, order, rate_session, simulate


def first_rates(workload, name, **options):
    session = rate_session(name, workload.fabric, options=options)
    return session.rates(workload.ids, Backlog.from_workload(workload))


def test_greedy_serves_flows_as_listed_and_fair_shares_inside_a_coflow():
    workload = unit_workload([(0, 0, 1), (0, 1, 1)], [(2, 1, 3)])
    assert simulate(workload, "fifo", allocation="greedy").flow_finish == pytest.approx([1, 2, 4])
    assert simulate(workload, "fifo", allocation="fair").flow_finish == pytest.approx([2, 2, 4])


def test_fair_is_max_min_over_flows():
    # Three flows share ingress 0. The fourth gets the 2/3 of egress 0 that the first leaves.
    workload = unit_workload([(0, 0, 1), (0, 1, 1), (0, 2, 1)], [(1, 0, 1)])
    assert simulate(workload, "fair").cct == pytest.approx([3, 1.5])


def test_varys():
    # a goes first and needs only half of ingress 1, so b gets the other half until a ends at 2.
    workload = unit_workload([(0, 0, 2), (1, 1, 1)], [(1, 2, 3)])
    assert first_rates(workload, "varys") == pytest.approx([1, 0.5, 0.5])
    assert simulate(workload, "varys").flow_finish == pytest.approx([2, 2, 4])
    # Here b is blocked at ingress 0, so MADD gives it nothing, and backfill starts its other flow.
    workload = unit_workload([(0, 0, 1)], [(0, 1, 1), (1, 2, 2)])
    assert simulate(workload, "varys").flow_finish == pytest.approx([1, 2, 2])


def test_drf_and_hug():
    # Both want all of ingress 0, so each has progress 1/2, and a's small flow 1/4. HUG tops that one up.
    workload = unit_workload([(0, 0, 2), (1, 1, 1)], [(0, 2, 1)])
    assert first_rates(workload, "drf") == pytest.approx([0.5, 0.25, 0.5])
    run = simulate(workload, "drf")
    assert run.flow_finish == pytest.approx([3, 3, 2])
    assert run.static_progress == pytest.approx([0.5, 0.5])
    assert first_rates(workload, "hug") == pytest.approx([0.5, 1, 0.5])
    assert simulate(workload, "hug").flow_finish == pytest.approx([3, 1, 2])


@pytest.mark.parametrize("p0", [0.0, 0.25, 0.5])
def test_coflex_gives_the_papers_type_one_schedule(p0):
    u, v = 1.0, 2.0
    workload = unit_workload([(0, 0, u), (1, 1, u), (2, 2, u)], [(0, 0, v), (0, 1, v), (2, 1, v), (2, 2, v)])
    run = simulate(workload, "coflex", options={"p0": p0})
    assert run.cct == pytest.approx([u / (1 - p0), u + 2 * v])
    assert run.static_progress == pytest.approx([1 - p0, p0])
    assert run.notes == []


def test_coflex_keeps_its_guarantee_or_says_that_it_could_not():
    for seed in range(8):
        workload = random_workload(seed)
        assert (simulate(workload, "coflex", options={"p0": 0.2}).cct <= workload.isolation * 5.000001).all()
        strict = simulate(workload, "coflex", options={"p0": 0.2, "backfill": False})
        assert strict.static_progress.min() >= 0.2 - 1e-9
    crowded = unit_workload([(0, 0, 1)], [(0, 0, 1)])
    assert "fell to 0.5" in simulate(crowded, "coflex", options={"p0": 0.9}).notes[0]


def test_utopia():
    # a takes half of ingress 1. Super-coflow a + b needs 5 s there, so on 1->1 b gets (1 + 1)/5 - 1/2 < 0,
    # and on 1->2 its 3/5 is cut to the half that is free.
    workload = unit_workload([(0, 0, 2), (1, 1, 1)], [(1, 1, 1), (1, 2, 3)])
    assert first_rates(workload, "utopia") == pytest.approx([1, 0.5, 0, 0.5])
    assert simulate(workload, "utopia").cct == pytest.approx([2, 5])


def test_utopia_can_split_spare_capacity_evenly():
    # a fills ingress 0, and b and c get 1/2 and 1/3 of egress 5. The last 1/6 goes to b, or to both alike.
    workload = unit_workload([(0, 3, 4)], [(1, 5, 3), (0, 5, 2)], [(0, 4, 6), (2, 5, 4)], ports=6)
    assert first_rates(workload, "utopia") == pytest.approx([1, 2 / 3, 0, 0, 1 / 3])
    assert simulate(workload, "utopia").cct == pytest.approx([4, 19 / 3, 12])
    assert first_rates(workload, "utopia", spare="even") == pytest.approx([1, 7 / 12, 0, 0, 5 / 12])
    assert simulate(workload, "utopia", options={"spare": "even"}).cct == pytest.approx([4, 20 / 3, 12])


def test_drf_gives_the_shares_of_the_first_figure_of_the_hug_paper():
    workload = unit_workload([(0, 2, 1), (1, 3, 2)], [(0, 4, 6), (1, 5, 1)], ports=6)
    assert first_rates(workload, "drf") == pytest.approx([1 / 3, 2 / 3, 2 / 3, 1 / 9])


@pytest.mark.parametrize("name", ["utopia", "hug", "coflex"])
def test_a_flow_that_is_listed_with_nothing_left_gets_no_rate(name):
    backlog = Backlog.from_workload(workload := unit_workload([(0, 0, 1)], [(0, 1, 1), (1, 1, 2)]))
    left, load = np.array([0.0, 0, 2]), np.zeros_like(backlog.load)
    load[1, [1, workload.fabric.ports + 1]] = 2
    ending = replace(backlog, load=load, flows=lambda: (*backlog.flows()[:3], left))
    assert rate_session(name, workload.fabric).rates(workload.ids, ending) == pytest.approx([0, 0, 1])


def test_utopia_orders_arrivals_by_their_finish_under_drf():
    # a and b share a link, so the virtual clock reads 1.5 at time 3, and they finish at 4 and 5 on it. c gets
    # 1.5 + 3: behind a, but ahead of b. With 4 bytes it is smaller than b, and yet behind it.
    for size, cct in [(3, [4, 12, 4]), (4, [4, 9, 10])]:
        workload = unit_workload([(0, 0, 4)], [(0, 0, 5)], [(0, 0, size)], release=(0, 0, 3))
        assert simulate(workload, "utopia").cct == pytest.approx(cct)


def test_aalo():
    # Each sends 10 in the first queue. In the second, a comes first, and sinks again once it has sent 100.
    workload = unit_workload([(0, 0, 150)], [(0, 0, 30)], [(0, 0, 5)])
    assert simulate(workload, "aalo", options={"threshold": 10}).cct == pytest.approx([185, 135, 25])


@pytest.mark.parametrize(
    ("interval", "cct"),
    [(0.001, [185, 135, 25]), (1, [185, 135, 25]), (5, [185, 135, 25]), (12, [185, 135, 29])],
)
def test_aalo_still_sinks_coflows_when_rates_are_held(interval, cct):
    # Held for 12 s, the first two each send 12 in the first queue. The first still sinks at 100.
    workload = unit_workload([(0, 0, 150)], [(0, 0, 30)], [(0, 0, 5)])
    assert simulate(workload, "aalo", options={"threshold": 10, "interval": interval}).cct == pytest.approx(
        cct
    )


def test_a_tiny_interval_changes_nothing_for_aalo():
    for seed in range(12):
        workload = random_workload(seed, coflows=6, arrivals=seed % 2 == 0)
        exact, held = (
            simulate(workload, "aalo", options={"threshold": 1, "interval": s}) for s in (0, 1e-12)
        )
        assert held.flow_finish == pytest.approx(exact.flow_finish, rel=1e-7), seed


@pytest.mark.parametrize("name", ["aalo", "fair"])
def test_rates_can_be_held_for_an_interval(name):
    workload = unit_workload([(0, 0, 1), (0, 1, 3)])
    assert simulate(workload, name).flow_finish == pytest.approx([2, 4])
    # Both go at 1/2 until 3, although the first has ended.
    assert simulate(workload, name, options={"interval": 3}).flow_finish == pytest.approx([2, 4.5])


def test_coflows_past_the_last_class_share_it():
    workload = unit_workload([(0, 0, 1)], [(0, 1, 2)], [(0, 2, 3)], [(0, 3, 4)])
    assert simulate(workload, "fifo", allocation="fair", classes=2).cct == pytest.approx([1, 3, 6, 10])
    # Only the first class is strict, so a coflow that waits behind it at another link lets the rest share.
    workload = unit_workload([(1, 0, 6)], [(0, 0, 1)], [(0, 2, 2)], [(0, 3, 3)])
    assert simulate(workload, "fifo", allocation="fair", classes=2).cct == pytest.approx([6, 7, 4, 5])
    assert simulate(workload, "fifo", allocation="fair").cct == pytest.approx([6, 7, 2, 5])


def test_one_class_is_no_scheduling_and_enough_classes_are_ideal_priorities():
    for seed in range(10):
        workload = random_workload(seed, coflows=7, arrivals=seed > 5)
        one = simulate(workload, allocation="fair", classes=1)
        assert one.flow_finish == pytest.approx(simulate(workload, "fair").flow_finish, rel=1e-7)
        crowd = int((Backlog.from_workload(workload).load > 0).sum(axis=0).max())
        enough = simulate(workload, allocation="fair", classes=np.int64(crowd))
        assert enough.flow_finish == pytest.approx(
            simulate(workload, allocation="fair").flow_finish, rel=1e-7
        )


@pytest.mark.parametrize(("name", "ranked"), [("scf", "bca"), ("ncf", "acb"), ("lcf", "cab")])
def test_shortest_narrowest_and_lightest(name, ranked):
    # Longest flows are 5, 2 and 3, widths 1, 3 and 1 (two senders, one receiver), and bytes 5, 6 and 4.
    workload = unit_workload(
        [(0, 0, 5)], [(0, 0, 2), (1, 1, 2), (2, 2, 2), (3, 3, 0)], [(0, 0, 3), (1, 0, 1)]
    )
    assert "".join(workload.ids[j] for j in order(workload, name).order) == ranked


@pytest.mark.parametrize("name", ["scf", "lcf"])
def test_an_arrival_is_ranked_against_what_is_left(name):
    workload = unit_workload([(0, 0, 5)], [(0, 0, 3)], release=[0, 3])
    assert simulate(workload, name).cct == pytest.approx([5, 5])


def test_pfabric_serves_flows_and_not_coflows():
    # On ingress 0 the flows go 1, 2, 4, so a's are first and last. c uses egress 0 while it is free.
    workload = unit_workload([(0, 0, 4), (0, 1, 1)], [(0, 2, 2)], [(1, 0, 8)])
    assert first_rates(workload, "pfabric") == pytest.approx([0, 1, 0, 1])
    assert simulate(workload, "pfabric").flow_finish == pytest.approx([7, 1, 3, 12])


def test_elite_counts_every_shared_link():
    # Ingress 0 has 7 s of work and ingress 1 has 6. a scores 7^5, and b (3/4) 7^5 + 6^5, so b is last.
    # Then a and c share no link, and a is on the busiest.
    flows = [(0, 0, 4)], [(0, 1, 3), (1, 2, 3)], [(1, 3, 3)]
    assert order(unit_workload(*flows), "elite").order.tolist() == [2, 0, 1]
    # With twice the weight b scores less than a. It then ties with c on ingress 1, but for that weight.
    assert order(unit_workload(*flows, weight=[1, 2, 1]), "elite").order.tolist() == [1, 2, 0]
