"""A simulation in which too many coflows would wait at once is refused before it starts."""

import pytest

from cofair.scheduler import Coflow, Fabric, Flow, InputError, Workload, simulate
from cofair.scheduler.fluid import lines
from cofair.scheduler.run import run_cost


def stream(gap, first=1.0):
    """100 coflows of one second on one link."""
    sizes = [first, *[1.0] * 99]
    coflows = [Coflow(str(j), [Flow(0, 1, size)], release=j * gap) for j, size in enumerate(sizes)]
    return Workload.from_coflows(coflows, Fabric.uniform(2, 1.0))


@pytest.fixture(autouse=True)
def low_limit(monkeypatch):
    monkeypatch.setattr(run_cost, "MAX_VISITS", 1000)
    monkeypatch.delenv(run_cost.OVERRIDE, raising=False)


def test_arrivals_that_outrun_the_links_are_refused_unless_asked_for(monkeypatch):
    # At the last arrival, 49.5 s in, 49 have ended.
    with pytest.raises(InputError, match=r"up to 51 coflows would wait at once.* COFAIR_LONG_RUNS=1"):
        simulate(stream(0.5))
    monkeypatch.setenv("COFAIR_LONG_RUNS", "1")
    assert simulate(stream(0.5), "fifo").cct[-1] == 50.5


def test_a_stream_that_keeps_up_runs_though_a_giant_is_present_throughout():
    assert simulate(stream(2.0, first=1000.0), "sebf").cct[1:].max() == 1


def test_a_batch_is_planned_once_by_an_order_and_at_every_end_by_a_rate_scheduler():
    assert simulate(stream(0.0), "cofair").cct.max() == 100
    with pytest.raises(InputError, match="up to 100 coflows would wait at once"):
        simulate(stream(0.0), "varys")


def test_under_an_order_the_ends_of_a_batch_visit_only_those_that_are_awake(monkeypatch):
    monkeypatch.setattr(lines, "FEWEST_AWAKE", 2)
    monkeypatch.setattr(run_cost, "MAX_VISITS", 120)  # 100 + (98 x 2 + 1) / 10 is 119.7
    assert simulate(stream(0.0), "cofair").cct.max() == 100
    with pytest.raises(InputError, match="up to 100 coflows would wait at once"):
        simulate(stream(0.0), "fair", options={"interval": 0.1})


def test_under_fair_the_ends_of_a_batch_visit_the_links(monkeypatch):
    monkeypatch.setattr(run_cost, "MAX_VISITS", 120)  # as above, with two links
    assert simulate(stream(0.0), "fair").cct.max() == pytest.approx(100)
    monkeypatch.setattr(run_cost, "MAX_VISITS", 119)
    with pytest.raises(InputError, match="up to 100 coflows would wait at once"):
        simulate(stream(0.0), "fair")


@pytest.mark.parametrize(("scheduler", "options"), [("cofair", {}), ("fair", {"interval": 0.1})])
def test_the_ends_of_a_batch_count_for_a_tenth_where_they_make_no_plan(monkeypatch, scheduler, options):
    # One plan visits 100, and the ends 99, 98 and so on: 100 + 4,950 / 10.
    monkeypatch.setattr(run_cost, "MAX_VISITS", 596)
    assert simulate(stream(0.0), scheduler, options=options).cct.max() == pytest.approx(100)
    monkeypatch.setattr(run_cost, "MAX_VISITS", 594)
    with pytest.raises(InputError, match="up to 100 coflows would wait at once"):
        simulate(stream(0.0), scheduler, options=options)
