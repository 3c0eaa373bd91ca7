"""What a scheduler declares: its options, and how the controller and the testbed may run it."""

import json
import subprocess
import sys

import numpy as np
import pytest
from small_workloads import random_workload, unit_workload

from cofair.scheduler import (
    Backlog,
    Goal,
    InputError,
    Option,
    Scheduler,
    check_options,
    get_scheduler,
    order,
    order_backlog,
    simulate,
)
from cofair.scheduler.run.registry import BUILT_IN

WORKLOAD = unit_workload([(0, 0, 1)], [(0, 0, 2)])
MINE = Scheduler(
    "mine",
    "",
    options=[
        Option("rounds", "integer", "", default="3", above=0, high=9),
        Option("mode", "text", "", choices=("near", "far")),
        Option("label", "text", ""),
    ],
)


def spy(seen, **declared):
    def in_turn(backlog, goal):
        seen.update(goal.options)
        return np.arange(len(backlog))

    return Scheduler("spy", "", order=in_turn, **declared)


@pytest.mark.parametrize(
    ("scheduler", "name", "given", "typed"),
    [
        ("coflex", "backfill", "False", False),
        ("coflex", "backfill", "yes", True),
        ("coflex", "backfill", np.False_, False),
        ("coflex", "backfill", 0, False),
        ("coflex", "p0", "0.25", 0.25),
        ("coflex", "p0", np.float32(0.5), 0.5),
        ("optimal", "slot", "1s", 1.0),
        ("optimal", "time_limit", "2min", 120.0),
        ("aalo", "threshold", "10MiB", 10485760.0),
        ("varys", "interval", "200ms", 0.2),
        ("cofair-refined", "budget", np.int64(7), 7),
        (MINE, "rounds", "4.0", 4),
        (MINE, "label", "1.10", "1.10"),
    ],
)
def test_a_value_gets_its_declared_type_and_keeps_it_through_json(scheduler, name, given, typed):
    checked = check_options([scheduler], {name: given})
    assert checked == {name: typed} and type(checked[name]) is type(typed)
    assert check_options([scheduler], json.loads(json.dumps(checked))) == checked


@pytest.mark.parametrize(
    ("scheduler", "name", "given"),
    [
        ("coflex", "backfill", "maybe"),
        ("coflex", "backfill", 2),
        ("coflex", "p0", True),
        ("coflex", "p0", "nan"),
        ("coflex", "p0", [0.5]),
        ("optimal", "slot", "1MB"),
        ("optimal", "slot", 0),
        ("optimal-static", "p0", -0.1),
        ("aalo", "threshold", "3s"),
        ("fair", "interval", 10**400),
        (MINE, "rounds", 2.5),
        (MINE, "rounds", 10),
        (MINE, "mode", "nearer"),
        (MINE, "label", 5),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_wrong_value_is_refused_by_name_on_every_way_in(scheduler, name, given):
    with pytest.raises(InputError, match=f"^{name} must be "):
        check_options([scheduler], {name: given})
    with pytest.raises(InputError, match=f"^{name} must be "):
        simulate(WORKLOAD, scheduler, options={name: given})


def test_an_option_that_would_do_nothing_is_refused_unless_it_is_shared():
    with pytest.raises(
        InputError, match="'bakfill' is not an option of cofair or coflex: choose from backfill"
    ):
        check_options(["cofair", "coflex"], {"bakfill": False})
    with pytest.raises(InputError, match="interval applies only in the simulator"):
        check_options(["varys"], {"interval": 1}, on_packets=True)
    shared = {"p0": "0.5", "threshold": 4}
    assert check_options(["coflex"], shared, shared=True) == {"p0": 0.5}
    assert simulate(WORKLOAD, "cofair", options=shared).cct == pytest.approx([1, 3])


def test_one_name_cannot_mean_two_values():
    other = Scheduler("other", "", options=[Option("slot", "text", "")])
    with pytest.raises(InputError, match="read the option slot differently"):
        check_options(["optimal", other], {"slot": "1s"})


def test_a_scheduler_gets_its_defaults_and_typed_values():
    seen = {}
    simulate(WORKLOAD, spy(seen, options=MINE.options), options={"mode": "far"})
    assert seen == {"rounds": 3, "mode": "far", "label": None}


def test_a_scheduler_that_declares_nothing_gets_options_as_they_are():
    seen, given = {}, {"flag": "False", "key": len, "none": None}
    simulate(WORKLOAD, spy(seen), options=given)
    assert seen == given
    assert check_options([spy(seen), "coflex"], {"flag": "False", "p0": "1"}) == {"flag": "False", "p0": 1}
    with pytest.raises(InputError, match="'key' is saved as JSON"):
        check_options([spy(seen)], given)


def test_a_plugin_can_hand_over_to_a_built_in_with_no_options():
    batch = Backlog.from_workload(WORKLOAD)
    assert list(get_scheduler("cofair-refined").order(batch, Goal(1.5, 1.5, "fair", {}))) == [0, 1]
    assert list(get_scheduler("aalo").session(WORKLOAD.fabric, {}).rates(WORKLOAD.ids, batch)) == [1, 0]


@pytest.mark.parametrize(
    ("declare", "cause"),
    [
        (lambda: Option("a=b", "text", ""), "letters, digits"),
        (lambda: Option("a", float, ""), "must be one of number"),
        (lambda: Option("a", "number", "", default=2, high=1), "a must be a number of at most 1"),
        (lambda: Scheduler("s", "", options={"a": 1}), "list of Option"),
        (lambda: Scheduler("s", "", options=[*MINE.options, *MINE.options]), "each name once"),
        (lambda: Scheduler("s", "", solve=print, on_packets=True), "cannot run on packets"),
        (lambda: Scheduler("s", "", first_order=print), "needs an order"),
    ],
)
def test_a_wrong_declaration_is_refused(declare, cause):
    with pytest.raises(InputError, match=cause):
        declare()


def test_what_the_built_in_schedulers_declare():
    every = [get_scheduler(name) for name in BUILT_IN]
    assert tuple(one.name for one in every) == tuple(BUILT_IN)
    assert [one.name for one in every if one.options is None] == []
    assert [one.name for one in every if one.event_driven] == [
        "varys",
        "utopia",
        "hug",
        "coflex",
        "aalo",
        "pfabric",
        "aalo-jobs",
        "philae",
    ]
    simulated = [one.name for one in every if not one.runs_on_packets]
    assert simulated == ["optimal", "optimal-static"]
    assert spy({}).runs_on_packets and not spy({}, on_packets=False).runs_on_packets


def test_a_quick_order_skips_the_search():
    workload = random_workload(5, coflows=10)
    batch, plain = Backlog.from_workload(workload), order(workload).order.tolist()
    assert order_backlog(batch, "cofair-refined", "min", quick=True).order.tolist() == plain
    assert order_backlog(batch, "cofair", "min", quick=True).order.tolist() == plain
    assert order_backlog(batch, "cofair-refined", "min", options={"budget": 60}).order.tolist() != plain


def test_reading_every_declaration_loads_neither_numba_nor_scipy():
    code = (
        "import sys; from cofair.scheduler import get_scheduler, scheduler_names\n"
        "list(map(get_scheduler, scheduler_names())); print(sorted({'numba', 'scipy'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
