"""Sizes that are wrong or unknown, in the simulator."""

from dataclasses import replace

import numpy as np
import pytest
from small_workloads import random_jobs, random_workload, unit_workload

from cofair.scheduler import (
    Coflow,
    Fabric,
    Flow,
    InputError,
    Scheduler,
    Workload,
    get_scheduler,
    metrics,
    order,
    scheduler_names,
    simulate,
)

ONLINE = [name for name in scheduler_names() if not get_scheduler(name).solve]
SLOW = ("cofair-refined", "cofair-strict", "maxmin", "lp")
OPTIONS = {"threshold": 1.0, "thin": 2, "pilots": 0.3, "budget": 20}


def misdeclared(workload, seed, sigma=0.7):
    rng = np.random.default_rng(seed)
    error = rng.normal(0, sigma, len(workload))[workload.owner] + rng.normal(0, sigma / 2, len(workload.size))
    return replace(workload, declared=workload.size * np.exp(error))


def hidden(workload):
    return replace(workload, size=workload.size * 4000, declared=np.full(len(workload.size), np.nan))


def longer(workload, flow):
    size = workload.size.copy()
    size[flow] *= 7
    return replace(
        workload, size=size, declared=workload.size if workload.declared is None else workload.declared
    )


def cases(name):
    """Batches, arrivals and jobs; exact, wrong and unknown sizes; and each way of following a run."""
    policy = get_scheduler(name)
    for seed in range(
        1, 7 if name in SLOW else 25, 2
    ):  # Even seeds are full of ties, which rounding may break.
        workload = (random_jobs if seed % 3 == 2 else random_workload)(
            seed, coflows=5, arrivals=seed % 4 == 3
        )
        settings = {
            "phi": "volume" if seed % 5 == 0 else "plain",
            "slowdown": ("min", "1.2x", "peak")[seed % 3],
        }
        settings |= {
            "options": OPTIONS | ({"doubt": 0.5} if seed > 12 else {}),
            "keep_schedule": seed % 7 == 0,
        }
        settings |= {"allocation": "fair", "classes": 2 if seed == 21 else None} if seed % 8 > 4 else {}
        if policy.admit and not workload.jobs:
            workload = replace(workload, deadline=np.full(len(workload), 12.0))
        if seed % 6 == 1:
            yield workload, settings
        elif seed > 16 and not policy.needs_sizes(settings["options"]):
            yield hidden(workload), settings
        else:
            yield misdeclared(workload, seed), settings


