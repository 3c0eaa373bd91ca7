"""From what the hooks told to a job of stages."""

from collections import Counter

from cofair.experiments import Job
from cofair.experiments.jobs.broker import SeenCoflow
from cofair.experiments.jobs.launch import Outcome
from cofair.experiments.jobs.record import as_job
from cofair.scheduler import Fabric


def seen(id, joined, ended, pair=(0, 1), **more):
    ends = {pair[1]: 100 + ended} if ended else {}
    return SeenCoflow(id, 99, Counter({pair: 5}), ended=ends, joined=100 + joined, **more)


def recorded(*coflows):
    outcome = Outcome(Job("j", ["true"], [0, 1, 2, 3]), 1, 0, 0, 0, list(coflows), None)
    return {one.id: (one.after, one.compute) for one in as_job(outcome, Fabric.uniform(4)).coflows()}


def test_collectives_wait_only_for_those_on_their_hosts_that_had_ended():
    buckets = seen("a", 0, 1), seen("b", 2, 6), seen("c", 3, 4)
    assert recorded(*buckets, seen("apart", 5, 6, (2, 3)), seen("d", 6.5, 7)) == {
        "j/a": ((), 0),
        "j/b": (("j/a",), 1),
        "j/c": (("j/a",), 2),
        "j/apart": ((), 5),
        "j/d": (("j/b", "j/c"), 0.5),
    }


def test_named_parents_hold_through_an_unfinished_stage_and_tasks_computing_is_kept():
    first, unfinished = seen("a", 0, 4, after=[], network_share=0.25), seen("b", 4, None, after=["a"])
    assert recorded(first, unfinished, seen("c", 7, 8, after=["b"]), seen("d", 9, 10, after=[])) == {
        "j/a": ((), 0),
        "j/c": (("j/a",), 6),
        "j/d": ((), 9),
    }