@pytest.mark.parametrize("name", ONLINE)
def test_making_a_flow_longer_changes_nothing_before_its_old_end(name):
    compared = 0
    for workload, settings in cases(name):
        before = simulate(workload, name, **settings)
        sent = np.flatnonzero((workload.size > 0) & np.isfinite(before.flow_finish))
        by_end = sent[np.argsort(before.flow_finish[sent])]
        for flow in by_end[[len(by_end) // 2, -1]]:
            after, old_end = simulate(longer(workload, flow), name, **settings), before.flow_finish[flow]
            assert after.flow_finish[flow] > old_end
            early = np.minimum(before.flow_finish, after.flow_finish) < old_end * (1 - 1e-6)
            assert after.flow_finish[early] == pytest.approx(before.flow_finish[early], rel=1e-6)
            compared += early.sum()
    assert compared > 30


@pytest.mark.parametrize("kind", ["order", "by_job", "session", "learned", "unused"])
def test_a_plug_in_is_shown_the_same_until_a_longer_flows_old_end(kind):
    def shown(workload):
        seen = []

        def note(backlog, *more):
            fields = [value for value in vars(backlog).values() if isinstance(value, np.ndarray)]
            parts = *fields, *backlog.flows(), *vars(backlog.progress()).values(), *(backlog.jobs or ()), more
            seen.append(np.concatenate([np.ravel(part).astype(float) for part in parts]))

        def rank(backlog, goal):
            note(backlog, goal.target, goal.min_slowdown, backlog.now)
            return np.arange(len(backlog))

        class Session:
            def rates(self, ids, backlog):
                note(backlog, backlog.now)
                return np.eye(len(backlog.flows()[1]))[0]

        policy = replace(get_scheduler("cofair-learn"), name="spy", order=rank)
        if kind == "session":
            policy = Scheduler("spy", "", session=lambda *_: Session())
        elif kind != "learned":
            policy = Scheduler("spy", "", order=rank, sizes="unused" if kind == "unused" else "needed")
        policy = replace(policy, by_job=kind == "by_job")
        return simulate(workload, policy, phi="volume"), seen

    workload = misdeclared(random_jobs(5, arrivals=True), 5)
    run, before = shown(workload)
    flow = run.flow_finish.argmax()
    _, after = shown(longer(workload, flow))
    assert len(after) >= len(before) >= 4  # That flow ended last, so all of the first run came before.
    for one, other in zip(before, after, strict=False):
        assert other == pytest.approx(one, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("name", [name for name in ONLINE if get_scheduler(name).sizes != "unused"])
def test_a_coflow_that_declares_a_hundredth_loses_its_place(name):
    workload = replace(unit_workload([(0, 0, 100)], [(0, 0, 10)]), declared=np.array([1.0, 10.0]))
    liar, honest = simulate(workload, name).cct
    assert liar == pytest.approx(110) and honest <= 30


@pytest.mark.parametrize("name", ["cofair", "cofair-learn", "cofair-jobs"])
@pytest.mark.parametrize("allocation", ["greedy", "fair"])
def test_the_engine_lapses_where_plain_rates_do(name, allocation):
    for seed in range(1, 13, 2):
        workload = misdeclared((random_jobs if seed % 3 else random_workload)(seed, arrivals=seed > 6), seed)
        plain = simulate(workload, name, allocation=allocation, keep_schedule=True)
        assert simulate(workload, name, allocation=allocation).flow_finish == pytest.approx(plain.flow_finish)
        assert workload.as_run(plain.cct).release == pytest.approx(plain.release)
        assert metrics(workload, plain.cct).max_slowdown >= plain.min_slowdown * (1 - 1e-9)


def test_with_no_doubt_and_exact_sizes_cofair_learn_is_cofair():
    for seed in range(8):
        workload, options = random_workload(seed, coflows=8, arrivals=seed > 3), {"doubt": 0}
        assert (
            simulate(workload, "cofair-learn", options=options).cct.tolist()
            == simulate(workload).cct.tolist()
        )


@pytest.mark.parametrize(("name", "options"), [("cofair-learn", {}), ("cofair-jobs", {"doubt": 0.5})])
def test_a_coflow_that_declares_too_much_is_found_out_by_its_first_flows(name, options):
    wide = Coflow("wide", [Flow(1, 1, 1), Flow(2, 2, 1), Flow(0, 0, 1)], declared=[50] * 3, job="w")
    workload = Workload.from_coflows(
        [wide, Coflow("long", [Flow(0, 0, 20)], job="l")], Fabric.uniform(3, 1.0)
    )
    assert simulate(workload, "cofair").cct == pytest.approx([21, 20])
    assert simulate(workload, name, options=options).cct == pytest.approx([2, 21])


def test_a_scheduler_that_needs_sizes_says_so():
    workload = hidden(random_workload(1))
    for name in ("cofair", "varys", "sincronia-jobs"):
        with pytest.raises(InputError, match=f"^{name} needs sizes, and coflow 'c0' .* take cofair-learn"):
            simulate(workload, name)
    with pytest.raises(InputError, match="give it a doubt above 0"):
        order(workload, "cofair-jobs")
    with pytest.raises(InputError, match=r"^optimal needs the true sizes"):
        simulate(misdeclared(random_workload(1), 1), "optimal")


def test_the_first_order_is_of_the_declared_sizes_and_a_guarantee_is_off():
    workload = replace(unit_workload([(0, 0, 4)], [(0, 0, 2)]), declared=np.array([1.0, 2.0]))
    ordering = order(workload)
    assert ordering.ids == ("a", "b") and "believed at first" in ordering.notes[0]
    assert simulate(workload, "cofair-strict").notes == [
        "The guarantee is off: the sizes were not as declared."
    ]


@pytest.mark.parametrize(
    ("declared", "message"),
    [([1], "has 2 flows and 1 declared"), ([1, -1], "negative or infinite"), ([0, 1], "declares 0 bytes")],
)
def test_a_wrong_declaration_is_refused(declared, message):
    with pytest.raises(InputError, match=message):
        Workload.from_coflows([Coflow("a", [Flow(0, 0, 1), Flow(0, 1, 1)], declared=declared)])


def test_philae_sends_thin_coflows_then_pilots_then_the_coflow_that_they_show_to_be_small():
    def wide(name, size):
        return Coflow(name, [Flow(0, 0, size)] * 8, declared=[None] * 8)

    coflows = [wide("large", 100), wide("small", 1), Coflow("thin", [Flow(0, 0, 500)], declared=[None])]
    workload = Workload.from_coflows(coflows, Fabric.uniform(1, 1.0))
    assert simulate(workload, "philae", options={"threshold": 10}).cct == pytest.approx([1308, 608, 500])
    assert simulate(workload, "philae").cct == pytest.approx([1301, 1308, 500])  # one queue, in arrival order


def test_aalo_jobs_counts_the_bytes_that_an_ended_stage_really_sent():
    stages = [
        Coflow("a", [Flow(0, 0, 5)], job="j", declared=[1000]),
        Coflow("b", [Flow(0, 0, 2)], job="j", after=["a"]),
    ]
    workload = Workload.from_coflows([*stages, Coflow("c", [Flow(0, 0, 2)])], Fabric.uniform(1, 1.0))
    assert simulate(workload, "aalo-jobs", options={"threshold": 10}).cct == pytest.approx([5, 2, 9])
